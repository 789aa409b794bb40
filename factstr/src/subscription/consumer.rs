//! What streams, reactors and read models each supply to the loop that runs them.

use tokio_util::sync::CancellationToken;

use super::{checkpoint::Checkpoint, dead_letter::Redeliver, lease::Lease};
use crate::{
    Cursor, EventRecord,
    backend::async_trait,
    error::{Error, Result},
};

/// Handles events and moves the checkpoint past them.
#[async_trait]
pub(super) trait Consumer: Redeliver + 'static {
    /// Called on taking over the name.
    async fn prepare(&mut self, _lease: &Lease, _checkpoint: &Checkpoint) -> Result<()> {
        Ok(())
    }

    /// Handles one or more of the leading records, unless it is halted first.
    async fn consume(&mut self, delivery: Delivery<'_>) -> Result<(), Failure>;
}

pub(super) enum Failure {
    /// The handler failed on this event, which is in the first commit after the checkpoint.
    Event { error: Error, sequence_number: u64 },
    /// Something else failed, which is no reason to pass over an event.
    Other(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Delivery<'a> {
    pub(super) lease: &'a Lease,
    pub(super) records: &'a [EventRecord],
    pub(super) through: Cursor,
    pub(super) stop: &'a CancellationToken,
}

impl Delivery<'_> {
    pub(super) fn is_halted(&self) -> bool {
        self.stop.is_cancelled() || self.lease.is_lost()
    }

    /// Saves that the first `handled` records are done, then reports the failure of the next.
    pub(super) async fn finish(&self, handled: usize, failure: Option<Error>) -> Result<(), Failure> {
        if handled > 0 {
            self.lease.advance(cursor_after(self.records, handled, self.through)).await?;
        }
        match failure.zip(self.records.get(handled)) {
            Some((error, record)) => Err(Failure::Event { error, sequence_number: record.sequence_number }),
            None => Ok(()),
        }
    }
}

/// The checkpoint once the first `handled` records, at least one, of a batch that ends at `through` are done.
pub(super) fn cursor_after(records: &[EventRecord], handled: usize, through: Cursor) -> Cursor {
    if handled == records.len() { through } else { records[handled - 1].cursor() }
}
