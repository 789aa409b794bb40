use uuid::Uuid;

use crate::{Cursor, EventRecord, error::Result};

/// A request for one page of records.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Scan {
    /// Which records. Each is returned once.
    pub selection: Selection,
    /// Only sequence numbers above this.
    pub after: u64,
    /// Only sequence numbers up to and including this.
    pub through: u64,
    /// Whether to go from the highest sequence number down.
    pub backwards: bool,
    /// The page ends with this many records; at least 1.
    pub limit: usize,
    /// The page may end early, with the record that brings its payloads to this many bytes.
    pub max_bytes: usize,
    /// If false, the payloads are not looked at and may be left empty.
    pub needs_payloads: bool,
    /// If false, only each record's sequence number, id, type, schema version and payload are looked at. Its other fields
    /// may be left as [`EventRecord::new`] makes them, with any time.
    pub needs_envelopes: bool,
}

/// The records that a [`Scan`] draws from. A backend must serve every kind, so there will be no others.
#[derive(Debug, Clone)]
pub enum Selection {
    /// Every record.
    All,
    /// The records that have an index row with one of these keys.
    Keys(Vec<i64>),
    /// The records with these ids.
    EventIds(Vec<Uuid>),
}

impl Scan {
    pub(crate) const PAGE_RECORDS: usize = 1024;
    /// The first page of a state's events, which is all that most states have.
    pub(crate) const SHORT_PAGE_RECORDS: usize = 256;

    /// The first page of the whole selection, oldest first. Set the fields to ask for another.
    pub fn new(selection: Selection) -> Self {
        Self {
            selection,
            after: 0,
            through: u64::MAX,
            backwards: false,
            limit: Self::PAGE_RECORDS,
            max_bytes: 4 << 20,
            needs_payloads: true,
            needs_envelopes: true,
        }
    }

    /// Asks which event has this sequence number.
    pub(crate) fn probe(sequence_number: u64) -> Self {
        let after = sequence_number.saturating_sub(1);
        Self {
            after,
            through: sequence_number,
            limit: 1,
            needs_payloads: false,
            needs_envelopes: false,
            ..Self::new(Selection::All)
        }
    }

    /// Whether it only asks which event has the sequence number [`through`](Self::through). That is how a cursor is confirmed, so
    /// many reads have such a scan.
    pub fn is_probe(&self) -> bool {
        matches!(self.selection, Selection::All)
            && !self.needs_payloads
            && self.after.checked_add(1) == Some(self.through)
    }

    /// Whether a sequence number is within the scan's range.
    pub fn covers(&self, sequence_number: u64) -> bool {
        self.after < sequence_number && sequence_number <= self.through
    }

    /// Takes records, already selected and ordered, until the page is full.
    pub fn fill_page(
        &self,
        records: impl IntoIterator<Item = Result<EventRecord>>,
    ) -> Result<Vec<EventRecord>> {
        let mut page = Vec::new();
        let mut bytes = 0;
        for record in records.into_iter().take(self.limit) {
            let record = record?;
            bytes += record.payload.as_str().len();
            page.push(record);
            if bytes >= self.max_bytes {
                break;
            }
        }
        Ok(page)
    }

    /// Puts the sequence numbers found under several keys or ids into the scan's order, each once.
    pub fn arrange(&self, mut sequence_numbers: Vec<u64>) -> Vec<u64> {
        sequence_numbers.retain(|&number| self.covers(number));
        sequence_numbers.sort_unstable();
        sequence_numbers.dedup();
        if self.backwards {
            sequence_numbers.reverse();
        }
        sequence_numbers
    }

    /// Makes one page from the records of several, each of which was filled for one of the scan's keys.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(super) fn merge(&self, mut records: Vec<EventRecord>) -> Result<Vec<EventRecord>> {
        records.sort_by_key(|record| record.sequence_number);
        records.dedup_by_key(|record| record.sequence_number);
        if self.backwards {
            records.reverse();
        }
        self.fill_page(records.into_iter().map(Ok))
    }

    /// As many of these ascending numbers as fit a page, from the end at which the scan begins.
    pub(super) fn nearest(&self, numbers: impl DoubleEndedIterator<Item = u64>) -> Vec<u64> {
        if self.backwards {
            numbers.rev().take(self.limit).collect()
        } else {
            numbers.take(self.limit).collect()
        }
    }

    /// Whether records may follow this page.
    pub(crate) fn is_full(&self, page: &[EventRecord]) -> bool {
        page.len() >= self.limit
            || page.iter().map(|record| record.payload.as_str().len()).sum::<usize>() >= self.max_bytes
    }
}

/// What one snapshot of a backend held.
#[derive(Debug)]
#[non_exhaustive]
pub struct Reading {
    /// The place after the last record.
    pub head: Cursor,
    /// The text last given to [`set_settings`](super::Transaction::set_settings); empty before that.
    pub settings: String,
    /// One page for each scan.
    pub pages: Vec<Vec<EventRecord>>,
}

impl Reading {
    /// Puts a reading together.
    pub fn new(head: Cursor, settings: String, pages: Vec<Vec<EventRecord>>) -> Self {
        Self { head, settings, pages }
    }
}
