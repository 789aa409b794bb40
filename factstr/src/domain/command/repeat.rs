//! Whether the commit that has a command's idempotency key is really that command's.
//!
//! A command's fields are not stored, and need not be comparable. Its ids are known, though, and so are those of the
//! stored events.

use std::collections::BTreeSet;

use super::{execute::Execution, needed::NeededStates};
use crate::{
    AsOf, Command, CommandError, CommandOptions, EventRecord, NewEvent, Payload,
    domain::state::cached::CachedState,
    error::{Error, ErrorKind, Result},
    log::KeyIndex,
};

impl<C: Command> Execution<'_, C> {
    /// The indexes of the records in `commit` that this command could have written; none if the commit is another's.
    pub(crate) async fn own_records(&self, commit: &[EventRecord]) -> Result<Vec<usize>> {
        let emitted: Vec<usize> =
            (0..commit.len()).filter(|&index| C::EMITS.includes(&commit[index])).collect();
        if emitted.is_empty() {
            return Ok(emitted);
        }
        let all_needed;
        let mut needed = self.needed;
        if needed.is_partial && needed.aggregate().is_none() {
            all_needed = self.states_before(commit).await?.0;
            needed = all_needed.as_ref().unwrap_or(needed);
        }
        let mut key_index = KeyIndex::default();
        // Each record that belongs to one of the command's states, with the type of that state.
        let mut explained = BTreeSet::new();
        let mut unchanged_states = Vec::new();
        for id in needed.ids.iter().filter(|id| C::EMITS.overlaps(id.state_type.events)) {
            let state = CachedState::empty(id.clone())?;
            let matches = key_index.matches(commit, &state.matcher)?;
            // An aggregate comes first, and its command writes for no other id.
            if self.needed.aggregate().is_some() {
                return Ok(matches
                    .into_iter()
                    .filter(|index| emitted.binary_search(index).is_ok())
                    .collect());
            }
            if matches.is_empty() {
                unchanged_states.push(state);
            }
            explained.extend(matches.into_iter().map(|index| ((id.state_type.type_id)(), index)));
        }
        let mut state_types: Vec<_> = unchanged_states.iter().map(|state| state.id.state_type).collect();
        state_types.dedup_by_key(|state_type| (state_type.type_id)());
        let has_other_id = state_types.iter().any(|state_type| {
            let is_other = |&index: &usize| {
                state_type.events.includes(&commit[index])
                    && !explained.contains(&((state_type.type_id)(), index))
            };
            emitted.iter().any(is_other)
        });
        // The commit lacks an id that the command names, and has one of that kind which the command does not name.
        // A command that reads one id and writes another leaves the same traces, so only its handler can tell.
        // The same goes for a command that has found no id for a state, if the commit has none of its other states.
        if has_other_id || needed.first_absent.is_some() && explained.is_empty() {
            let decided = self.decide_before(commit).await?;
            if decided.is_empty() || touches_any(&unchanged_states, &decided)? {
                return Ok(Vec::new());
            }
        }
        Ok(emitted)
    }

    /// The events that the command would have written in place of the commit: at its time, and on the states as they were
    /// before it. There are none if the command is rejected.
    pub(crate) async fn decide_before(&self, commit: &[EventRecord]) -> Result<Vec<EventRecord>> {
        let (all_needed, states) = self.states_before(commit).await?;
        let options = CommandOptions::new().metadata(self.options.metadata.clone());
        let execution =
            Execution { options: &options, needed: all_needed.as_ref().unwrap_or(self.needed), ..*self };
        let events = match execution.decide(&states, commit[0].occurred_at).await {
            Ok(events) => events,
            Err(CommandError::Store(error)) => return Err(error),
            Err(_) => Vec::new(),
        };
        events.iter().map(NewEvent::to_unstored_record).collect()
    }

    /// The parts of the ids that would have come from other states in place of the commit.
    pub(crate) async fn later_id_parts(&self, commit: &[EventRecord]) -> Result<Vec<Payload>> {
        if !self.needed.is_partial {
            return Ok(Vec::new());
        }
        let (_, states) = self.states_before(commit).await?;
        let parts =
            states[self.needed.ids.len()..].iter().map(|state| state.id.state_type.id_parts(&state.id.id));
        Ok(parts.collect::<Result<Vec<_>>>()?.concat())
    }

    /// The command's states as they were before the commit. If they take several rounds, it also gives the last of those.
    async fn states_before(
        &self,
        commit: &[EventRecord],
    ) -> Result<(Option<NeededStates>, Vec<CachedState>)> {
        let moment = AsOf::SequenceNumber(commit[0].sequence_number - 1);
        let mut later_round = None;
        let mut states = Vec::new();
        loop {
            let needed = later_round.as_ref().unwrap_or(self.needed);
            for id in &needed.ids[states.len()..] {
                states.push(self.store.state_as_of(id.clone(), moment).await?);
            }
            if !needed.is_partial {
                return Ok((later_round, states));
            }
            later_round = Some(needed.next_round(self.command, &states)?);
        }
    }
}

/// Whether one of the records is an event of one of the states.
pub(crate) fn touches_any<'a>(
    states: impl IntoIterator<Item = &'a CachedState>,
    records: &[EventRecord],
) -> Result<bool> {
    let mut key_index = KeyIndex::default();
    for state in states {
        if !key_index.matches(records, &state.matcher)?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The error for a key whose commit is not the caller's.
pub(crate) fn mismatch(options: &CommandOptions, commit: &[EventRecord]) -> Error {
    let key = options.idempotency_keys.first().map_or("", String::as_str);
    let first = commit.first().map(EventRecord::label).unwrap_or_default();
    ErrorKind::IdempotencyMismatch.error(format_args!(
        "the idempotency key {key:?} belongs to another kind of command or to another id, and committed {first}"
    ))
}
