//! Streams of records and of states.

pub(super) mod raw;
pub(super) mod watch;
