//! The appends of a group that have passed so far, against which the later ones are checked.

use std::collections::HashSet;

use super::pending::Prepared;
use crate::{
    EventRecord,
    backend::IndexRow,
    error::Result,
    log::{Matcher, Subject},
    store::settings::Settings,
};

pub(super) struct Accepted<'a> {
    settings: &'a Settings,
    /// The last sequence number given out.
    pub(super) head: u64,
    /// Each event, with the head that its append follows.
    events: Vec<(Subject<'a>, u64)>,
    rows: Vec<IndexRow>,
    /// The keys of the first `keyed` rows. They spare most conditions from looking at each event.
    keys: HashSet<i64>,
    keyed: usize,
}

impl<'a> Accepted<'a> {
    pub(super) fn new(settings: &'a Settings, head: u64) -> Self {
        Self { settings, head, events: Vec::new(), rows: Vec::new(), keys: HashSet::new(), keyed: 0 }
    }

    pub(super) fn push(&mut self, append: &'a Prepared) -> Result<()> {
        let events: Vec<_> = append.records.iter().map(|record| (Subject::new(record), self.head)).collect();
        let rows = events
            .iter()
            .map(|(event, head)| self.settings.index_rows(event, *head))
            .collect::<Result<Vec<_>>>()?;
        self.rows.extend(rows.into_iter().flatten());
        self.head += events.len() as u64;
        self.events.extend(events);
        Ok(())
    }

    pub(super) fn last_match(&mut self, matcher: &Matcher) -> Result<Option<EventRecord>> {
        if self.events.is_empty() {
            return Ok(None);
        }
        self.keys.extend(self.rows[self.keyed..].iter().map(|row| row.key));
        self.keyed = self.rows.len();
        let plan = matcher.plan(|field| self.settings.fields.contains_key(field));
        if plan.keys.is_none_or(|keys| keys.iter().any(|key| self.keys.contains(key))) {
            for (event, head) in self.events.iter().rev() {
                if matcher.matches(event)? {
                    return Ok(Some(event.record().shifted(*head)));
                }
            }
        }
        Ok(None)
    }

    pub(super) fn into_parts(mut self) -> (Vec<EventRecord>, Vec<IndexRow>) {
        // In key order, a large commit touches each page of the index once.
        self.rows.sort_unstable();
        (self.events.iter().map(|(event, head)| event.record().shifted(*head)).collect(), self.rows)
    }
}
