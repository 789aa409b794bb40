use std::{
    collections::{BTreeMap, BTreeSet, HashMap, btree_map},
    ops::{Bound, RangeInclusive},
    sync::Arc,
};

use tokio::sync::{Mutex, OwnedMutexGuard, OwnedRwLockWriteGuard, RwLock};
use uuid::Uuid;

use super::{Backend, IndexRow, Reading, Scan, Selection, Transaction, async_trait};
use crate::{
    Cursor, EventRecord,
    error::{ErrorKind, Result},
    platform::{self, Executor},
};

/// The backend behind `memory:`. Clones share their data, so two stores can stand in for two processes.
#[derive(Clone, Default)]
pub struct MemoryBackend {
    data: Arc<RwLock<Data>>,
    write_lock: Arc<Mutex<()>>,
}

impl MemoryBackend {
    /// An empty backend.
    pub fn new() -> Self {
        Self::default()
    }

    async fn with_data<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Data) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if let Ok(data) = self.data.try_read() {
            return work(&data);
        }
        let shared = self.data.clone();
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

fn entry_range(space: &str, keys: RangeInclusive<&str>) -> RangeInclusive<EntryKey> {
    (space.to_owned(), (*keys.start()).to_owned())..=(space.to_owned(), (*keys.end()).to_owned())
}

fn key_and_value(((_, key), value): (&EntryKey, &String)) -> (String, String) {
    (key.clone(), value.clone())
}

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

    fn entries_in(&self, range: RangeInclusive<EntryKey>) -> btree_map::Range<'_, EntryKey, String> {
        if range.is_empty() { btree_map::Range::default() } else { self.entries.range(range) }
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
        let range = entry_range(space, keys);
        self.with_data(move |data| Ok(data.entries_in(range).take(limit).map(key_and_value).collect())).await
    }

    async fn entries_backwards(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        limit: usize,
    ) -> Result<Vec<(String, String)>> {
        let range = entry_range(space, keys);
        self.with_data(move |data| Ok(data.entries_in(range).rev().take(limit).map(key_and_value).collect()))
            .await
    }

    async fn count_entries(&self, space: &str, keys: RangeInclusive<&str>) -> Result<u64> {
        let range = entry_range(space, keys);
        self.with_data(move |data| Ok(data.entries_in(range).count() as u64)).await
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
        let _write_lock = self.write_lock.clone().lock_owned().await;
        Ok(Box::new(Exclusive { shared: self.data.clone(), changes: None, _write_lock }))
    }
}

/// Changes the data in place, and remembers how to change it back. Readers wait from its first change on.
struct Exclusive {
    shared: Arc<RwLock<Data>>,
    changes: Option<Changes>,
    _write_lock: OwnedMutexGuard<()>,
}

/// Dropping it undoes them.
struct Changes {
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

impl Exclusive {
    async fn with_data<T>(&self, work: impl FnOnce(&Data) -> T) -> T {
        match &self.changes {
            Some(changes) => work(&changes.data),
            None => work(&*self.shared.read().await),
        }
    }

    async fn changes(&mut self) -> &mut Changes {
        let changes = match self.changes.take() {
            Some(changes) => changes,
            None => Changes { data: self.shared.clone().write_owned().await, undo: Vec::new() },
        };
        self.changes.insert(changes)
    }
}

#[async_trait]
impl Transaction for Exclusive {
    async fn read(&mut self, scans: &[Scan]) -> Result<Reading> {
        self.with_data(|data| data.read(scans)).await
    }

    async fn insert(&mut self, records: &[EventRecord], rows: &[IndexRow]) -> Result<()> {
        let Changes { data, undo } = self.changes().await;
        for record in records {
            if data.by_id.contains_key(&record.event_id) {
                return Err(
                    ErrorKind::DuplicateEventId.error(format_args!("event id {} is taken", record.event_id))
                );
            }
            data.by_id.insert(record.event_id, record.sequence_number);
            data.records.push(record.clone());
            undo.push(Undo::RemoveRecord);
        }
        undo.extend(rows.iter().copied().filter(|&row| data.index.insert(row)).map(Undo::RemoveRow));
        Ok(())
    }

    async fn delete_index_rows(&mut self, rows: &[IndexRow]) -> Result<()> {
        let Changes { data, undo } = self.changes().await;
        undo.extend(rows.iter().copied().filter(|row| data.index.remove(row)).map(Undo::RestoreRow));
        Ok(())
    }

    async fn entry(&mut self, space: &str, key: &str) -> Result<Option<String>> {
        Ok(self.with_data(|data| data.entries.get(&(space.to_owned(), key.to_owned())).cloned()).await)
    }

    async fn set_entry(&mut self, space: &str, key: &str, value: Option<&str>) -> Result<()> {
        let Changes { data, undo } = self.changes().await;
        let key = (space.to_owned(), key.to_owned());
        let before = data.set_entry(key.clone(), value.map(str::to_owned));
        undo.push(Undo::RestoreEntry(key, before));
        Ok(())
    }

    async fn set_settings(&mut self, settings: &str) -> Result<()> {
        let Changes { data, undo } = self.changes().await;
        undo.push(Undo::RestoreSettings(std::mem::replace(&mut data.settings, settings.to_owned())));
        Ok(())
    }

    async fn commit(mut self: Box<Self>) -> Result<()> {
        if let Some(changes) = &mut self.changes {
            changes.undo.clear();
        }
        Ok(())
    }
}

impl Drop for Changes {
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
