//! The appends of a group that have passed so far, against which the later ones are checked.

use crate::{
    EventRecord,
    backend::IndexRow,
    error::Result,
    log::{KeyIndex, Matcher},
    store::{PreparedAppend, settings::Settings},
};

pub(super) struct AcceptedAppends<'a> {
    settings: &'a Settings,
    /// The sequence number that the group follows.
    head_before: u64,
    records: Vec<EventRecord>,
    rows: Vec<IndexRow>,
    index: KeyIndex,
}

impl<'a> AcceptedAppends<'a> {
    pub(super) fn new(settings: &'a Settings, head_before: u64) -> Self {
        Self { settings, head_before, records: Vec::new(), rows: Vec::new(), index: KeyIndex::default() }
    }

    /// The last sequence number that has been given out.
    pub(super) fn head(&self) -> u64 {
        self.head_before + self.records.len() as u64
    }

    /// Adds the whole append, or after an error nothing.
    pub(super) fn push(&mut self, append: &PreparedAppend) -> Result<()> {
        let records = append.numbered_after(self.head());
        let rows =
            records.iter().map(|record| self.settings.index_rows(record)).collect::<Result<Vec<_>>>()?;
        self.rows.extend(rows.into_iter().flatten());
        self.records.extend(records);
        Ok(())
    }

    pub(super) fn last_match(&mut self, matcher: &Matcher) -> Result<Option<EventRecord>> {
        Ok(self.index.last_match(&self.records, matcher)?.cloned())
    }

    pub(super) fn into_parts(mut self) -> (Vec<EventRecord>, Vec<IndexRow>) {
        // In key order, a large commit touches each page of the index once.
        self.rows.sort_unstable();
        (self.records, self.rows)
    }
}
