//! Whether the commit that has a command's idempotency key is really that command's.
//!
//! A command's fields are not stored, and need not be comparable. Its ids are known, though, and so are those of the
//! stored events.

use std::collections::BTreeSet;

use super::{
    Command, CommandError, CommandOptions,
    command::Selection,
    slot::{Slot, Target},
};
use crate::{
    AsOf, EventRecord, Store, Timestamp, Uuid,
    error::{Error, ErrorKind, Result},
    log::KeyIndex,
};

impl Selection {
    /// The places of the records in `commit` that this command could have written; none if the commit is another's.
    pub(crate) async fn own_records<C: Command>(
        &self,
        store: &Store,
        command: &C,
        options: &CommandOptions,
        commit: &[EventRecord],
    ) -> Result<Vec<usize>> {
        let emitted: Vec<usize> = (0..commit.len()).filter(|&at| C::EMITS.includes(&commit[at])).collect();
        if emitted.is_empty() {
            return Ok(emitted);
        }
        let mut index = KeyIndex::default();
        let mut explained = BTreeSet::new();
        let mut untouched = Vec::new();
        for target in self.targets.iter().filter(|target| C::EMITS.overlaps(target.kind.events)) {
            let slot = Slot::empty(target.clone())?;
            let matches = index.matches(commit, &slot.matcher)?;
            // An aggregate comes first, and its command writes for no other id.
            if self.owned {
                return Ok(matches.into_iter().filter(|at| emitted.binary_search(at).is_ok()).collect());
            }
            if matches.is_empty() {
                untouched.push(slot);
            }
            explained.extend(matches.into_iter().map(|at| ((target.kind.type_id)(), at)));
        }
        let mut kinds: Vec<_> = untouched.iter().map(|slot| slot.target.kind).collect();
        kinds.dedup_by_key(|kind| (kind.type_id)());
        let has_other_id = kinds.iter().any(|kind| {
            let is_other = |&at: &usize| {
                kind.events.includes(&commit[at]) && !explained.contains(&((kind.type_id)(), at))
            };
            emitted.iter().any(is_other)
        });
        // The commit lacks an id that the command names, and has one of that kind which the command does not name.
        // A command that reads one id and writes another leaves the same traces, so only its handler can tell.
        if has_other_id {
            let decided = self.decide_before(store, command, options, commit).await?;
            if decided.is_empty() || touches_any(&untouched, &decided)? {
                return Ok(Vec::new());
            }
        }
        Ok(emitted)
    }

    /// The events that the command would write on its states as they were before the commit; none if it is rejected.
    pub(crate) async fn decide_before<C: Command>(
        &self,
        store: &Store,
        command: &C,
        options: &CommandOptions,
        commit: &[EventRecord],
    ) -> Result<Vec<EventRecord>> {
        let moment = AsOf::SequenceNumber(commit[0].sequence_number - 1);
        let mut states = Vec::new();
        for target in &self.targets {
            states.push(store.slot_as_of(target.clone(), moment).await?);
        }
        let options = CommandOptions::new().metadata(options.metadata.clone());
        let events = match self.decide(store, command, &states, &options).await {
            Ok(events) => events,
            Err(CommandError::Store(error)) => return Err(error),
            Err(_) => Vec::new(),
        };
        let stamp = |event: crate::NewEvent| Ok(event.into_record(0, Uuid::nil, Timestamp::default())?.0);
        events.into_iter().map(stamp).collect()
    }

    /// The states that the command names by an id, each with the number of the handler's parameter that takes it.
    pub(crate) fn states_with_ids(&self) -> impl Iterator<Item = (usize, &Target)> {
        let numbered = self.parameters.iter().enumerate().flat_map(|(parameter, range)| {
            self.targets[range.clone()].iter().map(move |target| (parameter, target))
        });
        numbered.filter(|(_, target)| target.kind.id.is_some())
    }
}

/// Whether one of the records is an event of one of the states.
pub(super) fn touches_any<'a>(
    slots: impl IntoIterator<Item = &'a Slot>,
    records: &[EventRecord],
) -> Result<bool> {
    let mut index = KeyIndex::default();
    for slot in slots {
        if !index.matches(records, &slot.matcher)?.is_empty() {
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
