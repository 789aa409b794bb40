//! A backend's transaction behind a handle that can be shared with the user's code.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use tokio::{
    runtime::Handle,
    sync::{MappedMutexGuard, Mutex, MutexGuard},
};

use super::{Core, Store, blame, settings::Settings, writer::Priority};
use crate::{
    Cursor,
    backend::{Reading, Scan, Transaction},
    error::{ErrorKind, Result},
    platform,
};

tokio::task_local! {
    /// The store whose unlocked transaction this task is running.
    static TRANSACTION_OF: usize;
}

/// What a transaction without events is for, which decides what it may have to wait for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// It may run the user's code, and so may be long.
    Handler,
    /// It only changes a few entries.
    Bookkeeping,
    /// It renews a lease, and goes before all work that is waiting.
    Renewal,
}

#[derive(Clone)]
pub(crate) struct Tx(Arc<Mutex<Option<Open>>>);

/// A named type, because the compiler cannot prove a guard of a bare trait object `Send` across an await.
pub(crate) struct Open(Box<dyn Transaction>);

impl Deref for Open {
    type Target = dyn Transaction;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl DerefMut for Open {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut *self.0
    }
}

impl Tx {
    pub(super) fn new(transaction: Box<dyn Transaction>) -> Self {
        Self(Arc::new(Mutex::new(Some(Open(transaction)))))
    }

    pub(crate) async fn get(&self) -> Result<MappedMutexGuard<'_, Open>> {
        MutexGuard::try_map(self.0.lock().await, Option::as_mut).map_err(|_| ended())
    }

    /// Commits if the work succeeded, and rolls back if not. Handles that outlive this get errors.
    pub(super) async fn finish<T>(self, work: Result<T>) -> Result<T> {
        let Open(transaction) = self.0.lock().await.take().ok_or_else(ended)?;
        match &work {
            Ok(_) => transaction.commit().await?,
            Err(_) => transaction.rollback().await,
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

fn ended() -> crate::Error {
    ErrorKind::InvalidInput.error("the transaction has ended")
}

/// Where a read goes: to a transaction, or to a snapshot of its own.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    pub(super) core: &'a Core,
    tx: Option<&'a Tx>,
    grouped: bool,
}

impl<'a> Source<'a> {
    pub(crate) fn new(core: &'a Core, tx: Option<&'a Tx>) -> Self {
        Self { core, tx, grouped: false }
    }

    /// Lets a read that is expected to be short share a request with others.
    pub(crate) fn grouped(self, grouped: bool) -> Self {
        Self { grouped, ..self }
    }

    pub(super) fn is_in_transaction(self) -> bool {
        self.tx.is_some()
    }

    pub(crate) async fn read(self, scans: &[Scan]) -> Result<Reading> {
        let reading = blame::store_call(async {
            let Some(tx) = self.tx else {
                let backend = self.core.backend()?;
                return if self.grouped {
                    self.core.read_groups.read(scans).await
                } else {
                    backend.read(scans).await
                };
            };
            tx.get().await?.read(scans).await
        })
        .await?;
        if reading.pages.len() != scans.len() {
            return Err(ErrorKind::Storage.error("the backend did not return one page for each scan"));
        }
        Ok(reading)
    }

    pub(super) async fn head_and_settings(self) -> Result<(Cursor, Arc<Settings>)> {
        let reading = self.read(&[]).await?;
        Ok((reading.head, self.core.settings_from(reading.settings)?))
    }
}

impl Store {
    pub(crate) fn source(&self) -> Source<'_> {
        Source::new(self.core(), None)
    }

    /// Whether this code runs inside one of the store's transactions, where it cannot start another.
    pub(crate) fn is_in_transaction(&self) -> bool {
        self.holds_write_lock()
            || TRANSACTION_OF.try_with(|&store| store == self.core().identity()) == Ok(true)
    }

    pub(crate) fn holds_write_lock(&self) -> bool {
        self.0.writer.is_current_thread()
    }

    /// A write from within a transaction would wait for that for ever, or would stay if that is rolled back.
    pub(super) fn refuse_reentry(&self) -> Result<()> {
        if self.is_in_transaction() {
            return Err(ErrorKind::InvalidInput
                .error("code that runs inside the store's transaction cannot start another write"));
        }
        Ok(())
    }

    /// Runs work in a transaction under the write lock. Once that has begun, it goes on even if the caller stops
    /// waiting.
    pub(crate) async fn locked<T, F>(&self, work: impl FnOnce(Tx) -> F + Send + 'static) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        self.refuse_reentry()?;
        blame::store_call(self.0.writer.transact(Priority::Normal, work)).await
    }

    /// As [`locked`](Self::locked), for work on entries and SQL. It runs beside the writer if the backend allows that.
    pub(crate) async fn unlocked<T, F>(&self, work: impl FnOnce(Tx) -> F + Send + 'static) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        self.unlocked_for(Purpose::Handler, work).await
    }

    pub(crate) async fn unlocked_for<T, F>(
        &self,
        purpose: Purpose,
        work: impl FnOnce(Tx) -> F + Send + 'static,
    ) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        self.refuse_reentry()?;
        let store = self.clone();
        let transaction = |caller: platform::Caller| async move {
            let backend = store.core().backend()?;
            let begin = match purpose {
                Purpose::Handler => backend.begin_unlocked(),
                Purpose::Bookkeeping | Purpose::Renewal => backend.begin_bookkeeping(),
            };
            if let Some(transaction) = caller.unless_gone(begin).await? {
                return TRANSACTION_OF.scope(store.core().identity(), Tx::new(transaction).run(work)).await;
            }
            let priority = if purpose == Purpose::Renewal { Priority::Urgent } else { Priority::Normal };
            caller.unless_gone(store.0.writer.transact(priority, work)).await
        };
        let task = platform::detached(Handle::current(), |caller| self.in_background(transaction(caller)));
        blame::store_call(task).await
    }
}
