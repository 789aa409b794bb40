//! The least that a backend must do. It keeps everything in memory and copies it for each transaction, so
//! it is a model to read, not one to run in earnest.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    sync::Arc,
};

use factstr::{
    Cursor, Error, EventRecord,
    backend::{Backend, IndexRow, Reading, Scan, Selection, Transaction, async_trait},
};
use tokio::sync::{Mutex, OwnedMutexGuard, watch};

#[derive(Clone, Default)]
struct Data {
    records: Vec<EventRecord>,
    index: BTreeSet<IndexRow>,
    entries: BTreeMap<(String, String), String>,
    settings: String,
}

impl Data {
    fn read(&self, scans: &[Scan]) -> Result<Reading, Error> {
        let page = |scan: &Scan| {
            let is_selected = |record: &&EventRecord| match &scan.selection {
                Selection::All => true,
                Selection::Keys(keys) => keys.iter().any(|&key| {
                    self.index.contains(&IndexRow { key, sequence_number: record.sequence_number })
                }),
                Selection::EventIds(ids) => ids.contains(&record.event_id),
            };
            let numbers = scan.arrange(
                self.records.iter().filter(is_selected).map(|record| record.sequence_number).collect(),
            );
            scan.fill_page(numbers.into_iter().map(|number| Ok(self.records[number as usize - 1].clone())))
        };
        let head = self.records.last().map_or(Cursor::BEGINNING, EventRecord::cursor);
        Ok(Reading::new(head, self.settings.clone(), scans.iter().map(page).collect::<Result<_, _>>()?))
    }
}

#[derive(Default)]
pub struct CopyOnWrite {
    committed: watch::Sender<Data>,
    write_lock: Arc<Mutex<()>>,
}

#[async_trait]
impl Backend for CopyOnWrite {
    async fn read(&self, scans: &[Scan]) -> Result<Reading, Error> {
        self.committed.borrow().read(scans)
    }

    async fn entries(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        limit: usize,
    ) -> Result<Vec<(String, String)>, Error> {
        let data = self.committed.borrow();
        let within =
            data.entries.iter().filter(|((found, key), _)| found == space && keys.contains(&key.as_str()));
        Ok(within.take(limit).map(|((_, key), value)| (key.clone(), value.clone())).collect())
    }

    async fn index_rows(&self, after: IndexRow, limit: usize) -> Result<Vec<IndexRow>, Error> {
        Ok(self.committed.borrow().index.iter().copied().filter(|&row| row > after).take(limit).collect())
    }

    async fn begin(&self) -> Result<Box<dyn Transaction>, Error> {
        let lock = self.write_lock.clone().lock_owned().await;
        Ok(Box::new(Draft {
            data: self.committed.borrow().clone(),
            committed: self.committed.clone(),
            _lock: lock,
        }))
    }
}

struct Draft {
    data: Data,
    committed: watch::Sender<Data>,
    _lock: OwnedMutexGuard<()>,
}

#[async_trait]
impl Transaction for Draft {
    async fn read(&mut self, scans: &[Scan]) -> Result<Reading, Error> {
        self.data.read(scans)
    }

    async fn insert(&mut self, records: &[EventRecord], rows: &[IndexRow]) -> Result<(), Error> {
        self.data.records.extend_from_slice(records);
        self.data.index.extend(rows);
        Ok(())
    }

    async fn delete_index_rows(&mut self, rows: &[IndexRow]) -> Result<(), Error> {
        self.data.index.retain(|row| !rows.contains(row));
        Ok(())
    }

    async fn entry(&mut self, space: &str, key: &str) -> Result<Option<String>, Error> {
        Ok(self.data.entries.get(&(space.into(), key.into())).cloned())
    }

    async fn set_entry(&mut self, space: &str, key: &str, value: Option<&str>) -> Result<(), Error> {
        match value {
            Some(value) => self.data.entries.insert((space.into(), key.into()), value.into()),
            None => self.data.entries.remove(&(space.into(), key.into())),
        };
        Ok(())
    }

    async fn set_settings(&mut self, settings: &str) -> Result<(), Error> {
        self.data.settings = settings.into();
        Ok(())
    }

    async fn commit(self: Box<Self>) -> Result<(), Error> {
        self.committed.send_replace(self.data);
        Ok(())
    }
}
