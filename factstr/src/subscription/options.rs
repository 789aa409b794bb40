//! The choices that set one named subscriber apart from another.

use std::time::Duration;

use super::{checkpoint::identity::Identity, failure::attempts::FailurePolicy};

/// Where a reactor begins.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum StartAt {
    /// At the first event the first time, and from its checkpoint after that.
    #[default]
    Beginning,
    /// At the end of the log the first time, and from its checkpoint after that.
    End,
    /// At the end of the log whenever it starts, unless another process is running it.
    EndEveryTime,
}

/// What a reactor or a read model does about an event whose handler has failed as often as its retry policy allows.
///
/// Only the handler's own failures count. It is tried again for as long as the store fails it. No event is skipped or
/// parked because the subscriber is stopping, or because this code cannot read the event's version.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnFailure {
    /// Go on retrying with backoff. Later events wait.
    #[default]
    Retry,
    /// End the subscription. The event comes again when it is next started.
    Stop,
    /// Log the failure and go on with the next event.
    Skip,
    /// Keep the event as a [`DeadLetter`](crate::DeadLetter) and go on with the next.
    Park,
}

/// Everything that the loop for a named subscriber needs to know about it.
#[derive(Clone)]
pub(super) struct NamedSubscriber {
    pub(super) identity: Identity,
    pub(super) start: StartAt,
    pub(super) lease: Duration,
    pub(super) failures: FailurePolicy,
    /// Takes the name at once, from a live owner too.
    pub(super) takes_over_at_once: bool,
    /// In a backlog, it is given about this many events at once, instead of one page of them.
    pub(super) backlog_events: usize,
}
