//! Deriving the rows of the index from events.

use std::collections::BTreeSet;

use super::settings::Settings;
use crate::{
    EventRecord,
    backend::IndexRow,
    error::Result,
    log::{ParsedEvent, TypeTag, keys},
};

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
        self.add_fields(record, fields, is_tagged)?;
        self.add_keys(record, keys::of_envelope(&ParsedEvent::new(record)));
        Ok(())
    }

    /// Adds only the rows for these fields.
    pub(super) fn add_fields<'a>(
        &mut self,
        record: &EventRecord,
        fields: impl IntoIterator<Item = &'a str>,
        is_tagged: bool,
    ) -> Result<()> {
        let mut keys = keys::of_fields(&ParsedEvent::new(record), fields)?;
        if is_tagged && !keys.is_empty() {
            let tag = TypeTag::of(&record.event_type);
            keys.iter_mut().for_each(|key| *key = tag.put_on(*key));
            self.tags.insert(tag);
        }
        self.add_keys(record, keys);
        Ok(())
    }

    fn add_keys(&mut self, record: &EventRecord, keys: impl IntoIterator<Item = i64>) {
        let sequence_number = record.sequence_number;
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
