//! Deriving the rows of the index from events.

use std::collections::BTreeSet;

use super::settings::Settings;
use crate::{
    EventRecord,
    backend::IndexRow,
    error::Result,
    log::{
        Index, ParsedEvent, TypeTag,
        keys::{self, PayloadKeys},
    },
};

/// The keys of an event's fields, without a tag yet. Finding them parses the payload, which is best done outside the lock.
pub(super) struct FieldKeys {
    pub(super) sequence_number: u64,
    type_key: i64,
    payload: PayloadKeys,
}

impl FieldKeys {
    pub(super) fn of<'a>(record: &EventRecord, indexes: impl IntoIterator<Item = &'a Index>) -> Result<Self> {
        Ok(Self {
            sequence_number: record.sequence_number,
            type_key: keys::of_type(&record.event_type),
            payload: keys::of_payload(&ParsedEvent::new(record), indexes)?,
        })
    }
}

/// Rows that are being collected, with the tags that their keys have.
#[derive(Default)]
pub(super) struct IndexRows {
    rows: Vec<IndexRow>,
    tags: BTreeSet<TypeTag>,
    has_crowded_events: bool,
}

impl IndexRows {
    /// The rows that a stored event should have, if there are exactly these indexes.
    pub(super) fn of_stored<'a>(
        record: &EventRecord,
        settings: &Settings,
        indexes: impl IntoIterator<Item = &'a Index>,
    ) -> Result<Vec<IndexRow>> {
        let mut rows = Self::default();
        rows.add_event(record, indexes, settings.is_tagged(record.sequence_number))?;
        Ok(rows.into_sorted())
    }

    /// Adds all the rows of an event.
    pub(super) fn add_event<'a>(
        &mut self,
        record: &EventRecord,
        indexes: impl IntoIterator<Item = &'a Index>,
        is_tagged: bool,
    ) -> Result<()> {
        let fields = FieldKeys::of(record, indexes)?;
        self.add_fields(&fields, is_tagged);
        let idempotency_key = record.idempotency_key.as_deref().map(keys::of_idempotency_key);
        self.add_keys(record.sequence_number, [fields.type_key].into_iter().chain(idempotency_key));
        Ok(())
    }

    /// Adds only the rows for fields.
    pub(super) fn add_fields(&mut self, fields: &FieldKeys, is_tagged: bool) {
        let tag =
            (is_tagged && !fields.payload.keys.is_empty()).then(|| TypeTag::of_type_key(fields.type_key));
        self.tags.extend(tag);
        self.has_crowded_events |= fields.payload.is_crowded;
        self.add_keys(
            fields.sequence_number,
            fields.payload.keys.iter().map(|&key| tag.map_or(key, |tag| tag.put_on(key))),
        );
    }

    fn add_keys(&mut self, sequence_number: u64, keys: impl IntoIterator<Item = i64>) {
        self.rows.extend(keys.into_iter().map(|key| IndexRow { key, sequence_number }));
    }

    pub(super) fn append(&mut self, other: Self) {
        self.rows.extend(other.rows);
        self.tags.extend(other.tags);
        self.has_crowded_events |= other.has_crowded_events;
    }

    /// The settings that must be stored with these rows, if the present ones would not lead a query to all of them.
    pub(super) fn changed_settings(&self, present: &Settings) -> Option<Settings> {
        let has_new_tag = present.type_tags.as_ref().is_some_and(|tags| !self.tags.is_subset(&tags.used));
        let has_first_crowded_event = self.has_crowded_events && !present.has_crowded_events;
        (has_new_tag || has_first_crowded_event).then(|| {
            let mut settings = present.clone();
            settings.type_tags.iter_mut().for_each(|tags| tags.used.extend(&self.tags));
            settings.has_crowded_events |= self.has_crowded_events;
            settings
        })
    }

    /// Each row once. In key order, a large commit touches each page of the index once.
    pub(super) fn into_sorted(mut self) -> Vec<IndexRow> {
        self.rows.sort_unstable();
        self.rows.dedup();
        self.rows
    }
}
