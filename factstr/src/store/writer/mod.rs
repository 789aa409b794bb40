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

/// How often a transaction that only holds the lock makes a request. PostgreSQL ends one that is idle for too long.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_millis(250);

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
        longest_hold: Duration,
        read: impl FnOnce(Tx) -> F + Send + 'static,
    ) -> Result<(HeldLock, T)>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let core = self.core.clone();
        let (grant, granted) = oneshot::channel();
        let job = move |tx: Result<Tx>| async move {
            let tx = match tx {
                Ok(tx) => tx,
                Err(error) => return drop(grant.send(Err(error))),
            };
            let (append, mut decided) = oneshot::channel();
            _ = grant.send(read(tx.clone()).await.map(|found| (HeldLock { append }, found)));
            let pending = wait_with_lock(&tx, longest_hold, &mut decided).await;
            decided.close();
            match pending.or_else(|| decided.try_recv().ok()) {
                Some(pending) => group::write(&core, vec![pending], Some(tx), &mut LockWait::default()).await,
                None => _ = tx.finish::<()>(Err(closed())).await,
            }
        };
        let _entry = self.queue_job(Priority::Normal, job)?;
        granted.await.unwrap_or_else(|_| Err(closed()))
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

/// Waits for the append that a lock is held for, and meanwhile shows the database that its holder has not stalled.
async fn wait_with_lock(
    tx: &Tx,
    longest_hold: Duration,
    decided: &mut oneshot::Receiver<PendingAppend>,
) -> Option<PendingAppend> {
    let started = Instant::now();
    loop {
        let time_left = longest_hold.saturating_sub(started.elapsed());
        if let Some(pending) = platform::timeout(time_left.min(KEEP_ALIVE_INTERVAL), &mut *decided).await {
            return pending.ok();
        }
        if time_left <= KEEP_ALIVE_INTERVAL {
            return None;
        }
        tx.get().await.ok()?.read(&[]).await.ok()?;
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
