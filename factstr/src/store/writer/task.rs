//! The writer's loop, and the choice of the thread that runs it.

use std::sync::{Arc, atomic::Ordering};

use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    group, guarded,
    lock_wait::LockWait,
    queue::{Ending, Queue, Work},
};
use crate::{
    error::Result,
    platform::{self, Executor},
    store::{Core, reentry::Role, user_code},
};

const SMALL_GROUP_BYTES: usize = 1 << 20;

struct WriterTask {
    core: Arc<Core>,
    queue: Arc<Queue>,
    /// The loop runs on [`Executor::Io`], and must go elsewhere for anything that could block.
    must_not_block: bool,
    _signal_when_stopped: DropGuard,
}

/// Starts the loop, and returns a token that is cancelled when it has ended.
pub(super) fn start(core: Arc<Core>, queue: Arc<Queue>) -> Result<CancellationToken> {
    let needs_own_thread = core.backend.needs_own_thread();
    // A guarded append is one request and runs none of the user's code. Sending it from where the sockets are spares
    // it two switches between threads.
    let must_not_block =
        !needs_own_thread && core.backend.prefers_guarded_appends() && core.config.after_commit.is_empty();
    let stopped = CancellationToken::new();
    let id = core.id;
    let task = WriterTask { core, queue, must_not_block, _signal_when_stopped: stopped.clone().drop_guard() };
    let running = id.mark(Role::Writer, task.run());
    if needs_own_thread {
        platform::spawn_on_own_thread("factstr-writer", running)?;
    } else {
        platform::spawn(if must_not_block { Executor::Io } else { Executor::Blocking }, running);
    }
    Ok(stopped)
}

impl WriterTask {
    async fn run(self) {
        let mut wait = LockWait::default();
        let ending = loop {
            let work = match self.queue.next().await {
                Ok(work) => work,
                Err(ending) => break ending,
            };
            if let Err(error) = user_code::run("the backend", self.serve(work, &mut wait)).await.flatten() {
                tracing::error!(%error, "the writer goes on");
            }
            platform::share_thread().await;
        };
        if ending == Ending::Closed {
            self.core.closed.store(true, Ordering::Release);
            self.core.backend.close().await;
        }
    }

    async fn serve(&self, work: Work, wait: &mut LockWait) -> Result<()> {
        let core = self.core.clone();
        if !self.must_not_block {
            let rest = try_guarded(&core, work, wait).await;
            serve_under_lock(&core, rest, wait).await;
            return Ok(());
        }
        // Checking and encoding a large group would hold up the sockets of every store.
        let is_small = is_small_group(&work);
        let work = if is_small { try_guarded(&core, work, wait).await } else { work };
        if matches!(&work, Work::Group(rest) if rest.is_empty()) {
            return Ok(());
        }
        let mut moved_wait = *wait;
        let may_block = async move {
            let rest = if is_small { work } else { try_guarded(&core, work, &mut moved_wait).await };
            serve_under_lock(&core, rest, &mut moved_wait).await;
            Ok(moved_wait)
        };
        *wait = platform::run_on(Executor::Blocking, self.core.id.mark(Role::Writer, may_block)).await?;
        Ok(())
    }
}

fn is_small_group(work: &Work) -> bool {
    let Work::Group(group) = work else { return false };
    group.iter().map(|pending| pending.append.bytes).sum::<usize>() <= SMALL_GROUP_BYTES
}

/// Returns the work that is left for a transaction.
async fn try_guarded(core: &Core, work: Work, wait: &mut LockWait) -> Work {
    match work {
        Work::Group(group) => Work::Group(guarded::write(core, group, wait).await),
        job => job,
    }
}

async fn serve_under_lock(core: &Core, work: Work, wait: &mut LockWait) {
    match work {
        Work::Group(group) if group.is_empty() => {}
        Work::Group(group) => group::write(core, group, None, wait).await,
        Work::Job(job) => (job.run)(wait.begin(core, job.called_at).await).await,
    }
}

impl Drop for WriterTask {
    /// If the task could not run, those who wait for it must not wait for ever.
    fn drop(&mut self) {
        self.queue.abandon();
    }
}
