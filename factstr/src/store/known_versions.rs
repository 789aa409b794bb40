//! The context versions that recent reads have found, each with the point in the log up to which it is right.
//!
//! To check a condition in full, the writer must read the event at its version, because an index row alone may be a
//! collision of keys. If the caller has just read that version here, only later events need checking, and on PostgreSQL
//! its `append_if` then takes one round trip.

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::{Cursor, EventQuery};

const CAPACITY: usize = 4096;
const LONGEST_QUERY: usize = 2048;

/// From a query's filters to its version, and the cursor up to which that is known.
pub(super) struct KnownVersions(Mutex<LruCache<String, (Option<u64>, Cursor)>>);

impl Default for KnownVersions {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(CAPACITY)))
    }
}

fn key(query: &EventQuery) -> Option<String> {
    serde_json::to_string(query.filters()).ok().filter(|key| key.len() <= LONGEST_QUERY)
}

impl KnownVersions {
    pub(super) fn record(&self, query: &EventQuery, version: Option<u64>, cursor: Cursor) {
        if let Some(key) = key(query) {
            self.0.lock().insert(key, (version, cursor));
        }
    }

    pub(super) fn find(&self, query: &EventQuery, version: Option<u64>) -> Option<Cursor> {
        let key = key(query)?;
        self.0.lock().get(&key).filter(|(known, _)| *known == version).map(|(_, cursor)| *cursor)
    }

    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }
}
