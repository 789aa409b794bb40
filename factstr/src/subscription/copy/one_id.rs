//! Folding the new events of one id into its row.

use std::sync::Arc;

use super::{
    Folded, StateCopy,
    personal::{UnsealedRow, WholeState},
    row::Row,
};
use crate::{
    EventRecord, Payload,
    domain::{
        personal::track_fold,
        state::state_type::{AnyId, AnyState},
    },
    error::Error,
    log::EventView,
    store::{personal::opening::Opened, user_code},
};

/// The events of a batch that belong to one id, as they are stored.
pub(super) struct IdEvents<'a> {
    pub(super) id_key: String,
    pub(super) id: Payload,
    pub(super) records: Vec<&'a EventRecord>,
}

impl IdEvents<'_> {
    pub(super) fn events(&self) -> impl Iterator<Item = EventView<'_>> {
        self.records.iter().copied().map(EventView::from)
    }
}

/// The two forms in which events with personal data are folded.
pub(super) struct EventForms {
    pub(super) opened: Opened,
    pub(super) erased: Opened,
}

/// Why an id's events could not be folded.
pub(super) enum Failure<'a> {
    /// Its stored state cannot be read, so it must be made again from the log.
    Damaged,
    /// It has a dead letter in place of a state. This is its last event.
    GivenUp(&'a EventRecord),
    At(&'a EventRecord, Error),
}

impl StateCopy {
    /// The id's row after its events; `None` if they do not change it. `whole` is what the `old` row has sealed.
    pub(super) fn fold<'a>(
        &self,
        group: &IdEvents<'a>,
        old: Option<&Row>,
        whole: Option<WholeState>,
        forms: &EventForms,
    ) -> Result<Option<UnsealedRow>, Failure<'a>> {
        let state_type = self.states.state_type;
        let known_through = old.map_or(0, |old| old.through);
        let records =
            &group.records[group.records.partition_point(|record| record.sequence_number <= known_through)..];
        let Some(&last) = records.last() else { return Ok(None) };
        let through = last.sequence_number;
        if old.is_some_and(|old| old.letter.is_some()) {
            return Err(Failure::GivenUp(last));
        }
        let at_first = |error| Failure::At(records[0], error);
        let typed_id =
            user_code::call("deserialising an id", || (self.states.find_id)(&group.id)).map_err(at_first)?;
        let Some(typed_id) = typed_id else {
            tracing::warn!(
                name = self.name(),
                event = through,
                "no state has this event's id; see `Store::audit`"
            );
            return Ok(None);
        };
        let in_clear = || -> Result<Arc<dyn AnyState>, Failure<'a>> {
            match old {
                Some(old) => self.decode(old).map_err(|_| Failure::Damaged),
                None => user_code::call("a state's `Default`", state_type.empty).map_err(at_first),
            }
        };
        let applied = if state_type.is_last_event_only { &records[records.len() - 1..] } else { records };
        let start = whole.map_or_else(|| in_clear().map(WholeState::plain), Ok)?;
        let whole = self.fold_records(start, &*typed_id, applied, &forms.opened)?;
        let erased = match whole.subjects {
            Some(_) => {
                self.fold_records(WholeState::plain(in_clear()?), &*typed_id, applied, &forms.erased)?.value
            }
            None => whole.value.clone(),
        };
        let version = old.map_or(0, |old| old.version) + records.len() as u64;
        let folded = Folded { id: &group.id, typed_id: &*typed_id, value: &*erased, version, through };
        let row = self
            .row(&folded)
            .and_then(|row| self.with_whole_state(row.with_failures_of(old), &folded, &whole));
        row.map(Some).map_err(|error| Failure::At(last, error))
    }

    fn fold_records<'a>(
        &self,
        mut state: WholeState,
        id: &AnyId,
        records: &[&'a EventRecord],
        opened: &Opened,
    ) -> Result<WholeState, Failure<'a>> {
        let state_type = self.states.state_type;
        for &record in records {
            let event = record.into();
            let fold = || {
                state_type.check_allowed(event)?;
                state_type.apply(&mut state.value, event, |value| {
                    value.fold_record(Some(id), &opened.record(record))
                })
            };
            track_fold(state_type, &mut state.subjects, event, opened, fold)
                .map_err(|error| Failure::At(record, error))?;
        }
        Ok(state)
    }
}
