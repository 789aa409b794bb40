//! A transaction that keeps its writes in memory, and commits them as one batch if what it has read is unchanged.

use std::{collections::BTreeMap, sync::Arc};

use tokio::sync::OwnedMutexGuard;

use super::{
    Batch, BatchStorage, EntryChange, StoredEvent,
    apply::{self, Attempt},
    head::HeadState,
    parts::Splitter,
    read::{self, LogChanges, PinnedLog},
};
use crate::{
    Cursor, EventRecord,
    backend::{IndexRow, Reading, RecentCommits, Scan, Transaction, async_trait},
    error::{ErrorKind, Result},
    platform,
};

/// How often a batch is sent again after others, which changed nothing that it rests on, have come first.
const MOST_RESENDS: usize = 8;

/// A space and a key.
type EntryKey = (String, String);

/// The one writer of a [`BatchBackend`](super::BatchBackend) in this process.
pub(super) struct LocalWriter {
    pub(super) id: u32,
    /// How many of its transactions have been overtaken since one last wrote.
    pub(super) losses: u32,
    /// The revision of the last head whose reservation this writer has waited out.
    pub(super) waited_out: Option<u64>,
    /// The head of the last batch that this writer has applied.
    last_head: HeadState,
    pub(super) recent: RecentCommits,
}

impl LocalWriter {
    pub(super) fn new() -> Self {
        Self {
            id: platform::random().u32(..),
            losses: 0,
            waited_out: None,
            last_head: HeadState::default(),
            recent: RecentCommits::default(),
        }
    }

    /// The head of its last batch, if that is probably still the store's.
    pub(super) fn likely_head(&self) -> Option<HeadState> {
        self.recent.head().map(|_| self.last_head.clone())
    }

    fn note_applied(&mut self, before: Cursor, batch: &Batch, head: HeadState) {
        if self.last_head.revision != batch.expected_revision {
            self.recent.forget();
        }
        let event_ids = batch.events.iter().map(|event| event.event_id);
        self.recent.note(before, event_ids, batch.added_rows.iter().copied(), &head.settings);
        self.last_head = head;
        self.losses = 0;
    }
}

pub(super) struct BufferedTransaction {
    storage: Arc<dyn BatchStorage>,
    writer: OwnedMutexGuard<LocalWriter>,
    head: HeadState,
    /// Whether the transaction rests on where the log ends, or on the settings.
    depends_on_log: bool,
    /// The stored text of each entry that it rests on, or `None` for one that does not exist.
    entries_read: BTreeMap<EntryKey, Option<String>>,
    entries_written: BTreeMap<EntryKey, Option<String>>,
    changes: LogChanges,
}

impl BufferedTransaction {
    pub(super) fn new(
        storage: Arc<dyn BatchStorage>,
        writer: OwnedMutexGuard<LocalWriter>,
        head: HeadState,
    ) -> Self {
        Self {
            storage,
            writer,
            head,
            depends_on_log: false,
            entries_read: BTreeMap::new(),
            entries_written: BTreeMap::new(),
            changes: LogChanges::default(),
        }
    }

    fn has_writes(&self) -> bool {
        let LogChanges { records, added_rows, removed_rows, settings } = &self.changes;
        !(records.is_empty()
            && added_rows.is_empty()
            && removed_rows.is_empty()
            && settings.is_none()
            && self.entries_written.is_empty())
    }

    /// The stored texts of these entries as they are now.
    async fn stored_texts(&self, keys: Vec<&EntryKey>) -> Result<Vec<Option<String>>> {
        let mut texts = Vec::with_capacity(keys.len());
        for keys in keys.chunk_by(|left, right| left.0 == right.0) {
            let names: Vec<String> = keys.iter().map(|(_, key)| key.clone()).collect();
            texts.extend(read::stored_texts(&*self.storage, &keys[0].0, &names).await?);
        }
        Ok(texts)
    }

    /// Reads the entries that were written without being read, since their old values may have parts to remove.
    async fn read_replaced_entries(&mut self) -> Result<()> {
        let unread: Vec<_> =
            self.entries_written.keys().filter(|key| !self.entries_read.contains_key(key)).cloned().collect();
        let texts = self.stored_texts(unread.iter().collect()).await?;
        self.entries_read.extend(unread.into_iter().zip(texts));
        Ok(())
    }

    /// The batch without its head, and the text to store for the settings if they have changed.
    fn to_batch(&self, batch_id: u64) -> (Batch, Option<String>) {
        let mut splitter = Splitter::new(&*self.storage, batch_id);
        let mut batch = Batch {
            events: self.changes.records.iter().map(|record| stored_event(record, &mut splitter)).collect(),
            added_rows: self.changes.added_rows.iter().copied().collect(),
            removed_rows: self.changes.removed_rows.iter().copied().collect(),
            ..Batch::default()
        };
        for (entry, value) in &self.entries_written {
            if let Some(Some(old)) = self.entries_read.get(entry) {
                splitter.discard(old);
            }
            let (space, key) = entry.clone();
            batch.entries.push(EntryChange {
                space,
                key,
                value: value.as_deref().map(|value| splitter.store(value)),
            });
        }
        let settings = self.changes.settings.as_deref().map(|settings| {
            splitter.discard(&self.head.stored_settings);
            splitter.store_within(settings, HeadState::room_for_settings(&*self.storage))
        });
        batch.entries.append(&mut splitter.changes);
        (batch, settings)
    }

    /// Whether the transaction would have done the same if it had begun at this later head.
    async fn is_valid_at(&self, head: &HeadState) -> Result<bool> {
        let has_same_log =
            head.cursor == self.head.cursor && head.stored_settings == self.head.stored_settings;
        if self.depends_on_log && !has_same_log || head.reserved_against(self.writer.id).is_some() {
            return Ok(false);
        }
        let texts = self.stored_texts(self.entries_read.keys().collect()).await?;
        Ok(texts.iter().eq(self.entries_read.values()))
    }

    /// Ends this writer's reservation without a write. If that fails, others wait until it runs out.
    async fn end_reservation(&self) {
        if self.head.reservation.is_some_and(|reservation| reservation.writer == self.writer.id) {
            _ = apply::set_reservation(&*self.storage, &self.head, None).await;
        }
    }
}

fn stored_event(record: &EventRecord, splitter: &mut Splitter) -> StoredEvent {
    StoredEvent {
        sequence_number: record.sequence_number,
        event_id: record.event_id,
        occurred_at: record.occurred_at,
        event_type: record.event_type.clone(),
        schema_version: record.schema_version,
        payload: splitter.store(record.payload.as_str()),
        metadata: splitter.store(&record.metadata.to_string()),
        commit_end: record.commit_end,
        idempotency_key: record.idempotency_key.clone(),
    }
}

#[async_trait]
impl Transaction for BufferedTransaction {
    async fn read(&mut self, scans: &[Scan]) -> Result<Reading> {
        self.depends_on_log = true;
        PinnedLog::new(&*self.storage, &self.head, &self.changes).read(scans).await
    }

    async fn insert(&mut self, records: &[EventRecord], rows: &[IndexRow]) -> Result<()> {
        self.depends_on_log |= !records.is_empty();
        self.changes.records.extend_from_slice(records);
        for row in rows {
            self.changes.removed_rows.remove(row);
            self.changes.added_rows.insert(*row);
        }
        Ok(())
    }

    async fn delete_index_rows(&mut self, rows: &[IndexRow]) -> Result<()> {
        for row in rows {
            self.changes.added_rows.remove(row);
            self.changes.removed_rows.insert(*row);
        }
        Ok(())
    }

    async fn entry(&mut self, space: &str, key: &str) -> Result<Option<String>> {
        let entry_key = (space.to_owned(), key.to_owned());
        if let Some(value) = self.entries_written.get(&entry_key) {
            return Ok(value.clone());
        }
        let entry = read::entries(&*self.storage, space, key..=key, false, 1).await?.pop();
        let (stored, value) = entry.map(|entry| (entry.stored, entry.value)).unzip();
        // If a second read differs, the first is out of date, and the commit will be refused.
        self.entries_read.entry(entry_key).or_insert(stored);
        Ok(value)
    }

    async fn entry_values(&mut self, space: &str, keys: &[String]) -> Result<Vec<Option<String>>> {
        let texts = read::stored_texts(&*self.storage, space, keys).await?;
        let mut values = Vec::with_capacity(keys.len());
        for (key, stored) in keys.iter().zip(texts) {
            let entry_key = (space.to_owned(), key.clone());
            if let Some(value) = self.entries_written.get(&entry_key) {
                values.push(value.clone());
                continue;
            }
            values.push(read::value_of(&*self.storage, space, key, stored.as_deref()).await?);
            self.entries_read.entry(entry_key).or_insert(stored);
        }
        Ok(values)
    }

    async fn set_entry(&mut self, space: &str, key: &str, value: Option<&str>) -> Result<()> {
        self.entries_written.insert((space.to_owned(), key.to_owned()), value.map(str::to_owned));
        Ok(())
    }

    async fn set_settings(&mut self, settings: &str) -> Result<()> {
        self.depends_on_log = true;
        self.changes.settings = Some(settings.to_owned());
        Ok(())
    }

    async fn commit(mut self: Box<Self>) -> Result<()> {
        if !self.has_writes() {
            self.end_reservation().await;
            return Ok(());
        }
        self.read_replaced_entries().await?;
        let batch_id = apply::new_batch_id();
        let (mut batch, settings) = self.to_batch(batch_id);
        for _ in 0..=MOST_RESENDS {
            let mut next = self.head.followed_by(batch_id);
            next.cursor = self.changes.records.last().map_or(next.cursor, EventRecord::cursor);
            next.stored_settings = settings.clone().unwrap_or(next.stored_settings);
            match apply::apply(&*self.storage, &mut batch, next).await? {
                Attempt::Applied(mut head) => {
                    head.settings = self.changes.settings.take().unwrap_or(head.settings);
                    self.writer.note_applied(self.head.cursor, &batch, head);
                    return Ok(());
                }
                Attempt::Refused(head) if self.is_valid_at(&head).await? => self.head = head,
                Attempt::Refused(_) => break,
            }
        }
        self.writer.recent.forget();
        self.writer.losses = self.writer.losses.saturating_add(1);
        Err(ErrorKind::Conflict.error("the transaction was overtaken"))
    }

    async fn rollback(self: Box<Self>) {
        self.end_reservation().await;
    }
}
