//! Deriving the rows of the index from events.

use std::collections::BTreeSet;

use super::settings::Settings;
use crate::{
    EventRecord,
    backend::IndexRow,
    error::Result,
    log::{ParsedEvent, TypeTag, keys},
};

/// The keys of an event's fields, without a tag yet. Finding them parses the payload, which is best done outside the lock.
pub(super) struct FieldKeys {
    pub(super) sequence_number: u64,
    type_key: i64,
    keys: Vec<i64>,
}

impl FieldKeys {
    pub(super) fn of<'a>(record: &EventRecord, fields: impl IntoIterator<Item = &'a str>) -> Result<Self> {
        Ok(Self {
            sequence_number: record.sequence_number,
            type_key: keys::of_type(&record.event_type),
            keys: keys::of_fields(&ParsedEvent::new(record), fields)?,
        })
    }
}

/// Rows that are being collected, with the tags that their keys have.
#[derive(Default)]
pub(super) struct IndexRows {
    rows: Vec<IndexRow>,
    tags: BTreeSet<TypeTag>,
}

impl IndexRows {
    /// The rows that a stored event should have, if exactly these fields are indexed.
    pub(super) fn of_stored<'a>(
        record: &EventRecord,
        settings: &Settings,
        fields: impl IntoIterator<Item = &'a str>,
    ) -> Result<Vec<IndexRow>> {
        let mut rows = Self::default();
        rows.add_event(record, fields, settings.is_tagged(record.sequence_number))?;
        Ok(rows.into_sorted())
    }

    /// Adds all the rows of an event.
    pub(super) fn add_event<'a>(
        &mut self,
        record: &EventRecord,
        fields: impl IntoIterator<Item = &'a str>,
        is_tagged: bool,
    ) -> Result<()> {
        let fields = FieldKeys::of(record, fields)?;
        self.add_fields(&fields, is_tagged);
        let idempotency_key = record.idempotency_key.as_deref().map(keys::of_idempotency_key);
        self.add_keys(record.sequence_number, [fields.type_key].into_iter().chain(idempotency_key));
        Ok(())
    }

    /// Adds only the rows for fields.
    pub(super) fn add_fields(&mut self, fields: &FieldKeys, is_tagged: bool) {
        let tag = (is_tagged && !fields.keys.is_empty()).then(|| TypeTag::of_type_key(fields.type_key));
        self.tags.extend(tag);
        self.add_keys(
            fields.sequence_number,
            fields.keys.iter().map(|&key| tag.map_or(key, |tag| tag.put_on(key))),
        );
    }

    fn add_keys(&mut self, sequence_number: u64, keys: impl IntoIterator<Item = i64>) {
        self.rows.extend(keys.into_iter().map(|key| IndexRow { key, sequence_number }));
    }

    pub(super) fn append(&mut self, other: Self) {
        self.rows.extend(other.rows);
        self.tags.extend(other.tags);
    }

    /// The settings that must be stored with these rows, if they have a tag that the present ones do not list.
    pub(super) fn changed_settings(&self, present: &Settings) -> Option<Settings> {
        let tags = present.type_tags.as_ref().filter(|tags| !self.tags.is_subset(&tags.used))?;
        let mut tags = tags.clone();
        tags.used.extend(&self.tags);
        Some(Settings { type_tags: Some(tags), ..present.clone() })
    }

    /// Each row once. In key order, a large commit touches each page of the index once.
    pub(super) fn into_sorted(mut self) -> Vec<IndexRow> {
        self.rows.sort_unstable();
        self.rows.dedup();
        self.rows
    }
}
