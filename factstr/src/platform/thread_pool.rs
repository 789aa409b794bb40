//! A few threads for tasks that may block, shared by every store in the process.
//!
//! tokio's own pool for blocking work would start a thread for each store that is busy. A pool of a fixed size would
//! let a few stores whose code blocks for long stop all the others. So this one stays small as long as its work keeps
//! finishing, and only grows when all its threads are stuck.

#![allow(clippy::disallowed_methods)]

use std::{
    cell::Cell,
    collections::VecDeque,
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    task::Poll,
    time::Duration,
};

use async_task::{Runnable, ScheduleInfo, WithInfo};
use futures_util::future::BoxFuture;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Executor, native};

const USUAL_THREADS: usize = 8;
/// If tasks are waiting and no thread has finished a piece of work for this long, the threads count as stuck.
const STUCK_AFTER: Duration = Duration::from_millis(200);
/// A thread ends when it has had nothing to do for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

static POOL: Mutex<Pool> = Mutex::new(Pool {
    waiting: VecDeque::new(),
    threads: 0,
    idle_threads: 0,
    finished: 0,
    is_watched: false,
});
static WORK_ARRIVED: Condvar = Condvar::new();

thread_local! {
    static IS_POOL_THREAD: Cell<bool> = const { Cell::new(false) };
}

struct Pool {
    /// The tasks that are ready to be polled.
    waiting: VecDeque<Runnable>,
    threads: usize,
    idle_threads: usize,
    /// How many times a thread has finished polling a task.
    finished: u64,
    /// Whether [`grow_while_stuck`] is running.
    is_watched: bool,
}

impl Pool {
    /// How many waiting tasks no idle thread is about to take.
    fn backlog(&self) -> usize {
        self.waiting.len().saturating_sub(self.idle_threads)
    }

    fn start_thread(&mut self) -> bool {
        let started = std::thread::Builder::new().name("factstr-blocking".into()).spawn(work);
        let is_started =
            started.inspect_err(|error| tracing::error!(%error, "cannot start a thread")).is_ok();
        self.threads += usize::from(is_started);
        is_started
    }
}

pub(super) fn spawn(task: BoxFuture<'static, ()>) {
    let (runnable, handle) = async_task::spawn(task, WithInfo(schedule));
    handle.detach();
    runnable.schedule();
}

fn schedule(runnable: Runnable, info: ScheduleInfo) {
    let mut pool = POOL.lock();
    pool.waiting.push_back(runnable);
    // The thread that has just polled this task is about to take it again.
    if info.woken_while_running && pool.waiting.len() == 1 {
        return;
    }
    if pool.backlog() == 0 {
        drop(pool);
        WORK_ARRIVED.notify_one();
        return;
    }
    // A task at the front that has scheduled itself has woken nobody, so a thread may still be asleep.
    WORK_ARRIVED.notify_all();
    let has_new_thread = pool.threads < USUAL_THREADS && pool.start_thread();
    if !has_new_thread && !std::mem::replace(&mut pool.is_watched, true) {
        drop(pool);
        native::spawn(Executor::Io, grow_while_stuck());
    }
}

/// The life of one thread.
fn work() {
    IS_POOL_THREAD.set(true);
    let _context = native::fallback_runtime().map(|runtime| runtime.enter());
    let mut pool = POOL.lock();
    loop {
        while let Some(runnable) = pool.waiting.pop_front() {
            // A task that panics is dropped, which tells whoever waits for its result.
            MutexGuard::unlocked(&mut pool, || _ = catch_unwind(AssertUnwindSafe(|| runnable.run())));
            pool.finished += 1;
        }
        pool.idle_threads += 1;
        let timed_out = WORK_ARRIVED.wait_for(&mut pool, IDLE_TIMEOUT).timed_out();
        pool.idle_threads -= 1;
        if timed_out && pool.waiting.is_empty() {
            pool.threads -= 1;
            return;
        }
    }
}

/// Runs while tasks wait for a thread. Each time that it finds all threads still stuck, it adds twice as many.
async fn grow_while_stuck() {
    let mut extra_threads = 1;
    loop {
        let finished_before = POOL.lock().finished;
        native::sleep(STUCK_AFTER).await;
        let mut pool = POOL.lock();
        if pool.waiting.is_empty() {
            pool.is_watched = false;
            return;
        }
        if pool.finished == finished_before {
            for _ in 0..pool.backlog().min(extra_threads) {
                pool.start_thread();
            }
            extra_threads = extra_threads.saturating_mul(2);
        } else {
            extra_threads = 1;
        }
    }
}

pub(super) async fn yield_if_others_wait() {
    let mut must_yield = IS_POOL_THREAD.get() && POOL.lock().backlog() > 0;
    let yield_once = |context: &mut std::task::Context<'_>| {
        if !std::mem::take(&mut must_yield) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    };
    poll_fn(yield_once).await;
}
