//! The one writer of a store.
//!
//! It has a thread and a runtime of its own. So it owns every locked transaction, and neither a dropped
//! future nor a busy application runtime can leave the lock held; and SQLite may block it freely.

mod accepted;
mod group;
mod guarded;
mod lock_wait;
mod locked;
mod pending;
mod queue;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::ThreadId,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use lock_wait::LockWait;
use pending::Pending;
pub(crate) use pending::{Outcome, Prepared, SqlWork};
pub(super) use queue::Priority;
use queue::{Job, Message, Place, Queue, Work};
use tokio::sync::oneshot;

use super::{Core, tx::Tx, user_code};
use crate::{
    EventRecord,
    backend::async_trait,
    error::{Error, ErrorKind, Result, closed},
};

/// How long the lock is kept for a reservation.
const RESERVATION: Duration = Duration::from_millis(100);

/// Work that joins the transaction of every append.
#[async_trait]
pub(crate) trait Inline: Send + Sync {
    /// The records are inserted already. An error undoes the transaction.
    async fn apply(&self, core: &Core, tx: &Tx, records: &[EventRecord]) -> Result<()>;
}

pub(crate) struct Writer {
    core: Arc<Core>,
    queue: Arc<Queue>,
    /// The store was closed, and not only dropped, so the backend is to be closed too.
    closes_backend: Arc<AtomicBool>,
    thread: ThreadId,
    /// Closes when the thread is done.
    alive: tokio::sync::watch::Receiver<()>,
}

/// The write lock, held for one append that is still being decided.
pub(crate) struct Reservation {
    append: oneshot::Sender<Pending>,
}

impl Writer {
    pub(super) fn start(core: Arc<Core>) -> Result<Self> {
        let failed = |error| Error::caused(ErrorKind::Storage, "cannot start the store's writer", error);
        let queue = Arc::new(Queue::default());
        let closes_backend = Arc::new(AtomicBool::new(false));
        let (running, alive) = tokio::sync::watch::channel(());
        let life = serve(core.clone(), queue.clone(), closes_backend.clone());
        let served = queue.clone();
        let thread = std::thread::Builder::new().name("factstr-writer".into()).spawn(move || {
            match tokio::runtime::Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => runtime.block_on(life),
                Err(error) => tracing::error!(%error, "cannot start the store's writer"),
            }
            served.abandon();
            drop(running);
        });
        Ok(Self { core, queue, closes_backend, thread: thread.map_err(failed)?.thread().id(), alive })
    }

    pub(super) fn is_current_thread(&self) -> bool {
        std::thread::current().id() == self.thread
    }

    pub(super) async fn append(
        &self,
        prepared: Prepared,
        reservation: Option<Reservation>,
    ) -> Result<Outcome> {
        let (pending, answer) = Pending::new(prepared);
        let unplaced = match reservation {
            Some(reservation) => reservation.append.send(pending).err(),
            None => Some(pending),
        };
        let _place = unplaced
            .map(|pending| self.queue.push(Message::Append(pending), Priority::Normal))
            .transpose()?;
        answer.await.unwrap_or_else(|_| Err(unanswered()))
    }

    /// Runs work in a locked transaction.
    pub(super) async fn transact<T, F>(
        &self,
        priority: Priority,
        work: impl FnOnce(Tx) -> F + Send + 'static,
    ) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (reply, answer) = oneshot::channel();
        let _place =
            self.queue_job(priority, |tx| async { _ = reply.send(async { tx?.run(work).await }.await) })?;
        answer.await.unwrap_or_else(|_| Err(unanswered()))
    }

    /// Takes the write lock for a moment and reads under it, so that an append decided on that cannot conflict.
    pub(crate) async fn reserve<T, F>(
        &self,
        read: impl FnOnce(Tx) -> F + Send + 'static,
    ) -> Option<(Reservation, T)>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let core = self.core.clone();
        let (grant, granted) = oneshot::channel();
        let job = |tx: Result<Tx>| async move {
            let Ok(tx) = tx else { return };
            let (append, mut decided) = oneshot::channel();
            _ = grant.send(read(tx.clone()).await.ok().map(|found| (Reservation { append }, found)));
            let pending = tokio::time::timeout(RESERVATION, &mut decided).await.ok().and_then(Result::ok);
            // After this, a latecomer gets its append back and queues it as usual.
            decided.close();
            match pending.or_else(|| decided.try_recv().ok()) {
                Some(pending) => group::write(&core, vec![pending], Some(tx), &mut LockWait::default()).await,
                None => _ = tx.finish::<()>(Err(closed())).await,
            }
        };
        let _place = self.queue_job(Priority::Normal, job).ok()?;
        granted.await.ok()?
    }

    fn queue_job<F>(
        &self,
        priority: Priority,
        job: impl FnOnce(Result<Tx>) -> F + Send + 'static,
    ) -> Result<Place<'_>>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let job = Job { called_at: Instant::now(), run: Box::new(|tx| job(tx).boxed()) };
        self.queue.push(Message::Job(job), priority)
    }

    /// Makes the writer finish what is queued, close the backend and stop.
    pub(super) fn refuse_more(&self) {
        self.closes_backend.store(true, Ordering::Release);
        self.queue.close();
    }

    /// As [`refuse_more`](Self::refuse_more), and waits until the writer has stopped.
    pub(super) async fn drain(&self) {
        self.refuse_more();
        _ = self.alive.clone().changed().await;
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.queue.close();
    }
}

fn unanswered() -> Error {
    ErrorKind::OutcomeUnknown.error("the backend panicked; the commit may or may not be stored")
}

async fn serve(core: Arc<Core>, queue: Arc<Queue>, closes_backend: Arc<AtomicBool>) {
    let mut wait = LockWait::default();
    while let Some(work) = queue.next().await {
        let work = async {
            match work {
                Work::Group(group) => group::write(&core, group, None, &mut wait).await,
                Work::Job(job) => (job.run)(wait.begin(&core, job.called_at).await).await,
            }
        };
        if let Err(error) = user_code::run("the backend", work).await {
            tracing::error!(%error, "the writer goes on");
        }
    }
    if closes_backend.load(Ordering::Acquire) {
        core.closed.store(true, Ordering::Release);
        core.backend.close().await;
    }
}
