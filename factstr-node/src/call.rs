//! Runs the store's futures for JavaScript, blocking or in the background.

use std::{panic::AssertUnwindSafe, sync::LazyLock};

use factstr::{Error, ErrorKind};
use futures_util::{FutureExt, future};
use napi::{
    Status,
    bindgen_prelude::ToNapiValue,
    threadsafe_function::{ThreadsafeFunction, ThreadsafeFunctionCallMode, UnknownReturnValue},
};
use tokio::runtime::{Builder, Runtime};

use crate::reply::{Reply, Result};

/// A JavaScript function that any thread may call. Unless it is weak, Node does not exit while it exists.
pub(crate) type Callback<T, const WEAK: bool = false> =
    ThreadsafeFunction<T, UnknownReturnValue, T, Status, false, WEAK>;

/// False if the function's thread has ended.
pub(crate) fn notify<T: ToNapiValue, const WEAK: bool>(callback: &Callback<T, WEAK>, value: T) -> bool {
    callback.call(value, ThreadsafeFunctionCallMode::NonBlocking) == Status::Ok
}

/// One runtime serves every store and worker thread. It is never shut down, so nothing waits for it at exit.
pub(crate) fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
        // Node unloads an addon with the last worker that used it, which would take the code from under these threads.
        napi::bindgen_prelude::retain_current_module_for_unload_safety();
        let threads = std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 4));
        Builder::new_multi_thread().worker_threads(threads).thread_name("factstr").enable_all().build()
    });
    RUNTIME
        .as_ref()
        .map_err(|error| Error::new(ErrorKind::Storage, format_args!("cannot start a runtime: {error}")))
}

/// Turns every failure into a reply, even a panic, which would otherwise end the process.
pub(crate) async fn settle(work: impl Future<Output = Result<Reply>>) -> Reply {
    let panicked = |_| Err(Error::new(ErrorKind::Panicked, "factstr panicked; standard error has the cause"));
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(panicked).unwrap_or_else(Reply::from)
}

pub(crate) fn block(work: impl Future<Output = Result<Reply>>) -> Reply {
    runtime().map_or_else(Reply::from, |runtime| runtime.block_on(settle(work)))
}

/// Returns the reply, or with a callback returns at once and hands the reply to that.
pub(crate) fn run(
    done: Option<Callback<Reply>>,
    work: impl Future<Output = Result<Reply>> + Send + 'static,
) -> Option<Reply> {
    let Some(done) = done else { return Some(block(work)) };
    match runtime() {
        Ok(runtime) => _ = runtime.spawn(async move { notify(&done, settle(work).await) }),
        Err(error) => _ = notify(&done, error.into()),
    }
    None
}

/// Runs the work on this thread as far as its first wait. By then an append is in the writer's queue, so
/// appends commit in the order of their calls, whichever task is polled first.
pub(crate) fn begin(
    work: impl Future<Output = Result<Reply>> + Send + 'static,
) -> impl Future<Output = Result<Reply>> + Send + 'static {
    let mut work = Box::pin(settle(work));
    let _context = runtime().map(Runtime::enter);
    match work.as_mut().now_or_never() {
        Some(reply) => future::ready(reply).left_future(),
        None => work.right_future(),
    }
    .map(Ok)
}
