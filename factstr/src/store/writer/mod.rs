//! The one writer of a store.
//!
//! It is a task that owns every transaction under the write lock, and it never runs on the application's runtime. So
//! neither a dropped future nor a busy application can leave the lock held.

mod accepted;
mod group;
mod guarded;
mod lock_wait;
mod locked;
mod pending;
mod queue;
mod task;

use std::{sync::Arc, time::Duration};

use futures_util::FutureExt;
use lock_wait::LockWait;
pub(super) use pending::Appended;
use pending::PendingAppend;
pub(super) use queue::Priority;
use queue::{Ending, Job, Message, Queue, QueueEntry};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::{Core, PreparedAppend, fate::Fate, tx::Tx};
use crate::{
    EventRecord,
    backend::async_trait,
    error::{Error, ErrorKind, Result, closed},
    platform::{self, Instant},
};

/// How long the writer keeps a [`HeldLock`] for an append that does not come.
const LONGEST_HOLD: Duration = Duration::from_millis(100);

/// Work that joins the transaction of every append, such as an inline read model.
#[async_trait]
pub(crate) trait AppendParticipant: Send + Sync {
    /// The records are inserted already. An error undoes the transaction.
    async fn apply(&self, core: &Core, tx: &Tx, records: &[EventRecord]) -> Result<()>;
}

pub(super) struct Writer {
    core: Arc<Core>,
    queue: Arc<Queue>,
    /// Cancelled when the writer's task has ended.
    stopped: CancellationToken,
}

/// The write lock, held for one append that is still being decided. Dropping it frees the lock.
pub(crate) struct HeldLock {
    append: oneshot::Sender<PendingAppend>,
}

/// An append that has been handed to the writer. Dropping this withdraws it, unless the writer has begun on it.
pub(crate) struct Submitted<'a> {
    pub(crate) fate: Fate,
    answer: oneshot::Receiver<Result<Appended>>,
    _entry: Option<QueueEntry<'a>>,
}

impl Submitted<'_> {
    pub(super) async fn answer(mut self) -> Result<Appended> {
        (&mut self.answer).await.unwrap_or_else(|_| Err(unanswered()))
    }
}

impl Writer {
    pub(super) fn start(core: Arc<Core>) -> Result<Self> {
        let queue = Arc::new(Queue::default());
        let stopped = task::start(core.clone(), queue.clone())?;
        Ok(Self { core, queue, stopped })
    }

    pub(super) fn submit(
        &self,
        prepared: PreparedAppend,
        held_lock: Option<HeldLock>,
    ) -> Result<Submitted<'_>> {
        let (pending, answer) = PendingAppend::new(prepared);
        let fate = pending.fate.clone();
        // If the writer has stopped holding the lock, the append comes back and is queued as usual.
        let to_queue = match held_lock {
            Some(held_lock) => held_lock.append.send(pending).err(),
            None => Some(pending),
        };
        let entry = to_queue
            .map(|pending| self.queue.push(Message::Append(pending), Priority::Normal))
            .transpose()?;
        Ok(Submitted { fate, answer, _entry: entry })
    }

    /// Runs work in a transaction under the write lock.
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
        let _entry =
            self.queue_job(priority, |tx| async { _ = reply.send(async { tx?.run(work).await }.await) })?;
        answer.await.unwrap_or_else(|_| Err(unanswered()))
    }

    /// See [`Store::hold_write_lock`](crate::Store::hold_write_lock).
    pub(super) async fn hold_lock<T, F>(
        &self,
        read: impl FnOnce(Tx) -> F + Send + 'static,
    ) -> Option<(HeldLock, T)>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let core = self.core.clone();
        let (grant, granted) = oneshot::channel();
        let job = |tx: Result<Tx>| async move {
            let Ok(tx) = tx else { return };
            let (append, mut decided) = oneshot::channel();
            _ = grant.send(read(tx.clone()).await.ok().map(|found| (HeldLock { append }, found)));
            let pending = platform::timeout(LONGEST_HOLD, &mut decided).await.and_then(Result::ok);
            decided.close();
            match pending.or_else(|| decided.try_recv().ok()) {
                Some(pending) => group::write(&core, vec![pending], Some(tx), &mut LockWait::default()).await,
                None => _ = tx.finish::<()>(Err(closed())).await,
            }
        };
        let _entry = self.queue_job(Priority::Normal, job).ok()?;
        granted.await.ok()?
    }

    fn queue_job<F>(
        &self,
        priority: Priority,
        job: impl FnOnce(Result<Tx>) -> F + Send + 'static,
    ) -> Result<QueueEntry<'_>>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let job = Job { called_at: Instant::now(), run: Box::new(|tx| job(tx).boxed()) };
        self.queue.push(Message::Job(job), priority)
    }

    /// Makes the writer finish what is queued, close the backend and stop.
    pub(super) fn close(&self) {
        self.queue.end(Ending::Closed);
    }

    pub(super) async fn stopped(&self) {
        self.stopped.cancelled().await;
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.queue.end(Ending::Dropped);
    }
}

fn unanswered() -> Error {
    ErrorKind::OutcomeUnknown.error("the backend panicked; the commit may or may not be stored")
}
