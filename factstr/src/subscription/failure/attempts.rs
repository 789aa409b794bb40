//! What a subscriber does when its handler has failed on an event.

use std::time::Duration;

use crate::{
    OnFailure, RetryPolicy, SubscriberKind,
    error::{Blame, Error},
    subscription::checkpoint::Checkpoint,
};

#[derive(Debug, Clone)]
pub(crate) struct FailurePolicy {
    pub(crate) on_failure: OnFailure,
    pub(crate) retry: RetryPolicy,
}

impl FailurePolicy {
    /// Whether the subscriber could stay at this failure until someone changes the code or the data.
    pub(crate) fn may_stay_at(&self, error: &Error) -> bool {
        self.on_failure == OnFailure::Retry || error.blame() != Blame::Caller
    }
}

#[derive(Debug, PartialEq)]
pub(crate) enum Action {
    /// Try again after this pause.
    Retry(Duration),
    /// Free the name and try again later, so that a process with newer code can take over.
    HandOver,
    Stop,
    Skip,
    Park,
}

/// The failures in a row on one event.
#[derive(Default)]
pub(crate) struct Attempts {
    sequence_number: u64,
    failures: u32,
    /// Those that the handler itself is to blame for. Only they use up the attempts of the retry policy.
    own_failures: u32,
}

impl Attempts {
    pub(crate) fn failures(&self) -> u32 {
        self.failures
    }

    /// Counts a failure, and decides. `is_stopping` says that the subscriber has been told to stop, which the failure
    /// may be due to.
    pub(crate) fn after(
        &mut self,
        sequence_number: u64,
        error: &Error,
        policy: &FailurePolicy,
        checkpoint: &Checkpoint,
        is_stopping: bool,
    ) -> Action {
        if self.sequence_number != sequence_number {
            *self = Self { sequence_number, ..Self::default() };
        }
        let counts = match (&policy.on_failure, error.blame()) {
            // A stream's owner deals with every failure itself.
            _ if checkpoint.kind == SubscriberKind::Stream => true,
            (_, Blame::Outage) => false,
            (OnFailure::Stop, _) => true,
            (_, blame) => blame == Blame::Caller && !is_stopping,
        };
        self.failures = self.failures.saturating_add(1);
        self.own_failures = self.own_failures.saturating_add(counts.into());
        let is_exhausted = counts && policy.retry.is_exhausted(self.own_failures);
        let action = match policy.on_failure {
            _ if checkpoint.park_request == Some(sequence_number) => Action::Park,
            OnFailure::Stop if is_exhausted => Action::Stop,
            OnFailure::Skip if is_exhausted => Action::Skip,
            OnFailure::Park if is_exhausted => Action::Park,
            _ if !counts && error.blame() == Blame::UnknownVersion => Action::HandOver,
            _ => Action::Retry(policy.retry.pause(self.failures)),
        };
        let failures = self.failures;
        tracing::warn!(sequence_number, failures, error = error.redacted(), ?action, "a handler failed");
        action
    }
}
