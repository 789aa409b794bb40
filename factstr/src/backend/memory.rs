use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::{Bound, RangeInclusive},
    sync::Arc,
};

use tokio::sync::{OwnedRwLockWriteGuard, RwLock};
use uuid::Uuid;

use super::{Backend, IndexRow, Reading, Scan, Selection, Transaction, async_trait};
use crate::{
    Cursor, EventRecord,
    error::{ErrorKind, Result},
    platform::{self, Executor},
};

/// The backend behind `memory:`. Clones share their data, so two stores can stand in for two processes.
#[derive(Clone, Default)]
pub struct MemoryBackend(Arc<RwLock<Data>>);

impl MemoryBackend {
    /// An empty backend.
    pub fn new() -> Self {
        Self::default()
    }

    async fn with_data<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Data) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if let Ok(data) = self.0.try_read() {
            return work(&data);
        }
        let shared = self.0.clone();
        platform::run_for_caller(Executor::Caller, |caller| async move {
            caller.unless_gone(async { work(&*shared.read().await) }).await
        })
        .await
    }
}

impl std::fmt::Debug for MemoryBackend {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("MemoryBackend").finish_non_exhaustive()
    }
}

type EntryKey = (String, String);

#[derive(Default)]
struct Data {
    records: Vec<EventRecord>,
    by_id: HashMap<Uuid, u64>,
    index: BTreeSet<IndexRow>,
    entries: BTreeMap<EntryKey, String>,
    settings: String,
}

impl Data {
    fn read(&self, scans: &[Scan]) -> Result<Reading> {
        let head = self.records.last().map_or(Cursor::BEGINNING, EventRecord::cursor);
        let pages = scans.iter().map(|scan| self.page(scan)).collect::<Result<_>>()?;
        Ok(Reading::new(head, self.settings.clone(), pages))
    }

    fn page(&self, scan: &Scan) -> Result<Vec<EventRecord>> {
        let through = scan.through.min(self.records.len() as u64);
        if scan.after >= through {
            return Ok(Vec::new());
        }
        let numbers = match &scan.selection {
            Selection::All => scan.nearest(scan.after + 1..=through),
            Selection::EventIds(ids) => ids.iter().filter_map(|id| self.by_id.get(id).copied()).collect(),
            Selection::Keys(keys) => keys
                .iter()
                .flat_map(|&key| {
                    let row = |sequence_number| IndexRow { key, sequence_number };
                    scan.nearest(
                        self.index.range(row(scan.after + 1)..=row(through)).map(|row| row.sequence_number),
                    )
                })
                .collect(),
        };
        scan.fill_page(
            scan.arrange(numbers).into_iter().map(|number| Ok(self.records[number as usize - 1].clone())),
        )
    }

    fn set_entry(&mut self, key: EntryKey, value: Option<String>) -> Option<String> {
        match value {
            Some(value) => self.entries.insert(key, value),
            None => self.entries.remove(&key),
        }
    }
}

#[async_trait]
impl Backend for MemoryBackend {
    async fn read(&self, scans: &[Scan]) -> Result<Reading> {
        let scans = scans.to_vec();
        self.with_data(move |data| data.read(&scans)).await
    }

    async fn entries(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        limit: usize,
    ) -> Result<Vec<(String, String)>> {
        let range =
            (space.to_owned(), (*keys.start()).to_owned())..=(space.to_owned(), (*keys.end()).to_owned());
        self.with_data(move |data| {
            let within = data.entries.range(range.start()..).take_while(|(key, _)| range.contains(key));
            Ok(within.take(limit).map(|((_, key), value)| (key.clone(), value.clone())).collect())
        })
        .await
    }

    async fn index_rows(&self, after: IndexRow, limit: usize) -> Result<Vec<IndexRow>> {
        self.with_data(move |data| {
            Ok(data.index.range((Bound::Excluded(after), Bound::Unbounded)).take(limit).copied().collect())
        })
        .await
    }

    fn needs_own_thread(&self) -> bool {
        false
    }

    async fn begin(&self) -> Result<Box<dyn Transaction>> {
        Ok(Box::new(Exclusive { data: self.0.clone().write_owned().await, undo: Vec::new() }))
    }
}

/// Changes the data in place while readers wait, and remembers how to change it back.
struct Exclusive {
    data: OwnedRwLockWriteGuard<Data>,
    undo: Vec<Undo>,
}

enum Undo {
    RemoveRecord,
    RemoveRow(IndexRow),
    RestoreRow(IndexRow),
    RestoreEntry(EntryKey, Option<String>),
    RestoreSettings(String),
}

#[async_trait]
impl Transaction for Exclusive {
    async fn read(&mut self, scans: &[Scan]) -> Result<Reading> {
        self.data.read(scans)
    }

    async fn insert(&mut self, records: &[EventRecord], rows: &[IndexRow]) -> Result<()> {
        for record in records {
            if self.data.by_id.contains_key(&record.event_id) {
                return Err(
                    ErrorKind::DuplicateEventId.error(format_args!("event id {} is taken", record.event_id))
                );
            }
            self.data.by_id.insert(record.event_id, record.sequence_number);
            self.data.records.push(record.clone());
            self.undo.push(Undo::RemoveRecord);
        }
        self.undo
            .extend(rows.iter().copied().filter(|&row| self.data.index.insert(row)).map(Undo::RemoveRow));
        Ok(())
    }

    async fn delete_index_rows(&mut self, rows: &[IndexRow]) -> Result<()> {
        self.undo
            .extend(rows.iter().copied().filter(|row| self.data.index.remove(row)).map(Undo::RestoreRow));
        Ok(())
    }

    async fn entry(&mut self, space: &str, key: &str) -> Result<Option<String>> {
        Ok(self.data.entries.get(&(space.to_owned(), key.to_owned())).cloned())
    }

    async fn set_entry(&mut self, space: &str, key: &str, value: Option<&str>) -> Result<()> {
        let key = (space.to_owned(), key.to_owned());
        let before = self.data.set_entry(key.clone(), value.map(str::to_owned));
        self.undo.push(Undo::RestoreEntry(key, before));
        Ok(())
    }

    async fn set_settings(&mut self, settings: &str) -> Result<()> {
        self.undo
            .push(Undo::RestoreSettings(std::mem::replace(&mut self.data.settings, settings.to_owned())));
        Ok(())
    }

    async fn commit(mut self: Box<Self>) -> Result<()> {
        self.undo.clear();
        Ok(())
    }
}

impl Drop for Exclusive {
    fn drop(&mut self) {
        for undo in self.undo.drain(..).rev() {
            match undo {
                Undo::RemoveRecord => {
                    if let Some(record) = self.data.records.pop() {
                        self.data.by_id.remove(&record.event_id);
                    }
                }
                Undo::RemoveRow(row) => _ = self.data.index.remove(&row),
                Undo::RestoreRow(row) => _ = self.data.index.insert(row),
                Undo::RestoreEntry(key, value) => _ = self.data.set_entry(key, value),
                Undo::RestoreSettings(settings) => self.data.settings = settings,
            }
        }
    }
}
