//! The states that were used most recently, and loading through them.

use hashlink::LruCache;
use parking_lot::Mutex;

use super::catch_up;
use crate::{
    Store,
    domain::{
        snapshot,
        state::{
            cached::CachedState,
            state_type::{StateId, StateKey},
        },
    },
    error::Result,
    store::source::Source,
};

pub(in crate::domain) struct Cache(Mutex<LruCache<StateKey, CachedState>>);

impl Cache {
    pub(in crate::domain) fn new(capacity: usize) -> Self {
        Self(Mutex::new(LruCache::new(capacity)))
    }
}

impl Store {
    /// The states as of one head.
    pub(crate) async fn current_states(&self, ids: &[StateId]) -> Result<Vec<CachedState>> {
        let (mut states, _) = self.last_known_states(ids).await?;
        self.catch_up(self.source(), &mut states).await?;
        Ok(states)
    }

    /// Each state from the cache, or else from its snapshot, or else empty. Also returns whether all were in the cache.
    pub(in crate::domain) async fn last_known_states(
        &self,
        ids: &[StateId],
    ) -> Result<(Vec<CachedState>, bool)> {
        let mut states = Vec::with_capacity(ids.len());
        let mut were_all_cached = true;
        for id in ids {
            let cached = self.domain().cache.0.lock().get(&id.key()).cloned();
            were_all_cached &= cached.is_some();
            states.push(match cached {
                Some(state) => state,
                None => snapshot::restore(self, self.empty_state(id.clone()).await?).await,
            });
        }
        Ok((states, were_all_cached))
    }

    pub(super) async fn empty_state(&self, id: StateId) -> Result<CachedState> {
        self.register_state_type(id.state_type).await?;
        CachedState::empty(id)
    }

    /// Brings the states to one head and caches them. Returns whether any of them changed.
    pub(in crate::domain) async fn catch_up(
        &self,
        source: Source<'_>,
        states: &mut [CachedState],
    ) -> Result<bool> {
        let has_changed = catch_up::catch_up(source, states).await?;
        states.iter_mut().for_each(|state| self.cache_state(state));
        Ok(has_changed)
    }

    /// Puts the state into the cache, and saves a snapshot if one is due. It may replace a newer copy, which only costs
    /// the next load a little reading.
    pub(in crate::domain) fn cache_state(&self, state: &mut CachedState) {
        snapshot::save_if_due(self, state);
        // The user's value is dropped after the lock is free.
        let replaced = self.domain().cache.0.lock().insert(state.id.key(), state.clone());
        drop(replaced);
    }
}
