//! Threads and timers that do not depend on the application's runtime.
//!
//! An application may let its runtime go idle, drop it, or pause its clock. Sockets and deadlines that belonged to
//! that runtime would then stall or fire at once, so they belong to one that every store in the process shares.

use std::{
    pin::Pin,
    sync::LazyLock,
    task::{Context, Poll},
    time::Duration,
};

use pin_project_lite::pin_project;
use tokio::{
    runtime::{Builder, Handle, Runtime},
    time::Sleep,
};
use tokio_util::sync::CancellationToken;

use crate::error::{Error, ErrorKind, Result};

/// The shared runtime, which starts on first use. If its threads cannot be started, the caller's runtime stands in.
pub(crate) fn shared_runtime() -> Handle {
    static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
        let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4));
        Builder::new_multi_thread().worker_threads(threads).thread_name("factstr-shared").enable_all().build()
    });
    RUNTIME.as_ref().map_or_else(|_| Handle::current(), |runtime| runtime.handle().clone())
}

/// Sleeps in real time, even if the caller's runtime has paused its clock.
pub(crate) fn sleep(duration: Duration) -> Sleep {
    let runtime = shared_runtime();
    let _context = runtime.enter();
    tokio::time::sleep(duration)
}

/// The result of `work`, or `None` if it takes longer than `limit` in real time.
pub(crate) fn timeout<F: Future>(limit: Duration, work: F) -> Timeout<F> {
    Timeout { work, limit, timer: None }
}

pin_project! {
    /// The timer is only set once the work has to wait, which spares quick work both it and the shared runtime.
    pub(crate) struct Timeout<F> {
        #[pin]
        work: F,
        limit: Duration,
        timer: Option<Pin<Box<Sleep>>>,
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
        // Work that is always busy would otherwise use up the task's turn before the timer is looked at.
        Pin::new(&mut tokio::task::unconstrained(timer.as_mut())).poll(context).map(|()| None)
    }
}

/// Whoever waits for a [`detached`] task. The default is a caller who never leaves.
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

/// Runs work as a task of its own. A future that its caller has stopped polling, as `buffered` does while the loop's
/// body runs, would keep its connection or its place in a queue, and everyone else would wait for ever.
pub(crate) fn detached<T, F, W>(runtime: Handle, work: W) -> impl Future<Output = Result<T>> + use<T, F, W>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
    W: FnOnce(Caller) -> F,
{
    let token = CancellationToken::new();
    let present = token.clone().drop_guard();
    let task = runtime.spawn(work(Caller(token)));
    async move {
        let _present = present;
        task.await.map_err(interrupted)?
    }
}

/// The error for a task that panicked, or whose runtime was shut down.
pub(crate) fn interrupted(error: tokio::task::JoinError) -> Error {
    Error::caused(ErrorKind::Storage, "the work was interrupted", error)
}
