//! The one writer of a store.
//!
//! It has a thread and a runtime of its own. So it owns every locked transaction, and neither a dropped
//! future nor a busy application runtime can leave the lock held; and SQLite may block it freely.

mod accepted;
mod group;
mod guarded;
mod locked;
mod pending;

use std::{
    sync::{Arc, atomic::Ordering},
    thread::ThreadId,
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use pending::Pending;
pub(crate) use pending::{Outcome, Prepared, SqlWork};
use tokio::sync::{mpsc, oneshot};

use super::{Core, tx::Tx, user_code};
use crate::{
    EventRecord,
    backend::async_trait,
    error::{Error, ErrorKind, Result, closed},
};

/// A group stops growing at either of these, which bounds how long the lock is held.
const GROUP_APPENDS: usize = 1024;
const GROUP_BYTES: usize = 8 << 20;
/// How long the lock is kept for a reservation.
const RESERVATION: Duration = Duration::from_millis(100);

/// Work that joins the transaction of every append.
#[async_trait]
pub(crate) trait Inline: Send + Sync {
    /// The records are inserted already. An error undoes the transaction.
    async fn apply(&self, core: &Core, tx: &Tx, records: &[EventRecord]) -> Result<()>;
}

enum Message {
    Append(Pending),
    Job(BoxFuture<'static, ()>),
    Close,
}

pub(crate) struct Writer {
    core: Arc<Core>,
    queue: mpsc::UnboundedSender<Message>,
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
        // The queue needs no bound of its own: each caller waits for its answer.
        let (queue, messages) = mpsc::unbounded_channel();
        let (running, alive) = tokio::sync::watch::channel(());
        let shared = core.clone();
        let thread = std::thread::Builder::new().name("factstr-writer".into()).spawn(move || {
            match tokio::runtime::Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => runtime.block_on(serve(shared, messages)),
                Err(error) => tracing::error!(%error, "cannot start the store's writer"),
            }
            drop(running);
        });
        Ok(Self { core, queue, thread: thread.map_err(failed)?.thread().id(), alive })
    }

    pub(super) fn is_current_thread(&self) -> bool {
        std::thread::current().id() == self.thread
    }

    pub(super) fn refuse_reentry(&self) -> Result<()> {
        if self.is_current_thread() {
            return Err(ErrorKind::InvalidInput
                .error("code that runs inside the store's transaction cannot start another write"));
        }
        Ok(())
    }

    fn send(&self, message: Message) -> Result<()> {
        self.refuse_reentry()?;
        self.queue.send(message).map_err(|_| closed())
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
        if let Some(pending) = unplaced {
            self.send(Message::Append(pending))?;
        }
        answer.await.unwrap_or_else(|_| Err(unanswered()))
    }

    /// Queues work for a locked transaction. It runs whether or not the answer is awaited.
    pub(super) fn transact<T, F, W>(&self, work: W) -> Result<impl Future<Output = Result<T>> + use<T, F, W>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
        W: FnOnce(Tx) -> F + Send + 'static,
    {
        let (core, (reply, answer)) = (self.core.clone(), oneshot::channel());
        let job = async move {
            _ = reply.send(async { Tx::new(core.backend.begin().await?).run(work).await }.await)
        };
        self.send(Message::Job(job.boxed()))?;
        Ok(answer.map(|answer| answer.unwrap_or_else(|_| Err(unanswered()))))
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
        let (core, (grant, granted)) = (self.core.clone(), oneshot::channel());
        let job = async move {
            let Ok(tx) = core.backend.begin().await.map(Tx::new) else { return };
            let (append, mut decided) = oneshot::channel();
            _ = grant.send(read(tx.clone()).await.ok().map(|found| (Reservation { append }, found)));
            let pending = tokio::time::timeout(RESERVATION, &mut decided).await.ok().and_then(Result::ok);
            // After this, a latecomer gets its append back and queues it as usual.
            decided.close();
            match pending.or_else(|| decided.try_recv().ok()) {
                Some(pending) => group::write(&core, vec![pending], Some(tx)).await,
                None => _ = tx.finish::<()>(Err(closed())).await,
            }
        };
        self.send(Message::Job(job.boxed())).ok()?;
        granted.await.ok()?
    }

    /// Finishes what is queued, closes the backend and stops.
    pub(super) async fn drain(&self) {
        _ = self.queue.send(Message::Close);
        _ = self.alive.clone().changed().await;
    }
}

fn unanswered() -> Error {
    ErrorKind::OutcomeUnknown.error("the backend panicked; the commit may or may not be stored")
}

async fn serve(core: Arc<Core>, mut messages: mpsc::UnboundedReceiver<Message>) {
    let (mut held, mut closing) = (None, false);
    loop {
        let Some(message) = (if held.is_some() { held.take() } else { messages.recv().await }) else { break };
        let work = match message {
            Message::Append(first) => {
                let group;
                (group, held) = gather(first, &mut messages);
                group::write(&core, group, None).boxed()
            }
            Message::Job(job) => job,
            Message::Close => {
                messages.close();
                closing = true;
                continue;
            }
        };
        if let Err(error) = user_code::run("the backend", work).await {
            tracing::error!(%error, "the writer goes on");
        }
    }
    if closing {
        core.closed.store(true, Ordering::Release);
        core.backend.close().await;
    }
}

/// Takes the appends that are waiting, without waiting for more, and the message that ended the group.
fn gather(
    first: Pending,
    messages: &mut mpsc::UnboundedReceiver<Message>,
) -> (Vec<Pending>, Option<Message>) {
    let (mut bytes, alone) = (first.append.bytes, first.has_sql());
    let mut group = vec![first];
    while !alone && group.len() < GROUP_APPENDS && bytes < GROUP_BYTES {
        match messages.try_recv() {
            Ok(Message::Append(next)) if !next.has_sql() => {
                bytes += next.append.bytes;
                group.push(next);
            }
            other => return (group, other.ok()),
        }
    }
    (group, None)
}
