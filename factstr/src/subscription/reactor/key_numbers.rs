//! The numbers in the idempotency keys of one type of command, for one event.
//!
//! A command's number is normally its place among the handler's commands of that type. One that writes nothing leaves
//! its number unused, but a used number is never more than [`WINDOW`] above the one before it. So a search that moves
//! a window along finds every commit. Each append also watches the free numbers around the highest used one, and so
//! fails to commit if another process is handling the same event and has got there first.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore, SemaphorePermit};

use super::comparison::EarlierCommit;
use crate::{
    Store,
    error::{Result, closed},
};

const WINDOW: u32 = 32;

pub(super) struct KeyNumbers {
    /// The key without its number.
    prefix: String,
    /// No more commands run at once than the window has numbers.
    running: Semaphore,
    first_search: OnceCell<()>,
    state: Mutex<Numbers>,
}

#[derive(Default)]
struct Numbers {
    places_given: u32,
    /// The numbers that are known to have a commit.
    used: BTreeSet<u32>,
    /// The numbers of this delivery's commands: running, committed, or recognised as an earlier commit.
    claimed: BTreeSet<u32>,
    earlier: BTreeMap<u32, Arc<EarlierCommit>>,
}

impl Numbers {
    fn highest_used(&self) -> u32 {
        self.used.last().copied().unwrap_or(0)
    }

    fn is_free(&self, number: u32) -> bool {
        !self.used.contains(&number) && !self.claimed.contains(&number)
    }

    /// The free numbers that another delivery could use next.
    fn watched(&self) -> Vec<u32> {
        let highest = self.highest_used();
        let window = highest.saturating_sub(WINDOW) + 1..=highest.saturating_add(WINDOW);
        window.filter(|&number| self.is_free(number)).collect()
    }
}

impl KeyNumbers {
    pub(super) fn new(prefix: String) -> Self {
        Self {
            prefix,
            running: Semaphore::new(WINDOW as usize),
            first_search: OnceCell::new(),
            state: Mutex::default(),
        }
    }

    /// Counts a command, and gives its place from 1.
    pub(super) fn next_place(&self) -> u32 {
        let mut state = self.state.lock();
        state.places_given += 1;
        state.places_given
    }

    /// Waits until a command may run. By then the commits of earlier deliveries are known.
    pub(super) async fn admit(&self, store: &Store) -> Result<SemaphorePermit<'_>> {
        let permit = self.running.acquire().await.map_err(|_| closed())?;
        self.first_search.get_or_try_init(|| self.look_up(store, self.watched_keys())).await?;
        Ok(permit)
    }

    /// Reads the commits that have these keys, and those that follow them.
    pub(super) async fn look_up(&self, store: &Store, mut keys: Vec<String>) -> Result<()> {
        loop {
            let commits = store.find_commits(keys).await?;
            if commits.is_empty() {
                return Ok(());
            }
            for records in commits {
                let key = records[0].idempotency_key.as_deref().unwrap_or_default();
                let number = key.strip_prefix(&self.prefix).and_then(|rest| rest.parse().ok()).unwrap_or(0);
                let mut state = self.state.lock();
                state.used.insert(number);
                state.earlier.insert(number, EarlierCommit::new(number, records));
            }
            keys = self.watched_keys();
        }
    }

    /// How many commits of other deliveries are known. It only grows.
    pub(super) fn known_commits(&self) -> usize {
        self.state.lock().earlier.len()
    }

    /// The earlier commits that no command of this delivery has claimed. The one at `place` comes first.
    pub(super) fn unclaimed(&self, place: u32) -> Vec<Arc<EarlierCommit>> {
        let state = self.state.lock();
        let unclaimed = state.earlier.values().filter(|commit| !state.claimed.contains(&commit.number));
        let mut commits: Vec<_> = unclaimed.cloned().collect();
        commits.sort_by_key(|commit| commit.number != place);
        commits
    }

    /// Returns false if another command has claimed the number first.
    pub(super) fn claim(&self, number: u32) -> bool {
        self.state.lock().claimed.insert(number)
    }

    /// Claims a free number. Returns it with its key, followed by the keys that must not exist when that is stored.
    ///
    /// Returns `None` if there are more [known commits](Self::known_commits) than the command has been compared with.
    pub(super) fn reserve(&self, place: u32, compared: usize) -> Option<(u32, Vec<String>)> {
        let mut state = self.state.lock();
        if state.earlier.len() > compared {
            return None;
        }
        let mut others = state.watched();
        let number = match others.contains(&place) {
            true => place,
            false => (state.highest_used() + 1..).find(|&number| state.is_free(number)).unwrap_or(place),
        };
        state.claimed.insert(number);
        // Format 1 also allows a key at the command's place, however far that is from the others.
        others.push(place);
        others.retain(|&other| state.is_free(other));
        Some((number, [number].into_iter().chain(others).map(|number| self.key(number)).collect()))
    }

    pub(super) fn mark_used(&self, number: u32) {
        self.state.lock().used.insert(number);
    }

    /// Gives back the number of a command that has not committed.
    pub(super) fn release(&self, number: u32) {
        self.state.lock().claimed.remove(&number);
    }

    fn watched_keys(&self) -> Vec<String> {
        self.state.lock().watched().into_iter().map(|number| self.key(number)).collect()
    }

    fn key(&self, number: u32) -> String {
        format!("{}{number}", self.prefix)
    }
}
