//! Within one process, commands that can change the same state run one after another. Racing would only waste work on
//! conflicts. It is the conditions that keep commands correct, not these queues.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use crate::{
    domain::{
        event::event_type::Shape,
        state::state_type::{StateId, StateKey},
    },
    platform,
};

/// How long a command waits in a queue that does not move before it runs anyway. This avoids a deadlock when the command
/// at the front is never polled, or when its handler is what executes the waiting one.
const LONGEST_STANDSTILL: Duration = Duration::from_secs(5);

/// The queue of each state that commands are waiting for, with the number of commands in it.
#[derive(Default)]
pub(in crate::domain) struct IdQueues(Mutex<HashMap<StateKey, (Arc<Queue>, usize)>>);

#[derive(Default)]
struct Queue {
    front: Arc<tokio::sync::Mutex<()>>,
    /// How many commands have reached the front.
    served: AtomicU64,
}

/// A command's place in the queues of its states. Dropping it, even while waiting, leaves them.
pub(super) struct QueuePlace<'a> {
    queues: &'a IdQueues,
    joined: Vec<StateKey>,
    fronts: Vec<OwnedMutexGuard<()>>,
}

impl IdQueues {
    /// Waits for the front of the queue of each of these states that the `emitted` events could change.
    pub(super) async fn wait(&self, ids: &[StateId], emitted: Shape) -> QueuePlace<'_> {
        let mut keys: Vec<_> =
            ids.iter().filter(|id| emitted.overlaps(id.state_type.events)).map(StateId::key).collect();
        // Every command joins its queues in the same order, so that no two wait for each other.
        keys.sort_unstable();
        keys.dedup();
        let mut place = QueuePlace { queues: self, joined: Vec::new(), fronts: Vec::new() };
        for key in keys {
            let queue = self.join(key.clone());
            place.joined.push(key);
            place.fronts.extend(queue.reach_front().await);
        }
        place
    }

    fn join(&self, key: StateKey) -> Arc<Queue> {
        let mut queues = self.0.lock();
        let (queue, commands) = queues.entry(key).or_default();
        *commands += 1;
        queue.clone()
    }
}

impl Queue {
    /// Returns `None` if the queue has stopped moving.
    async fn reach_front(&self) -> Option<OwnedMutexGuard<()>> {
        let mut waiting = std::pin::pin!(self.front.clone().lock_owned());
        loop {
            let served_before = self.served.load(Ordering::Relaxed);
            if let Some(front) = platform::timeout(LONGEST_STANDSTILL, &mut waiting).await {
                self.served.fetch_add(1, Ordering::Relaxed);
                return Some(front);
            }
            if self.served.load(Ordering::Relaxed) == served_before {
                return None;
            }
        }
    }
}

impl Drop for QueuePlace<'_> {
    fn drop(&mut self) {
        let mut queues = self.queues.0.lock();
        for key in &self.joined {
            if let Some((_, commands)) = queues.get_mut(key) {
                *commands -= 1;
                if *commands == 0 {
                    queues.remove(key);
                }
            }
        }
    }
}
