//! A backend's transaction behind a handle that can be shared with the user's code.

use std::{
    fmt,
    ops::{Deref, DerefMut},
    sync::Arc,
};

use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use super::{settings::Settings, sql::StatementQueue};
use crate::{
    backend::Transaction,
    error::{Error, ErrorKind, Result},
};

#[derive(Clone)]
pub(crate) struct Tx(Arc<Mutex<Option<Boxed>>>);

/// A named type, because the compiler cannot prove a guard of a bare trait object `Send` across an await.
pub(crate) struct Boxed {
    transaction: Box<dyn Transaction>,
    pub(super) queue: StatementQueue,
}

impl Boxed {
    pub(super) async fn run_queue(&mut self) -> Result<()> {
        self.queue.run(&mut *self.transaction).await
    }
}

impl Deref for Boxed {
    type Target = dyn Transaction;

    fn deref(&self) -> &Self::Target {
        &*self.transaction
    }
}

impl DerefMut for Boxed {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut *self.transaction
    }
}

impl Tx {
    pub(super) fn new(transaction: Box<dyn Transaction>) -> Self {
        Self(Arc::new(Mutex::new(Some(Boxed { transaction, queue: StatementQueue::default() }))))
    }

    /// The transaction, once the statements that are queued in it have run.
    pub(crate) async fn get(&self) -> Result<MappedMutexGuard<'_, Boxed>> {
        let mut transaction = self.get_without_running_queue().await?;
        transaction.run_queue().await?;
        Ok(transaction)
    }

    pub(super) async fn get_without_running_queue(&self) -> Result<MappedMutexGuard<'_, Boxed>> {
        MutexGuard::try_map(self.0.lock().await, Option::as_mut).map_err(|_| ended())
    }

    /// The failure of a statement that a read model has queued, with the sequence number of its event.
    pub(crate) fn failed_event(&self) -> Option<(Error, u64)> {
        self.0.try_lock().ok()?.as_ref()?.queue.failed_event()
    }

    pub(super) async fn save_settings(&self, settings: &Settings) -> Result<()> {
        self.get().await?.set_settings(&settings.to_text()?).await
    }

    /// Commits if the work succeeded, and rolls back if not. Handles that outlive this get errors.
    pub(super) async fn finish<T>(self, work: Result<T>) -> Result<T> {
        let mut open = self.0.lock().await.take().ok_or_else(ended)?;
        let work = match work {
            Ok(result) => open.run_queue().await.map(|()| result),
            failure => failure,
        };
        match &work {
            Ok(_) => open.transaction.commit().await.map_err(mark_if_overtaken)?,
            Err(_) => open.transaction.rollback().await,
        }
        work
    }

    pub(super) async fn run<T, F: Future<Output = Result<T>>>(
        self,
        work: impl FnOnce(Self) -> F,
    ) -> Result<T> {
        let result = work(self.clone()).await;
        self.finish(result).await
    }
}

fn ended() -> Error {
    ErrorKind::InvalidInput.error("the transaction has ended")
}

/// The cause of a failed commit on a backend without a lock: another transaction has changed what this one had read.
#[derive(Debug)]
pub(super) struct Overtaken;

impl fmt::Display for Overtaken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("other writers keep committing first")
    }
}

impl std::error::Error for Overtaken {}

/// To the store's callers, a conflict means that their own condition failed. This one is only a reason to try again.
fn mark_if_overtaken(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Conflict => Error::caused(ErrorKind::Unavailable, error, Overtaken),
        _ => error,
    }
}
