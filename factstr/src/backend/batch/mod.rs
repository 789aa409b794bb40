//! A smaller contract, for databases that have no lock to wait for.
//!
//! A [`BatchStorage`] reads in order, and applies a [`Batch`] of writes atomically if the store's [`Head`] is still
//! the one that the batch was made for. A [`BatchBackend`] turns that into a [`Backend`](super::Backend):
//!
//! - It keeps a transaction's writes in memory, and commits them as one batch.
//! - It reads the head first, and then only events up to it. The log only grows, so that is a snapshot.
//! - While no other process writes, it checks conditions against its own last batches, so an append is a single request.
//!   It then also reads the head and the events at the same time.
//! - It stores a value that is too large for the database in several parts.
//! - If another process has applied a batch first, it tries again. One that keeps losing asks the others to wait.
//! - If the answer to a batch is lost, it finds out from the head whether the batch was applied.
//!
//! `examples/custom_backend/batch_storage.rs` is a whole implementation.

mod adapter;
mod apply;
mod head;
mod parts;
mod read;
mod transaction;

use std::ops::RangeInclusive;

pub use adapter::BatchBackend;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{IndexRow, Limits, async_trait};
use crate::{Timestamp, error::Result};

/// A database that keeps a head, events, index rows and entries. Implement it with [`macro@async_trait`].
///
/// Every read must see the whole of each batch that was applied before the read began, by any process, and nothing
/// that a crash could take back. It need not be a snapshot: it may see part of a batch that is applied while it runs.
/// But once it has shown any part of a batch, the next read must see all of it. Events and index rows are only asked for up to a
/// head that this storage has returned or applied, and need be no newer than that.
///
/// No method may block its thread. None is given an empty list, an empty range or a limit of 0.
///
/// Make errors with [`Error::new`](crate::Error::new). Report a passing fault that stored nothing as
/// [`Unavailable`](crate::ErrorKind::Unavailable), and one that trying again cannot mend as
/// [`Storage`](crate::ErrorKind::Storage).
#[async_trait]
pub trait BatchStorage: Send + Sync + 'static {
    /// The head of the last batch that was applied, or the default before the first.
    async fn head(&self) -> Result<Head>;

    /// The events whose sequence numbers are in these ranges, in any order. The ranges do not overlap, and hold at most
    /// 1,024 numbers together.
    async fn events(&self, sequence_numbers: &[RangeInclusive<u64>]) -> Result<Vec<StoredEvent>>;

    /// The sequence numbers of the events that have one of these ids, in any order.
    async fn sequence_numbers(&self, event_ids: &[Uuid]) -> Result<Vec<u64>>;

    /// The first `limit` index rows in a range, in order; or with `backwards` the last `limit`, last first. No sequence
    /// number in the range is above 2^53 - 1.
    async fn index_rows(
        &self,
        rows: RangeInclusive<IndexRow>,
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<IndexRow>>;

    /// The first `limit` entries of `space` whose key is in `keys`, as key and value, in the byte order of the keys; or with
    /// `backwards` the last `limit`, last first.
    async fn entries(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<(String, String)>>;

    /// If the stored head's revision is [`Batch::expected_revision`], makes all the batch's changes atomically and
    /// durably, and returns true. Otherwise it changes nothing and returns false. It may also return false if it meets
    /// another batch that is being applied.
    ///
    /// If the batch may or may not have been applied, fail with [`OutcomeUnknown`](crate::ErrorKind::OutcomeUnknown).
    /// After any other error, it must not be applied, now or later.
    async fn apply(&self, batch: &Batch) -> Result<bool>;

    /// The events that have an index row in one of these ranges, each with that row, in any order. If there are more than `limit`,
    /// any `limit` of them will do. The ranges do not overlap, and each has one key.
    ///
    /// It lets a load take one request after the head. With `None`, the adapter reads each range and then the events.
    async fn indexed_events(
        &self,
        _rows: &[RangeInclusive<IndexRow>],
        _limit: usize,
    ) -> Result<Option<Vec<(IndexRow, StoredEvent)>>> {
        Ok(None)
    }

    /// Those of these entries that exist, as key and value, in any order. There are at most 1,024 keys, and they differ.
    async fn entries_by_key(&self, space: &str, keys: &[String]) -> Result<Vec<(String, String)>> {
        let requests = keys.iter().map(|key| self.entries(space, key.as_str()..=key.as_str(), false, 1));
        Ok(read::concurrently(requests.collect()).await?.concat())
    }

    /// As [`Backend::limits`](super::Backend::limits). A commit is one batch, so it must fit one of the database's transactions.
    fn limits(&self) -> Limits {
        Limits::default()
    }

    /// The longest text that the database is given as a payload, as metadata, as an entry's value or as the head. It is
    /// 256 KiB unless you change it, and a limit below 2 KiB counts as 2 KiB. Event types and idempotency keys are never
    /// split, and have at most [`MAX_NAME_BYTES`](crate::limits::MAX_NAME_BYTES).
    fn max_value_bytes(&self) -> usize {
        256 << 10
    }

    /// As [`Backend::announce`](super::Backend::announce).
    fn announce(&self) {}

    /// As [`Backend::announced`](super::Backend::announced).
    async fn announced(&self) {
        std::future::pending().await
    }

    /// Releases files and connections.
    async fn close(&self) {}
}

/// The one value that every batch replaces.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Head {
    /// How many batches have been applied.
    pub revision: u64,
    /// What the adapter records, such as where the log ends. Keep it as it is.
    pub text: String,
}

impl Head {
    /// Puts a head together from what was stored.
    pub fn new(revision: u64, text: String) -> Self {
        Self { revision, text }
    }
}

/// Changes that are applied together or not at all. No row or entry is in it twice.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Batch {
    /// The revision that the stored head must have.
    pub expected_revision: u64,
    /// The head to store.
    pub head: Head,
    /// New events, which continue the log without a gap and have new ids.
    pub events: Vec<StoredEvent>,
    /// Index rows to add. They may exist already.
    pub added_rows: Vec<IndexRow>,
    /// Index rows to remove, if they exist.
    pub removed_rows: Vec<IndexRow>,
    /// Entries to set or to remove.
    pub entries: Vec<EntryChange>,
}

/// An entry's new value.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct EntryChange {
    /// The space that the entry is in.
    pub space: String,
    /// Its key there, which is at most 64 bytes longer than [`MAX_NAME_BYTES`](crate::limits::MAX_NAME_BYTES).
    pub key: String,
    /// `None` removes the entry, if it exists.
    pub value: Option<String>,
}

/// An [`EventRecord`](crate::EventRecord) as a [`BatchStorage`] keeps it. Every field must come back exactly. To build
/// one from a database's columns, start from the default and set its fields.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StoredEvent {
    /// The event's number in the log.
    pub sequence_number: u64,
    /// Its id.
    pub event_id: Uuid,
    /// When it happened, to the nanosecond.
    pub occurred_at: Timestamp,
    /// Its stored name.
    pub event_type: String,
    /// The version of the payload's shape.
    pub schema_version: u32,
    /// JSON text; or, for a long one, `@` and the name of the entries that hold its parts.
    pub payload: String,
    /// The text of a JSON object, or a name of parts as for the payload.
    pub metadata: String,
    /// The sequence number of the last event of its commit.
    pub commit_end: u64,
    /// The commit's idempotency key, on its first event.
    pub idempotency_key: Option<String>,
}
