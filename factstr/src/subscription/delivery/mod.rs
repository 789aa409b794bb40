//! Reading new events and handing them to a subscriber. Every kind of subscriber uses the same [`feed`].

pub(super) mod consumer;
pub(super) mod drain;
pub(super) mod durable;
pub(super) mod feed;
pub(super) mod handle;
