//! Commands for one id wait in line within a process, where racing would only waste work.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::slot::{Key, Target};
use crate::Store;

/// A line, with the number of commands that are in it.
type Line = (Arc<tokio::sync::Mutex<()>>, usize);

#[derive(Default)]
struct Lines(Mutex<HashMap<Key, Line>>);

/// The front of some lines. Dropping it, even while waiting, leaves them.
pub(super) struct Turn {
    lines: Arc<Lines>,
    joined: Vec<Key>,
    held: Vec<OwnedMutexGuard<()>>,
}

impl Turn {
    pub(super) async fn wait(store: &Store, targets: &[Target]) -> Self {
        let mut keys: Vec<_> = targets.iter().map(Target::key).collect();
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
            turn.held.push(line.lock_owned().await);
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
