//! Listing and removing snapshots. Removing one never changes a state, only how long it takes to load.

use std::{collections::BTreeMap, time::Duration};

use super::{Envelope, SNAPSHOTS};
use crate::{Store, Timestamp, error::Result};

/// The snapshots that one version of a state's code has written.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotSet {
    /// The name of the aggregate or projection.
    pub name: String,
    /// Stands for its schema, its fold, the events it reads and its explicit version.
    pub fingerprint: String,
    /// How many ids have a snapshot.
    pub count: u64,
    /// Their size together.
    pub bytes: u64,
    /// When the newest was saved.
    pub last_saved_at: Timestamp,
}

/// Which snapshots [`Store::prune_snapshots`] removes.
#[derive(Debug, Clone)]
#[must_use]
pub struct PruneOptions {
    superseded_only: bool,
    name: Option<String>,
    older_than: Option<Duration>,
}

impl PruneOptions {
    /// Every snapshot.
    pub fn all() -> Self {
        Self { superseded_only: false, name: None, older_than: None }
    }

    /// For each name, every [set](SnapshotSet) but the one that was saved to last.
    pub fn superseded() -> Self {
        Self { superseded_only: true, ..Self::all() }
    }

    /// Only those of this aggregate or projection.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Only those saved at least this long ago.
    pub fn older_than(self, age: Duration) -> Self {
        Self { older_than: Some(age), ..self }
    }
}

/// The name and fingerprint in a key, and when the snapshot was saved. A damaged one counts as ancient.
fn describe<'a>(key: &'a str, text: &str) -> (&'a str, &'a str, Timestamp) {
    let set = key.rsplit_once('/').and_then(|(set, _)| set.rsplit_once('/')).unwrap_or((key, ""));
    (
        set.0,
        set.1,
        SNAPSHOTS.parse::<Envelope>(key, text).map(|envelope| envelope.saved_at).unwrap_or_default(),
    )
}

impl Store {
    /// The stored snapshots, summed up by name and fingerprint.
    pub async fn snapshots(&self) -> Result<Vec<SnapshotSet>> {
        let mut sets = BTreeMap::new();
        let count = |key: String, text: String| {
            let (name, fingerprint, last_saved_at) = describe(&key, &text);
            let name = name.to_owned();
            let fingerprint = fingerprint.to_owned();
            let set = sets.entry((name.clone(), fingerprint.clone())).or_insert(SnapshotSet {
                name,
                fingerprint,
                count: 0,
                bytes: 0,
                last_saved_at,
            });
            set.count += 1;
            set.bytes += text.len() as u64;
            set.last_saved_at = set.last_saved_at.max(last_saved_at);
            Ok(())
        };
        SNAPSHOTS.for_each(self, "", count).await?;
        Ok(sets.into_values().collect())
    }

    /// Removes snapshots, and returns how many.
    pub async fn prune_snapshots(&self, options: PruneOptions) -> Result<u64> {
        let mut sets = if options.superseded_only { self.snapshots().await? } else { Vec::new() };
        sets.sort_by_key(|set| set.last_saved_at);
        let kept: BTreeMap<_, _> =
            sets.iter().map(|set| (set.name.as_str(), set.fingerprint.as_str())).collect();
        let now = self.now();
        let mut doomed = Vec::new();
        let choose = |key: String, text: String| {
            let (name, fingerprint, saved_at) = describe(&key, &text);
            if options.name.as_ref().is_none_or(|wanted| wanted == name)
                && options.older_than.is_none_or(|age| now.duration_since(saved_at) >= age)
                && kept.get(name) != Some(&fingerprint)
            {
                doomed.push(key);
            }
            Ok(())
        };
        SNAPSHOTS.for_each(self, "", choose).await?;
        for keys in doomed.chunks(256) {
            SNAPSHOTS.remove_all(self, keys.to_vec()).await?;
        }
        Ok(doomed.len() as u64)
    }
}
