//! Waiting for a named subscriber, from any process.

use std::{sync::Arc, time::Duration};

use super::{CHECKPOINTS, Checkpoint};
use crate::{
    Store,
    error::{ErrorKind, Result},
    platform::{self, Instant},
    store::{
        blame,
        paged_read::{self, PagedRead},
    },
    subscription::checkpoint,
};

impl Store {
    /// Waits until the named subscriber, in whichever process, is done up to `sequence_number`. With the last one
    /// of your own commit, that is read-your-writes. Fails with [`ErrorKind::Timeout`].
    pub async fn wait_for_subscriber(
        &self,
        name: &str,
        sequence_number: u64,
        timeout: Duration,
    ) -> Result<()> {
        checkpoint::check_name(name)?;
        let mut moved = self.subscriptions().checkpoint_moved.subscribe();
        let mut skipper = UnreadSkipper::to(sequence_number);
        let mut pause = Duration::from_millis(1);
        let started = Instant::now();
        loop {
            let mut seen = CHECKPOINTS.get::<Checkpoint>(self, name).await?;
            if seen.as_ref().is_some_and(|seen| seen.has_reached(sequence_number)) {
                return Ok(());
            }
            let Some(left) = timeout.checked_sub(started.elapsed()) else {
                self.open_failure_texts(Vec::from_iter(
                    seen.as_mut().and_then(|seen| seen.last_error.as_mut()),
                ))
                .await?;
                let status = seen.map_or("it has never been started".to_owned(), |seen| {
                    let failure = seen.last_error.map(|error| format!(", after this failure: {error}"));
                    format!("it is at {}{}", seen.cursor.sequence_number(), failure.unwrap_or_default())
                });
                return Err(ErrorKind::Timeout.error(format_args!(
                    "{name:?} did not reach {sequence_number} within {timeout:?}; {status}"
                )));
            };
            if let Some(seen) = seen
                && platform::timeout(left, skipper.take(self, name, &seen)).await == Some(true)
            {
                return Ok(());
            }
            platform::timeout(pause.min(left), moved.changed()).await;
            pause = (pause * 2).min(self.poll_interval());
        }
    }
}

/// Moves a checkpoint past events that its subscriber does not read. The owner does that too, but only once in a
/// poll interval, since each move is a write and mostly nobody waits for it.
pub(crate) struct UnreadSkipper {
    goal: u64,
    /// The last event up to the goal that the subscriber reads. There is nothing to do until it has handled that.
    last_read: u64,
}

impl UnreadSkipper {
    pub(crate) fn to(goal: u64) -> Self {
        Self { goal, last_read: 0 }
    }

    /// Returns whether the checkpoint is now at the goal. A failure, as for a role that may only read, just means
    /// waiting for the owner.
    pub(crate) async fn take(&mut self, store: &Store, name: &str, seen: &Checkpoint) -> bool {
        let result = blame::ignoring_failures(self.try_take(store, name, seen)).await;
        result.unwrap_or_else(|error| {
            tracing::debug!(%error, "waiting for the subscriber to move its checkpoint itself");
            self.last_read = u64::MAX;
            false
        })
    }

    async fn try_take(&mut self, store: &Store, name: &str, seen: &Checkpoint) -> Result<bool> {
        // An owner that records no duration would take the move for the loss of its lease.
        let owner_allows = match seen.live_owner() {
            Some(owner) => owner.duration_ms.is_some(),
            None => seen.kind.is_built_from_log(),
        };
        let Some(query) = seen.query.as_ref().filter(|_| owner_allows && seen.has_reached(self.last_read))
        else {
            return Ok(false);
        };
        let unhandled = PagedRead::from(Arc::new(query.matcher()?), seen.cursor).through(self.goal);
        match paged_read::last_match(store.source(), unhandled).await? {
            (_, Some(last)) => self.last_read = last.sequence_number,
            (head, None) if head.sequence_number() >= self.goal => {
                let goal = store.cursor_at(self.goal).await?;
                let expected = (seen.fence, seen.version, seen.query.clone(), seen.cursor);
                return Checkpoint::update(store, name, move |checkpoint| {
                    if (checkpoint.fence, checkpoint.version, checkpoint.query.clone(), checkpoint.cursor)
                        == expected
                    {
                        checkpoint.pass_unread(goal);
                    }
                    Ok(checkpoint.has_reached(goal.sequence_number()))
                })
                .await;
            }
            _ => {}
        }
        Ok(false)
    }
}
