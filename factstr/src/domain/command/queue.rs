//! Within one process, commands that can change the same state decide one after another. Racing would only waste work on
//! conflicts. It is the conditions that keep commands correct, not these queues.
//!
//! A command need not wait for the commit of the one before it. That one leaves its new state at the front of the queue.

use std::{
    any::TypeId,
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
        state::{
            pending::PendingState,
            state_type::{StateId, StateKey},
        },
    },
    platform,
    store::blame,
};

/// How long a command waits in a queue that does not move before it runs anyway. This avoids a deadlock when the command
/// at the front is never polled, or when its handler is what executes the waiting one.
const LONGEST_STANDSTILL: Duration = Duration::from_secs(5);

/// The queue of each state that commands are waiting for, with the number of commands in it.
#[derive(Default)]
pub(in crate::domain) struct IdQueues(Mutex<HashMap<StateKey, (Arc<Queue>, usize)>>);

/// The state as the last command that was at the front will leave it.
type Front = Option<PendingState>;

#[derive(Default)]
struct Queue {
    front: Arc<tokio::sync::Mutex<Front>>,
    /// How many commands have reached the front.
    served: AtomicU64,
}

/// A command's place in the queues of its states. Dropping it, even while waiting, leaves them.
pub(super) struct QueuePlace<'a> {
    queues: &'a IdQueues,
    /// It is sorted, so that every command goes through its queues in the same order, and no two wait for each other.
    joined: Vec<(StateKey, Arc<Queue>)>,
    /// While the command is at the front, one for each queue. A queue that has stopped moving has `None`.
    fronts: Option<Vec<Option<OwnedMutexGuard<Front>>>>,
}

impl IdQueues {
    /// Joins the queue of each of these states that the `emitted` events could change.
    pub(super) fn join_for_states(&self, ids: &[StateId], emitted: Shape) -> QueuePlace<'_> {
        self.join(ids.iter().filter(|id| emitted.overlaps(id.state_type.events)).map(StateId::key).collect())
    }

    /// Joins the queue of the commands that have this idempotency key.
    pub(super) fn join_for_idempotency_key(&self, key: &str) -> QueuePlace<'_> {
        // No state has this type.
        self.join(vec![(TypeId::of::<Self>(), key.to_owned())])
    }

    fn join(&self, mut keys: Vec<StateKey>) -> QueuePlace<'_> {
        keys.sort_unstable();
        keys.dedup();
        let mut queues = self.0.lock();
        let join = |key: StateKey| {
            let (queue, commands) = queues.entry(key.clone()).or_default();
            *commands += 1;
            (key, queue.clone())
        };
        QueuePlace { queues: self, joined: keys.into_iter().map(join).collect(), fronts: None }
    }
}

impl QueuePlace<'_> {
    /// Waits until the command is at the front of all its queues, unless it is there.
    pub(super) async fn reach_front(&mut self) {
        if self.fronts.is_some() {
            return;
        }
        let mut fronts = Vec::with_capacity(self.joined.len());
        let waiting = async {
            for (_, queue) in &self.joined {
                fronts.push(queue.reach_front().await);
            }
            Ok(())
        };
        // If a subscriber's handler times out here, that counts as waiting for the store, and not as its own failure.
        _ = blame::store_call(waiting).await;
        self.fronts = Some(fronts);
    }

    pub(super) fn is_at_front(&self) -> bool {
        self.fronts.is_some()
    }

    /// Lets the next command decide.
    pub(super) fn leave_front(&mut self) {
        self.fronts = None;
    }

    /// What is at the front of this state's queue, if the command is there.
    pub(super) fn front(&mut self, id: &StateId) -> Option<&mut Front> {
        let wanted = ((id.state_type.type_id)(), id.id.as_str());
        let index =
            self.joined.binary_search_by(|((type_id, id), _)| (*type_id, id.as_str()).cmp(&wanted)).ok()?;
        self.fronts.as_mut()?[index].as_deref_mut()
    }
}

impl Queue {
    /// Returns `None` if the queue has stopped moving.
    async fn reach_front(&self) -> Option<OwnedMutexGuard<Front>> {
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
        for (key, _) in &self.joined {
            if let Some((_, commands)) = queues.get_mut(key) {
                *commands -= 1;
                if *commands == 0 {
                    queues.remove(key);
                }
            }
        }
    }
}
