//! A state as a command will leave it, if that command's append is stored.

use super::cached::CachedState;
use crate::store::fate::{Fate, Outcome};

#[derive(Clone)]
pub(crate) struct PendingState {
    /// Its value and version are right. Its place in the log is that of the last stored state before it.
    state: CachedState,
    pub(crate) append: Fate,
    /// The append that has its last event, and that event's number within it. `None` if that event was already stored.
    last_event: Option<(Fate, u64)>,
}

impl PendingState {
    /// `last_event` counts from the start of the append, and is `None` if that has no event for the state. `before` is the
    /// pending state that the command was decided on, if it was on one.
    pub(crate) fn new(
        state: CachedState,
        append: &Fate,
        last_event: Option<u64>,
        before: Option<&Self>,
    ) -> Self {
        let last_event =
            last_event.map(|number| (append.clone(), number)).or_else(|| before?.last_event.clone());
        Self { state, append: append.clone(), last_event }
    }

    /// The state for the next command to decide on.
    pub(crate) fn to_expected(&self) -> CachedState {
        self.state.clone()
    }

    /// The state with its place in the log, if the append is known to be stored.
    pub(crate) fn into_stored(mut self) -> Option<CachedState> {
        let Outcome::Stored { end, .. } = self.append.known()? else { return None };
        if let Some((append, number)) = self.last_event {
            let Outcome::Stored { head_before, .. } = append.known()? else { return None };
            self.state.context_version = Some(head_before + number);
        }
        self.state.cursor = end;
        Some(self.state)
    }
}
