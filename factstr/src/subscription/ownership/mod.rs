//! Making sure that one process at a time runs each named subscriber.

pub(super) mod lease;
pub(super) mod takeover;
