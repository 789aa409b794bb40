//! Everything that depends on where the code runs: tasks, timers, clocks, random numbers and blocking work.
//!
//! No other module uses threads, a runtime or a clock directly, which `clippy.toml` enforces. All the stores of a
//! process share the threads here, so an open store that is idle costs none.

#[cfg(not(target_family = "wasm"))]
mod native;
#[cfg(not(target_family = "wasm"))]
mod thread_pool;
#[cfg(target_family = "wasm")]
mod web;

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

#[cfg(not(target_family = "wasm"))]
pub(crate) use native::*;
use pin_project_lite::pin_project;
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, DropGuard};
use uuid::Uuid;
#[cfg(target_family = "wasm")]
pub(crate) use web::*;

use crate::error::{ErrorKind, Result};

/// Where a task runs. WebAssembly has only one thread, so there these are all the same.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Executor {
    /// The runtime that drives every store's sockets and timers. A task here must never block, and so must not call
    /// the user's code. It goes on running if the application's own runtime is busy, idle or gone.
    Io,
    /// Threads on which a task may block, for SQLite and for the user's code inside a transaction.
    Blocking,
    /// The runtime of the code that spawns the task. Subscribers' handlers run there.
    Caller,
}

/// Starts a task, and returns a future for its result. Dropping that future does not stop the task.
pub(crate) fn run_on<T, F>(executor: Executor, work: F) -> impl Future<Output = Result<T>> + use<T, F>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    let (reply, answer) = oneshot::channel();
    let work = Box::pin(work);
    spawn(executor, async move { _ = reply.send(work.await) });
    let interrupted =
        || ErrorKind::Storage.error("the work was interrupted by a panic or by the end of its runtime");
    async move { answer.await.unwrap_or_else(|_| Err(interrupted())) }
}

/// As [`run_on`], for work that wants to know whether anyone still waits for its result.
///
/// Work that holds a connection or a place in a queue needs a task of its own. Its caller may stop polling it without
/// dropping it, as `buffered` does while the loop's body runs, and then everyone else would wait for ever.
pub(crate) fn run_for_caller<T, F, W>(
    executor: Executor,
    work: W,
) -> impl Future<Output = Result<T>> + use<T, F, W>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
    W: FnOnce(Caller) -> F,
{
    let gone = CancellationToken::new();
    let present = gone.clone().drop_guard();
    let result = run_on(executor, work(Caller(gone)));
    async move {
        let _present = present;
        result.await
    }
}

/// Whoever waits for the result of [`run_for_caller`]. The default is a caller who never leaves.
#[derive(Default)]
pub(crate) struct Caller(CancellationToken);

impl Caller {
    /// Gives up a wait as soon as the caller has dropped its future, so that an outage does not pile up tasks whose
    /// results nobody wants.
    pub(crate) async fn unless_gone<T>(&self, wait: impl Future<Output = Result<T>>) -> Result<T> {
        let gone = || Err(ErrorKind::Closed.error("the caller stopped waiting"));
        self.0.run_until_cancelled(wait).await.unwrap_or_else(gone)
    }
}

/// Starts a task that is stopped when the returned guard is dropped.
pub(crate) fn spawn_guarded(
    executor: Executor,
    work: impl Future<Output = ()> + Send + 'static,
) -> DropGuard {
    let stop = CancellationToken::new();
    let guard = stop.clone().drop_guard();
    spawn(executor, async move { _ = stop.run_until_cancelled(work).await });
    guard
}

/// The result of `work`, or `None` if it takes longer than `limit` in real time.
pub(crate) fn timeout<F: Future>(limit: Duration, work: F) -> Timeout<F> {
    Timeout { work, limit, timer: None }
}

pin_project! {
    /// The timer is only set once the work has to wait, so quick work does not pay for one.
    pub(crate) struct Timeout<F> {
        #[pin]
        work: F,
        limit: Duration,
        timer: Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>>,
    }
}

impl<F: Future> Future for Timeout<F> {
    type Output = Option<F::Output>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        if let Poll::Ready(output) = this.work.poll(context) {
            return Poll::Ready(Some(output));
        }
        let timer = this.timer.get_or_insert_with(|| Box::pin(sleep(*this.limit)));
        timer.as_mut().poll(context).map(|()| None)
    }
}

/// The time of day. To measure how long something takes, use [`Instant`].
#[allow(clippy::disallowed_methods)]
pub(crate) fn system_time() -> jiff::Timestamp {
    jiff::Timestamp::now()
}

/// A new UUIDv7.
#[allow(clippy::disallowed_methods)]
pub(crate) fn new_uuid() -> Uuid {
    Uuid::now_v7()
}

/// Fills the bytes from the system's source of randomness for secrets.
#[cfg(feature = "personal")]
pub(crate) fn fill_secret(bytes: &mut [u8]) -> Result<()> {
    getrandom::fill(bytes).map_err(|error| {
        ErrorKind::Storage.error(format_args!("the system gives no random numbers: {error}"))
    })
}

/// Random numbers for pauses and for names. They are not fit for secrets.
#[allow(clippy::disallowed_methods)]
pub(crate) fn random() -> fastrand::Rng {
    fastrand::Rng::new()
}
