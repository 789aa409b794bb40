//! What recent reads proved about context versions.
//!
//! An index row cannot show that a condition's own event matches, since keys may collide. A caller that
//! has just read the version needs no such check, which lets its `append_if` take one round trip.

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::{Cursor, EventQuery};

const CAPACITY: usize = 4096;
const LONGEST_QUERY: usize = 2048;

/// From a query's filters to its version, and the place up to which that is known.
pub(super) struct Proofs(Mutex<LruCache<String, (Option<u64>, Cursor)>>);

impl Default for Proofs {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(CAPACITY)))
    }
}

fn key(query: &EventQuery) -> Option<String> {
    serde_json::to_string(query.filters()).ok().filter(|key| key.len() <= LONGEST_QUERY)
}

impl Proofs {
    pub(super) fn record(&self, query: &EventQuery, version: Option<u64>, through: Cursor) {
        if let Some(key) = key(query) {
            self.0.lock().insert(key, (version, through));
        }
    }

    pub(super) fn find(&self, query: &EventQuery, version: Option<u64>) -> Option<Cursor> {
        let key = key(query)?;
        self.0.lock().get(&key).filter(|proof| proof.0 == version).map(|proof| proof.1)
    }

    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }
}
