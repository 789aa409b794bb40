//! Appends whose conditions the index alone can check, for backends that pay for each round trip.

use std::time::Duration;

use super::IndexRow;
use crate::{Cursor, EventRecord};

/// Several appends, in order. Their sequence numbers count from 1, as if the log were empty; the
/// backend adds its head to each, `commit_end` included.
#[derive(Debug)]
#[non_exhaustive]
pub struct GuardedGroup {
    /// Nothing may be stored unless the backend's settings are this text.
    pub settings: String,
    /// The records of all the appends.
    pub records: Vec<EventRecord>,
    /// Their index rows.
    pub rows: Vec<IndexRow>,
    /// What must be true of the log as it was before the group, in the order of the appends.
    pub guards: Vec<Guard>,
    /// How long the oldest append has waited already. That counts towards the timeouts.
    pub waited: Duration,
}

impl GuardedGroup {
    /// How many records may be stored under these settings, if `is_met` tells which requirements hold.
    pub fn records_allowed(&self, settings: &str, is_met: impl Fn(&Requirement) -> bool) -> u64 {
        if settings != self.settings {
            return 0;
        }
        let unmet = self.guards.iter().find(|guard| !is_met(&guard.requirement));
        unmet.map_or(self.records.len() as u64, |guard| guard.records_before)
    }

    /// The index rows of the first `count` records, numbered to follow the sequence number `head`.
    pub fn rows_after(&self, head: u64, count: u64) -> impl Iterator<Item = IndexRow> {
        let rows = self.rows.iter().filter(move |row| row.sequence_number <= count);
        rows.map(move |row| IndexRow { sequence_number: head + row.sequence_number, ..*row })
    }
}

/// A requirement of one append in a [`GuardedGroup`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Guard {
    /// If the requirement is not met, at most this many records may be stored: those of the earlier appends.
    pub records_before: u64,
    /// What to check.
    pub requirement: Requirement,
}

/// Something that a backend can check without reading a payload. Treat an unknown kind as not met.
#[derive(Debug)]
#[non_exhaustive]
pub enum Requirement {
    /// No index row has this key and a higher sequence number.
    KeyUnusedAfter {
        /// The key.
        key: i64,
        /// The highest sequence number allowed.
        sequence_number: u64,
    },
    /// No record has a higher sequence number than this.
    NothingAfter(u64),
    /// The log holds this event at this sequence number.
    Holds(Cursor),
}

/// How much of a [`GuardedGroup`] is durably stored.
#[derive(Debug)]
pub struct GuardedOutcome {
    pub(crate) head_before: u64,
    pub(crate) stored: u64,
    pub(crate) needs_announcing: bool,
}

impl GuardedOutcome {
    /// The first `stored` records now follow the sequence number `head_before`.
    pub fn new(head_before: u64, stored: u64) -> Self {
        Self { head_before, stored, needs_announcing: stored > 0 }
    }

    /// Whether the store should [announce](super::Backend::announce) a commit, as it does if any records were stored. Where
    /// processes share a commit, only one of them needs to.
    #[must_use]
    pub fn needs_announcing(self, needs_announcing: bool) -> Self {
        Self { needs_announcing, ..self }
    }
}
