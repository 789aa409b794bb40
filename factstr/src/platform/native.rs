//! The platform of an operating system with threads.

#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

use std::{cell::Cell, sync::LazyLock, time::Duration};

use tokio::runtime::{Builder, Handle, Runtime};
use tokio_util::sync::CancellationToken;

use super::{Executor, thread_pool};
use crate::error::{Error, ErrorKind, Result};

pub(crate) type Instant = std::time::Instant;

const MOST_IO_THREADS: usize = 4;
const FALLBACK_THREADS: usize = 2;

thread_local! {
    static IS_FALLBACK_THREAD: Cell<bool> = const { Cell::new(false) };
}

tokio::task_local! {
    /// Set for code that runs in [`block_on`], and for the tasks that it starts. They end when this is cancelled.
    static BLOCKING_CALLER: CancellationToken;
}

static IO_RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    // A runtime wakes a spare thread whenever work arrives, which slows each request down where cores are few.
    let threads =
        std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, MOST_IO_THREADS));
    Builder::new_multi_thread().worker_threads(threads).thread_name("factstr-io").enable_all().build()
});

/// The runtime that the user's code finds when it runs outside any of its own: on the blocking threads, or in a program
/// without async. Tasks that it spawns may block, so they are kept off the runtime for I/O.
static FALLBACK_RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread()
        .worker_threads(FALLBACK_THREADS)
        .on_thread_start(|| IS_FALLBACK_THREAD.set(true))
        .thread_name("factstr-tasks")
        .enable_all()
        .build()
});

/// If the threads of the runtime for I/O cannot be started, the caller's runtime stands in.
fn io_runtime() -> Handle {
    IO_RUNTIME.as_ref().map_or_else(|_| Handle::current(), |runtime| runtime.handle().clone())
}

pub(super) fn fallback_runtime() -> Result<&'static Runtime> {
    FALLBACK_RUNTIME
        .as_ref()
        .map_err(|error| ErrorKind::Storage.error(format_args!("cannot start a runtime: {error}")))
}

/// Fails unless a store can be opened from here.
pub(crate) fn check_ready() -> Result<()> {
    let advice = "a store needs a tokio runtime; in a program without one, use `factstr::blocking::Store`";
    Handle::try_current().map_err(|_| ErrorKind::InvalidInput.error(advice))?;
    fallback_runtime().map(drop)
}

pub(crate) fn spawn(executor: Executor, work: impl Future<Output = ()> + Send + 'static) {
    match executor {
        Executor::Io => drop(io_runtime().spawn(work)),
        Executor::Blocking => thread_pool::spawn(Box::pin(work)),
        Executor::Caller => match (BLOCKING_CALLER.try_with(Clone::clone), Handle::try_current()) {
            // The handlers of a program without async are likely to block.
            (Ok(gone), _) => {
                let work = BLOCKING_CALLER.scope(gone.clone(), work);
                thread_pool::spawn(Box::pin(async move { _ = gone.run_until_cancelled(work).await }));
            }
            (_, Ok(runtime)) => drop(runtime.spawn(work)),
            _ => thread_pool::spawn(Box::pin(work)),
        },
    }
}

/// Runs a task on a thread and a runtime that nothing else uses. If the runtime cannot start, the task is dropped.
pub(crate) fn spawn_on_own_thread(name: &str, work: impl Future<Output = ()> + Send + 'static) -> Result<()> {
    let run = move || match Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime.block_on(work),
        Err(error) => tracing::error!(%error, "cannot start a runtime"),
    };
    let thread = std::thread::Builder::new().name(name.into()).spawn(run);
    thread.map(drop).map_err(|error| {
        Error::caused(ErrorKind::Storage, format_args!("cannot start the thread {name}"), error)
    })
}

/// Runs a future to its end on this thread. Tasks that it starts on [`Executor::Caller`] end when `gone` is cancelled.
///
/// Unlike tokio's `block_on`, this does not panic when the thread is already running async code.
pub(crate) fn block_on<F: Future>(gone: &CancellationToken, future: F) -> F::Output {
    let _context = fallback_runtime().map(Runtime::enter);
    let wait = || pollster::block_on(BLOCKING_CALLER.scope(gone.clone(), tokio::task::unconstrained(future)));
    // A task that blocks one of the runtime's threads must leave others to run what it waits for.
    if IS_FALLBACK_THREAD.get() { tokio::task::block_in_place(wait) } else { wait() }
}

/// Lets other tasks have this thread, if it is one of the blocking threads and any are waiting.
pub(crate) async fn share_thread() {
    thread_pool::yield_if_others_wait().await;
}

/// Sleeps on this thread. Unlike a timer, that can take less than a millisecond. Only for [`Executor::Blocking`].
#[cfg(feature = "sqlite")]
pub(crate) fn block_for(duration: Duration) {
    std::thread::sleep(duration);
}

/// Sleeps in real time, even if the caller's runtime has paused its clock.
pub(crate) fn sleep(duration: Duration) -> impl Future<Output = ()> + Send + Sync + use<> {
    let runtime = io_runtime();
    let _context = runtime.enter();
    // Work that is always busy would otherwise use up the task's turn before the timer is looked at.
    tokio::task::unconstrained(tokio::time::sleep(duration))
}

/// Sleeps between two attempts. It goes by the caller's clock, so a test that pauses tokio's time skips the wait.
pub(crate) async fn back_off(duration: Duration) {
    match Handle::try_current() {
        Ok(_) => tokio::time::sleep(duration).await,
        Err(_) => sleep(duration).await,
    }
}

/// Names this process to an operator, as `host:process id`.
pub(crate) fn process_name() -> String {
    let host =
        std::env::var("HOSTNAME").or_else(|_| std::fs::read_to_string("/etc/hostname")).unwrap_or_default();
    format!("{}:{}", host.trim(), std::process::id())
}
