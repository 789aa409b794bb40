//! The appends of a group that have passed so far, against which the later ones are checked.

use super::pending::PendingAppend;
use crate::{
    EventRecord,
    error::Result,
    log::{KeyIndex, Matcher},
    store::{fate::Fate, index_rows::IndexRows, settings::Settings},
};

pub(super) struct AcceptedAppends<'a> {
    settings: &'a Settings,
    /// The sequence number that the group follows.
    head_before: u64,
    records: Vec<EventRecord>,
    rows: IndexRows,
    index: KeyIndex,
    /// Each append that another may follow, with the sequence number of its last record.
    ends: Vec<(Fate, u64)>,
}

impl<'a> AcceptedAppends<'a> {
    pub(super) fn new(settings: &'a Settings, head_before: u64) -> Self {
        Self {
            settings,
            head_before,
            records: Vec::new(),
            rows: IndexRows::default(),
            index: KeyIndex::default(),
            ends: Vec::new(),
        }
    }

    /// The last sequence number that has been given out.
    pub(super) fn head(&self) -> u64 {
        self.head_before + self.records.len() as u64
    }

    /// Adds the whole append, or after an error nothing. `records` are its own, as they are to be stored.
    pub(super) fn push(&mut self, pending: &PendingAppend, records: Vec<EventRecord>) -> Result<()> {
        let mut rows = IndexRows::default();
        for record in &records {
            rows.add_event(record, self.settings.indexes.keys(), self.settings.type_tags.is_some())?;
        }
        self.rows.append(rows);
        self.records.extend(records);
        if !pending.is_personal {
            self.ends.push((pending.fate.clone(), self.head()));
        }
        Ok(())
    }

    pub(super) fn last_match(&mut self, matcher: &Matcher) -> Result<Option<EventRecord>> {
        Ok(self.index.last_match(&self.records, matcher)?.cloned())
    }

    /// Whether the `earlier` append is among these, and no match comes after it.
    pub(super) fn ends_with(&mut self, earlier: &Fate, matcher: &Matcher) -> Result<bool> {
        let Some(&(_, end)) = self.ends.iter().rfind(|(fate, _)| fate.is_same(earlier)) else {
            return Ok(false);
        };
        let is_last = end == self.head();
        Ok(is_last || self.last_match(matcher)?.is_none_or(|last| last.sequence_number <= end))
    }

    pub(super) fn into_parts(self) -> (Vec<EventRecord>, IndexRows) {
        (self.records, self.rows)
    }
}
