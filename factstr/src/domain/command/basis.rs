//! The states that one attempt of a command is decided on.

use std::collections::HashMap;

use futures_util::FutureExt;

use super::{needed::NeededStates, queue::QueuePlace};
use crate::{
    Command, Store,
    domain::{
        snapshot,
        state::{cached::CachedState, pending::PendingState, state_type::StateId},
    },
    error::Result,
    store::{Condition, blame, fate::Fate, source::Source},
};

#[derive(Clone)]
pub(super) struct Basis {
    pub(super) states: Vec<CachedState>,
    /// For each state, where it comes from if that is a command whose append is not stored yet.
    pending: Vec<Option<PendingState>>,
    /// No read for this attempt has confirmed all the states.
    pub(super) may_be_stale: bool,
    /// The attempt has begun with such a read, so a conflict means that another writer has come since.
    pub(super) was_read: bool,
}

impl Basis {
    /// Takes each state from the command ahead in its queue, or else from the `previous` attempt, the cache or a snapshot.
    /// It reads no events. Also returns whether some state is too uncertain to decide on without a read.
    pub(super) async fn gather(
        store: &Store,
        ids: &[StateId],
        place: &mut QueuePlace<'_>,
        previous: Option<Self>,
    ) -> Result<(Self, bool)> {
        let mut basis = Self { states: Vec::new(), pending: Vec::new(), may_be_stale: true, was_read: false };
        let mut needs_read = false;
        for (index, id) in ids.iter().enumerate() {
            let pending = place.front(id).and_then(|front| still_pending(store, front));
            basis.states.push(
                match (&pending, previous.as_ref().and_then(|previous| previous.stored(index))) {
                    (Some(pending), _) => snapshot::count_as_saved(pending.to_expected()),
                    (None, Some(state)) => state.clone(),
                    (None, None) => {
                        let (state, is_cached) = store.last_known_state(id).await?;
                        needs_read |= !can_go_unread(&state, is_cached);
                        state
                    }
                },
            );
            basis.pending.push(pending);
        }
        // The states of later rounds are probably needed again.
        for state in previous.iter().flat_map(|previous| {
            (ids.len()..previous.states.len()).filter_map(|index| previous.stored(index))
        }) {
            basis.push(state.clone(), None);
        }
        Ok((basis, needs_read || previous.is_some()))
    }

    fn push(&mut self, state: CachedState, pending: Option<PendingState>) {
        self.states.push(state);
        self.pending.push(pending);
    }

    /// Replaces the states after those of the `first` round with the ones that follow from them. Returns all that are needed.
    ///
    /// The command is not in the queues of these states, since it could only join them in an order that may deadlock.
    pub(super) async fn add_later_rounds(
        &mut self,
        store: &Store,
        command: &impl Command,
        first: &NeededStates,
    ) -> Result<NeededStates> {
        let held = self.clone();
        self.states.truncate(first.ids.len());
        self.pending.truncate(first.ids.len());
        let indexes: HashMap<_, _> = held.states.iter().map(|state| state.id.key()).zip(0..).collect();
        let mut needed = first.next_round(command, &self.states)?;
        loop {
            let mut unread = Vec::new();
            for id in &needed.ids[self.states.len()..] {
                if let Some(&index) = indexes.get(&id.key()) {
                    self.push(held.states[index].clone(), held.pending[index].clone());
                    continue;
                }
                let (state, is_cached) = store.last_known_state(id).await?;
                unread.extend(
                    (self.was_read || !can_go_unread(&state, is_cached)).then_some(self.states.len()),
                );
                self.push(state, None);
                // Even after a read of its own, it is as of another moment than the others.
                self.may_be_stale = true;
            }
            self.catch_up_some(store, store.source(), unread).await?;
            if !needed.is_partial {
                return Ok(needed);
            }
            needed = needed.next_round(command, &self.states)?;
        }
    }

    fn stored(&self, index: usize) -> Option<&CachedState> {
        self.pending[index].is_none().then(|| &self.states[index])
    }

    /// The appends that must be stored for the pending states to come about.
    pub(super) fn appends_ahead(&self) -> Vec<Fate> {
        self.pending.iter().flatten().map(|pending| pending.append.clone()).collect()
    }

    /// Waits for those appends, and returns whether all were stored. A state that has not come about is replaced by an
    /// older one.
    pub(super) async fn wait_for_appends_ahead(&mut self, store: &Store) -> Result<bool> {
        let mut were_all_stored = true;
        for (state, pending) in self.states.iter_mut().zip(&mut self.pending) {
            let Some(pending) = pending.take() else { continue };
            blame::store_call(pending.append.wait().map(Ok)).await?;
            let stored = pending.into_stored();
            were_all_stored &= stored.is_some();
            *state = match stored {
                Some(stored) => stored,
                None => store.last_known_state(&state.id).await?.0,
            };
        }
        Ok(were_all_stored)
    }

    /// Reads the new events of the states that are not pending. Returns whether any of them changed.
    pub(super) async fn catch_up(&mut self, store: &Store, source: Source<'_>) -> Result<bool> {
        if self.pending.iter().all(Option::is_none) {
            self.may_be_stale = false;
            self.was_read = true;
            return store.catch_up(source, &mut self.states).await;
        }
        let indexes = (0..self.states.len()).filter(|&index| self.stored(index).is_some()).collect();
        self.catch_up_some(store, source, indexes).await
    }

    async fn catch_up_some(
        &mut self,
        store: &Store,
        source: Source<'_>,
        indexes: Vec<usize>,
    ) -> Result<bool> {
        let mut states: Vec<_> = indexes.iter().map(|&index| self.states[index].clone()).collect();
        let has_changed = !states.is_empty() && store.catch_up(source, &mut states).await?;
        for (index, state) in indexes.into_iter().zip(states) {
            self.states[index] = state;
        }
        Ok(has_changed)
    }

    /// The conditions that none of the states has changed.
    pub(super) fn conditions(&self) -> Vec<Condition> {
        let condition = |(state, pending): (&CachedState, &Option<PendingState>)| match pending {
            Some(pending) => Condition {
                subjects: state.subjects.clone(),
                ..Condition::following(state.matcher.clone(), pending.append.clone())
            },
            None => state.condition(),
        };
        self.states.iter().zip(&self.pending).map(condition).collect()
    }

    /// The states as `append` will leave them. `folded` has its events folded in, and context versions that count from its
    /// start, or are `None` for the states that it leaves unchanged.
    pub(super) fn states_after(&self, append: &Fate, folded: Vec<CachedState>) -> Vec<PendingState> {
        let before = self.states.iter().zip(&self.pending);
        let after = |(mut state, (before, pending)): (CachedState, (&CachedState, &Option<PendingState>))| {
            let last_event = std::mem::replace(&mut state.context_version, before.context_version);
            PendingState::new(state, append, last_event, pending.as_ref())
        };
        folded.into_iter().zip(before).map(after).collect()
    }
}

/// The state at the front of a queue, if its append is still on its way. Otherwise this clears the front.
fn still_pending(store: &Store, front: &mut Option<PendingState>) -> Option<PendingState> {
    let answered = front.take_if(|pending| pending.append.known().is_some());
    // The command that left it may not have cached it yet.
    if let Some(stored) = answered.and_then(PendingState::into_stored) {
        store.cache_unless_older(snapshot::count_as_saved(stored));
    }
    front.clone()
}

/// Whether a handler may get the state without a read. Only a read tells whether its personal data has been erased.
fn can_go_unread(state: &CachedState, is_cached: bool) -> bool {
    is_cached && state.subjects.is_none()
}
