//! A store's background tasks, and closing it.

use std::{sync::atomic::Ordering, time::Duration};

use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};

use super::reentry::Role;
use crate::{
    Store,
    platform::{self, Executor},
};

/// How long a `close` with a drain timeout goes on after it, to free leases and commit what is waiting.
const CLOSING_GRACE: Duration = Duration::from_secs(2);

pub(super) struct Lifecycle {
    tasks: TaskTracker,
    closing: CancellationToken,
    _close_on_drop: DropGuard,
}

impl Lifecycle {
    pub(super) fn new() -> Self {
        let closing = CancellationToken::new();
        Self { tasks: TaskTracker::new(), _close_on_drop: closing.clone().drop_guard(), closing }
    }
}

impl Store {
    /// Cancelled when closing begins.
    pub(crate) fn closing(&self) -> &CancellationToken {
        &self.layer().lifecycle.closing
    }

    /// Runs background work that `close` waits for, so it must end soon after [`closing`](Self::closing).
    pub(crate) fn spawn(&self, executor: Executor, work: impl Future<Output = ()> + Send + 'static) {
        platform::spawn(executor, self.in_background(work));
    }

    pub(super) fn in_background<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        self.layer().lifecycle.tasks.track_future(self.core().id.mark(Role::Background, work))
    }

    /// Waits for the background tasks, and then for the writer. `drain_timeout` is how long the tasks may take.
    pub(crate) async fn close_within(&self, drain_timeout: Option<Duration>) {
        self.closing().cancel();
        let store = self.clone();
        let finished = platform::run_on(Executor::Io, async move {
            let tasks = &store.layer().lifecycle.tasks;
            tasks.close();
            tasks.wait().await;
            store.layer().writer.close();
            store.layer().writer.stopped().await;
            Ok(())
        });
        if self.core().id.current_role().is_some() {
            return;
        }
        let Some(drain_timeout) = drain_timeout else {
            _ = finished.await;
            return;
        };
        if platform::timeout(drain_timeout.saturating_add(CLOSING_GRACE), finished).await.is_none() {
            tracing::warn!("the store has not closed in time; it goes on closing in the background");
            self.core().closed.store(true, Ordering::Release);
            self.layer().writer.close();
        }
    }
}
