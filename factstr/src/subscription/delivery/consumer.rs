//! What each kind of named subscriber supplies to the loop that runs it.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use crate::{
    Cursor, EventRecord,
    backend::async_trait,
    error::{Error, Result},
    store::settings::Settings,
    subscription::{checkpoint::Checkpoint, failure::dead_letter::Redeliver, ownership::lease::Lease},
};

/// Handles events and moves the checkpoint past them.
#[async_trait]
pub(crate) trait Consumer: Redeliver + 'static {
    /// Called on taking over the name.
    async fn prepare(&mut self, _lease: &Lease, _checkpoint: &Checkpoint) -> Result<()> {
        Ok(())
    }

    /// Handles one or more of the leading records, unless it is halted first.
    async fn consume(&mut self, delivery: Delivery<'_>) -> Result<(), DeliveryError>;

    /// Whether it takes the records as they are stored, and opens their personal data itself.
    fn takes_sealed_records(&self) -> bool {
        false
    }

    /// Work that goes on beside the deliveries while the name is owned. It must end once `ended` is cancelled.
    fn work_beside(&self, _lease: &Lease, _ended: CancellationToken) -> Option<BoxFuture<'static, ()>> {
        None
    }
}

pub(crate) enum DeliveryError {
    /// The handler failed on this event, which is in the first commit after the checkpoint.
    Event { error: Error, sequence_number: u64 },
    /// Something else failed, which is no reason to pass over an event.
    Other(Error),
}

impl From<Error> for DeliveryError {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Delivery<'a> {
    pub(crate) lease: &'a Lease,
    pub(crate) records: &'a [EventRecord],
    pub(crate) end: Cursor,
    pub(crate) stop: &'a CancellationToken,
    /// They were read with the records, or later.
    pub(crate) settings: &'a Arc<Settings>,
}

impl Delivery<'_> {
    pub(crate) fn is_halted(&self) -> bool {
        self.stop.is_cancelled() || self.lease.is_lost()
    }

    /// Saves that the first `handled` records are done, then reports the failure of the next.
    pub(crate) async fn finish(&self, handled: usize, failure: Option<Error>) -> Result<(), DeliveryError> {
        if handled > 0 {
            self.lease.advance(cursor_after(self.records, handled, self.end)).await?;
        }
        match failure.zip(self.records.get(handled)) {
            Some((error, record)) => {
                Err(DeliveryError::Event { error, sequence_number: record.sequence_number })
            }
            None => Ok(()),
        }
    }
}

/// The checkpoint once the first `handled` records, at least one, of a batch that ends at `end` are done.
pub(crate) fn cursor_after(records: &[EventRecord], handled: usize, end: Cursor) -> Cursor {
    if handled == records.len() { end } else { records[handled - 1].cursor() }
}
