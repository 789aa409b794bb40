//! How long callers have been kept from the write lock, so that each one's timeout counts from its own call.

use std::time::Duration;

use crate::{
    error::Result,
    platform::Instant,
    store::{Core, tx::Tx},
};

/// Only the time for which another process holds the lock counts. Waiting behind this store's own transactions does
/// not, since that queue is moving.
#[derive(Clone, Copy, Default)]
pub(super) struct LockWait {
    /// When the writer first asked for the lock that it has not got since.
    blocked_since: Option<Instant>,
}

impl LockWait {
    /// How long a caller has been waiting, now that the writer asks for the lock on its behalf.
    pub(super) fn waited(&mut self, called_at: Instant) -> Duration {
        let blocked_since = *self.blocked_since.get_or_insert_with(Instant::now);
        blocked_since.max(called_at).elapsed()
    }

    /// Starts the count afresh, because the database has let the writer in.
    pub(super) fn end(&mut self) {
        self.blocked_since = None;
    }

    /// Takes the lock within the time that this caller has left.
    pub(super) async fn begin(&mut self, core: &Core, called_at: Instant) -> Result<Tx> {
        let transaction = core.backend.begin_after_waiting(self.waited(called_at)).await?;
        self.end();
        Ok(Tx::new(transaction))
    }
}
