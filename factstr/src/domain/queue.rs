//! Commands for one id wait in line within a process, where racing would only waste work. Conditions, not
//! these lines, keep commands correct.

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

use super::{
    event_type::Shape,
    slot::{Key, Target},
};
use crate::{Store, platform};

/// A line that has not moved for this long is left. Its front may be a future that nobody polls, or the very
/// handler that is waiting.
const STUCK: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Line {
    front: Arc<tokio::sync::Mutex<()>>,
    turns: AtomicU64,
}

impl Line {
    async fn reach_front(&self) -> Option<OwnedMutexGuard<()>> {
        let mut waiting = std::pin::pin!(self.front.clone().lock_owned());
        loop {
            let turns = self.turns.load(Ordering::Relaxed);
            if let Some(front) = platform::timeout(STUCK, &mut waiting).await {
                self.turns.fetch_add(1, Ordering::Relaxed);
                return Some(front);
            }
            if self.turns.load(Ordering::Relaxed) == turns {
                return None;
            }
        }
    }
}

/// Each line, with the number of commands that are in it.
#[derive(Default)]
struct Lines(Mutex<HashMap<Key, (Arc<Line>, usize)>>);

/// The front of some lines. Dropping it, even while waiting, leaves them.
pub(super) struct Turn {
    lines: Arc<Lines>,
    joined: Vec<Key>,
    held: Vec<OwnedMutexGuard<()>>,
}

impl Turn {
    /// Waits for those of the targets that events of this shape could change.
    pub(super) async fn wait(store: &Store, targets: &[Target], emits: Shape) -> Self {
        let mut keys: Vec<_> =
            targets.iter().filter(|target| emits.overlaps(target.kind.events)).map(Target::key).collect();
        // One order for everyone, so that no two commands wait for each other.
        keys.sort_unstable();
        keys.dedup();
        let mut turn = Self { lines: store.extension(Lines::default), joined: Vec::new(), held: Vec::new() };
        for key in keys {
            let line = {
                let mut lines = turn.lines.0.lock();
                let (line, waiting) = lines.entry(key.clone()).or_default();
                *waiting += 1;
                line.clone()
            };
            turn.joined.push(key);
            turn.held.extend(line.reach_front().await);
        }
        turn
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut lines = self.lines.0.lock();
        for key in &self.joined {
            if let Some((_, waiting)) = lines.get_mut(key) {
                *waiting -= 1;
                if *waiting == 0 {
                    lines.remove(key);
                }
            }
        }
    }
}
