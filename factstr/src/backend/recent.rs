//! What one writer knows of the end of the log, from its own commits.

use std::{collections::HashMap, time::Duration};

use uuid::Uuid;

use super::{GuardedGroup, IndexRow, Requirement};
use crate::{Cursor, platform::Instant};

/// Past this many events, the older ones are forgotten.
const MOST_EVENTS: usize = 16_384;
/// After this long without a commit, another writer has probably come, or the connection has gone. A database that is restored
/// from a backup takes longer than this too.
const LONGEST_SILENCE: Duration = Duration::from_secs(1);

/// The last commits of one backend, which can settle the guards of its next append without a read.
///
/// Another process may have written since. So a backend that relies on this must make its commit fail unless the log still ends
/// at [`head`](Self::head), and the settings are still those of the group.
#[derive(Debug, Default)]
pub struct RecentCommits(Option<Known>);

#[derive(Debug)]
struct Known {
    /// Every event after this cursor is known.
    start: Cursor,
    event_ids: Vec<Uuid>,
    /// The last of those events for each key of the index.
    last_uses: HashMap<i64, u64>,
    settings: String,
    committed_at: Instant,
    /// No other writer came between the last two commits, so probably none will before the next.
    is_alone: bool,
}

impl RecentCommits {
    /// Notes a durable commit, which has stored these events after `before`, with these index rows, and has left these settings.
    pub fn note(
        &mut self,
        before: Cursor,
        event_ids: impl IntoIterator<Item = Uuid>,
        rows: impl IntoIterator<Item = IndexRow>,
        settings: &str,
    ) {
        let earlier = self.0.take().filter(|known| known.head() == before && known.settings == settings);
        let is_alone = earlier.is_some();
        let mut known =
            earlier.filter(|known| known.event_ids.len() < MOST_EVENTS).unwrap_or_else(|| Known {
                start: before,
                event_ids: Vec::new(),
                last_uses: HashMap::new(),
                settings: settings.to_owned(),
                committed_at: Instant::now(),
                is_alone,
            });
        known.event_ids.extend(event_ids);
        for row in rows.into_iter().filter(|row| row.sequence_number > known.start.sequence_number()) {
            let last_use = known.last_uses.entry(row.key).or_default();
            *last_use = row.sequence_number.max(*last_use);
        }
        self.0 = Some(Known { committed_at: Instant::now(), is_alone, ..known });
    }

    /// Call this when a commit finds that another writer has come first.
    pub fn forget(&mut self) {
        self.0 = None;
    }

    /// Where the log ends if nobody else has written. It is `None` unless that is likely.
    pub fn head(&self) -> Option<Cursor> {
        self.if_likely().map(Known::head)
    }

    /// How many of the group's records are known to be allowed after that head.
    pub fn records_allowed(&self, group: &GuardedGroup) -> u64 {
        self.if_likely().map_or(0, |known| {
            group.records_allowed(&known.settings, |requirement| known.proves(requirement))
        })
    }

    fn if_likely(&self) -> Option<&Known> {
        self.0.as_ref().filter(|known| known.is_alone && known.committed_at.elapsed() < LONGEST_SILENCE)
    }
}

impl Known {
    fn head(&self) -> Cursor {
        let sequence_number = self.start.sequence_number() + self.event_ids.len() as u64;
        self.event_ids.last().map_or(self.start, |&event_id| Cursor::new(sequence_number, event_id))
    }

    fn proves(&self, requirement: &Requirement) -> bool {
        let start = self.start.sequence_number();
        match *requirement {
            Requirement::KeyUnusedAfter { key, sequence_number } => {
                self.last_uses.get(&key).copied().unwrap_or(start) <= sequence_number
            }
            Requirement::NothingAfter(sequence_number) => self.head().sequence_number() <= sequence_number,
            Requirement::Holds(cursor) => match cursor.sequence_number().checked_sub(start + 1) {
                Some(index) => self.event_ids.get(index as usize) == Some(&cursor.event_id()),
                None => cursor == self.start,
            },
        }
    }
}
