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
    thread::{self, Thread},
    time::Duration,
};

use async_task::{Runnable, ScheduleInfo, WithInfo};
use futures_util::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};

use super::{Executor, native};

const USUAL_THREADS: usize = 8;
/// If tasks are waiting and no thread has finished a piece of work for this long, the threads count as stuck.
const STUCK_AFTER: Duration = Duration::from_millis(200);
/// A thread ends when it has had nothing to do for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

static POOL: Mutex<Pool> = Mutex::new(Pool {
    waiting: VecDeque::new(),
    threads: 0,
    sleepers: Vec::new(),
    waking: 0,
    finished: 0,
    is_watched: false,
});

thread_local! {
    static IS_POOL_THREAD: Cell<bool> = const { Cell::new(false) };
}

struct Pool {
    /// The tasks that are ready to be polled.
    waiting: VecDeque<Runnable>,
    threads: usize,
    /// The threads that have nothing to do. The last one is woken first, because the processor still has its data.
    sleepers: Vec<Thread>,
    /// How many threads have been woken, and have not looked for a task yet.
    waking: usize,
    /// How many times a thread has finished polling a task.
    finished: u64,
    /// Whether [`grow_while_stuck`] is running.
    is_watched: bool,
}

impl Pool {
    /// How many waiting tasks no thread is about to take.
    fn backlog(&self) -> usize {
        self.waiting.len().saturating_sub(self.waking)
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
    // There can be more than this task, since one that has scheduled itself has woken nobody.
    let woken_from = pool.sleepers.len().saturating_sub(pool.backlog());
    let woken = pool.sleepers.split_off(woken_from);
    pool.waking += woken.len();
    MutexGuard::unlocked(&mut pool, || woken.iter().for_each(Thread::unpark));
    if pool.backlog() == 0 {
        return;
    }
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
        if !sleep_until_woken(&mut pool) && pool.waiting.is_empty() {
            pool.threads -= 1;
            return;
        }
    }
}

/// Returns false if no task has come for this thread in time.
fn sleep_until_woken(pool: &mut MutexGuard<'_, Pool>) -> bool {
    let own = thread::current();
    let deadline = native::Instant::now() + IDLE_TIMEOUT;
    pool.sleepers.push(own.clone());
    while let Some(index) = pool.sleepers.iter().rposition(|sleeper| sleeper.id() == own.id()) {
        let Some(time_left) = deadline.checked_duration_since(native::Instant::now()) else {
            pool.sleepers.remove(index);
            return false;
        };
        MutexGuard::unlocked(pool, || thread::park_timeout(time_left));
    }
    pool.waking -= 1;
    true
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
