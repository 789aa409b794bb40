//! The least that a batch storage must do. It keeps everything in memory, and its clones share the data.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::RangeInclusive,
    sync::Arc,
};

use factstr::{
    Error, Uuid,
    backend::{
        IndexRow, async_trait,
        batch::{Batch, BatchStorage, Head, StoredEvent},
    },
};
use tokio::sync::RwLock;

#[derive(Clone, Default)]
pub struct Maps(Arc<RwLock<Data>>);

#[derive(Default)]
struct Data {
    head: Head,
    events: BTreeMap<u64, StoredEvent>,
    numbers_by_id: HashMap<Uuid, u64>,
    index: BTreeSet<IndexRow>,
    entries: BTreeMap<(String, String), String>,
}

#[async_trait]
impl BatchStorage for Maps {
    async fn head(&self) -> Result<Head, Error> {
        Ok(self.0.read().await.head.clone())
    }

    async fn events(&self, sequence_numbers: &[RangeInclusive<u64>]) -> Result<Vec<StoredEvent>, Error> {
        let data = self.0.read().await;
        let events = sequence_numbers.iter().flat_map(|range| data.events.range(range.clone()));
        Ok(events.map(|(_, event)| event.clone()).collect())
    }

    async fn sequence_numbers(&self, event_ids: &[Uuid]) -> Result<Vec<u64>, Error> {
        let data = self.0.read().await;
        Ok(event_ids.iter().filter_map(|id| data.numbers_by_id.get(id).copied()).collect())
    }

    async fn index_rows(
        &self,
        rows: RangeInclusive<IndexRow>,
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<IndexRow>, Error> {
        let data = self.0.read().await;
        let rows = data.index.range(rows).copied();
        Ok(if backwards { rows.rev().take(limit).collect() } else { rows.take(limit).collect() })
    }

    async fn entries(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<(String, String)>, Error> {
        let data = self.0.read().await;
        let in_space = |key: &str| (space.to_owned(), key.to_owned());
        let within = data.entries.range(in_space(keys.start())..=in_space(keys.end()));
        let entries = within.map(|((_, key), value)| (key.clone(), value.clone()));
        Ok(if backwards { entries.rev().take(limit).collect() } else { entries.take(limit).collect() })
    }

    async fn apply(&self, batch: &Batch) -> Result<bool, Error> {
        let mut data = self.0.write().await;
        if data.head.revision != batch.expected_revision {
            return Ok(false);
        }
        data.head = batch.head.clone();
        for event in &batch.events {
            data.numbers_by_id.insert(event.event_id, event.sequence_number);
            data.events.insert(event.sequence_number, event.clone());
        }
        data.index.extend(&batch.added_rows);
        for row in &batch.removed_rows {
            data.index.remove(row);
        }
        for change in &batch.entries {
            let key = (change.space.clone(), change.key.clone());
            match &change.value {
                Some(value) => data.entries.insert(key, value.clone()),
                None => data.entries.remove(&key),
            };
        }
        Ok(true)
    }
}
