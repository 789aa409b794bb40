//! Storage, and how to supply your own.
//!
//! A [`Backend`] keeps four things and understands none of them: the records, the index rows, a map of
//! text entries, and one settings text. Matching, conditions, grouping, retries, caching and
//! subscriptions are the [`Store`](crate::Store)'s work, so they are the same everywhere.
//!
//! | Your database | Implement |
//! |---|---|
//! | Has transactions, and a lock that others wait for | [`Backend`] and [`Transaction`] |
//! | Can only apply a batch of writes if one value is unchanged | [`batch::BatchStorage`], which is smaller |
//!
//! A [`Scheme`] lets programs open either by a URL, and a [`TenantHost`] lets them keep tenants there. With the feature `conformance`, `testing::conformance` holds a
//! backend to its contract.

pub mod batch;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod columns;
mod guarded;
mod host;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod idle;
mod limits;
mod location;
mod memory;
#[cfg(not(target_family = "wasm"))]
pub mod network;
mod payload_page;
#[cfg(feature = "postgres")]
pub mod postgres;
mod recent;
mod scan;
pub(crate) mod sql_text;
#[cfg(feature = "sqlite")]
pub mod sqlite;
#[cfg_attr(not(feature = "postgres"), allow(dead_code))]
mod tables;

use std::{collections::VecDeque, ops::RangeInclusive, time::Duration};

pub use async_trait::async_trait;
pub use guarded::{Guard, GuardedGroup, GuardedOutcome, Requirement};
pub use host::{TenantHost, tenant_is_gone};
pub use limits::Limits;
pub(crate) use location::Schemes;
pub use location::{OpenOptions, Scheme, open};
pub use memory::MemoryBackend;
pub use payload_page::PayloadPage;
pub use recent::RecentCommits;
pub use scan::{Reading, Scan, Selection};
use serde_json::Value;
#[cfg(feature = "postgres")]
use tables::NeighbourEntry;
#[doc(hidden)]
pub use tables::TableChanges;

use crate::{
    EventRecord,
    error::{Error, ErrorKind, Result},
};

/// The space, key and value of the entry which says that the user's tables get timestamps with nine digits of fraction.
pub(crate) const SORTABLE_TIMESTAMPS: (&str, &str, &str) = ("sql", "timestamps", "\"sortable\"");

/// Where a store keeps its data. Implement it with [`macro@async_trait`].
///
/// Reads are called on async workers and must not block. [`begin`](Self::begin) and everything on its transaction
/// run on a thread of the store's own, and may.
///
/// The first four methods are all that a backend needs. The others make it faster, or add SQL and notifications.
///
/// Report a passing fault that stored nothing as [`ErrorKind::Unavailable`].
#[async_trait]
pub trait Backend: Send + Sync + 'static {
    /// Runs the scans against one snapshot that includes every commit acknowledged so far.
    async fn read(&self, scans: &[Scan]) -> Result<Reading>;

    /// Up to `limit` entries of `space` whose key is in `keys`, as key and value, in the byte order of the keys.
    async fn entries(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        limit: usize,
    ) -> Result<Vec<(String, String)>>;

    /// Up to `limit` index rows greater than `after`, in order.
    async fn index_rows(&self, after: IndexRow, limit: usize) -> Result<Vec<IndexRow>>;

    /// Takes the write lock, waiting for its holder in this or any other process.
    async fn begin(&self) -> Result<Box<dyn Transaction>>;

    /// Begins a transaction that leaves the write lock alone, if the database can run one beside the
    /// writer. It is only used for entries and SQL, runs on async workers, and must not block.
    async fn begin_unlocked(&self) -> Result<Option<Box<dyn Transaction>>> {
        Ok(None)
    }

    /// As [`begin_unlocked`](Self::begin_unlocked), for a short transaction such as the renewal of a lease. It must not
    /// wait for a connection that the user's handlers may be holding.
    async fn begin_bookkeeping(&self) -> Result<Option<Box<dyn Transaction>>> {
        self.begin_unlocked().await
    }

    /// As [`begin`](Self::begin), for a caller who has waited for the lock this long already. Count that towards the
    /// lock timeout, so that callers in a queue do not each get a whole one.
    async fn begin_after_waiting(&self, _waited: Duration) -> Result<Box<dyn Transaction>> {
        self.begin().await
    }

    /// Whether each store on this backend gets a thread of its own for its transactions, as it does unless you return
    /// false. Then stores share a few threads. A transaction may still block those, but may move to another at each
    /// `await`.
    fn needs_own_thread(&self) -> bool {
        true
    }

    /// What one commit may hold, if the database needs less than the usual [limits](crate::limits).
    fn limits(&self) -> Limits {
        Limits::default()
    }

    /// The events after `after`, up to and including `through`, with only what a fold needs. A long replay asks for
    /// several of these pages at once. The page may end early. With `None`, the store reads whole records.
    async fn read_payloads(&self, _after: u64, _through: u64) -> Result<Option<PayloadPage>> {
        Ok(None)
    }

    /// As [`entries`](Self::entries), but the last `limit`, last first. Unless you replace it, it reads the whole range.
    async fn entries_backwards(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        limit: usize,
    ) -> Result<Vec<(String, String)>> {
        let mut last = VecDeque::new();
        let keep = |key, value| {
            last.push_front((key, value));
            last.truncate(limit);
            Ok(())
        };
        for_each_entry(self, space, keys, keep).await?;
        Ok(last.into())
    }

    /// The value of each of these entries, in their order. None may be read at an earlier moment than the first.
    async fn entry_values(&self, space: &str, keys: &[String]) -> Result<Vec<Option<String>>> {
        let mut values = Vec::with_capacity(keys.len());
        for key in keys {
            let entry = self.entries(space, key.as_str()..=key.as_str(), 1).await?.pop();
            values.push(entry.map(|(_, value)| value));
        }
        Ok(values)
    }

    /// How many entries of `space` have a key in `keys`.
    async fn count_entries(&self, space: &str, keys: RangeInclusive<&str>) -> Result<u64> {
        let mut count = 0;
        let add_one = |_, _| {
            count += 1;
            Ok(())
        };
        for_each_entry(self, space, keys, add_one).await?;
        Ok(count)
    }

    /// Whether the store should try [`append_guarded`](Self::append_guarded) before a transaction. That pays where
    /// each request is a round trip.
    fn prefers_guarded_appends(&self) -> bool {
        false
    }

    /// Checks the guards and durably stores what they allow, in one step under the write lock. It must not block.
    /// Whatever is not stored goes through [`begin`](Self::begin), so storing nothing is always right. If the records
    /// may or may not be stored, fail with [`ErrorKind::OutcomeUnknown`].
    async fn append_guarded(&self, _group: &GuardedGroup) -> Result<GuardedOutcome> {
        Ok(GuardedOutcome::new(0, 0))
    }

    /// Whether the user's tables are known to hold no timestamp with fewer than nine digits of fraction. Only the
    /// built-in backend for SQLite has tables for which that can be in question.
    #[doc(hidden)]
    async fn allows_sortable_timestamps(&self) -> Result<bool> {
        Ok(false)
    }

    /// With false, starting a read model fails at once. Otherwise it fails at its first statement, if the backend has no SQL.
    fn allows_read_models(&self) -> bool {
        true
    }

    /// Runs a statement of the user's that only reads.
    async fn query_sql(&self, _statement: &str, _parameters: &[Value]) -> Result<SqlOutput> {
        Err(no_sql())
    }

    /// Tells other processes that the log grew. It must return at once, and may get lost.
    fn announce(&self) {}

    /// Returns when another process may have appended. Subscribers poll as well, so it need not ever return.
    async fn announced(&self) {
        std::future::pending().await
    }

    /// Whether the store has an older format, which opening it was not allowed or not able to migrate.
    fn needs_migration(&self) -> bool {
        false
    }

    /// Releases files and connections.
    async fn close(&self) {}
}

/// Changes that become visible together or not at all. Dropping it undoes them and frees the lock.
#[async_trait]
pub trait Transaction: Send {
    /// As [`Backend::read`], with this transaction's changes.
    async fn read(&mut self, scans: &[Scan]) -> Result<Reading>;

    /// Adds records, which continue the log without a gap, and index rows, which may exist already.
    async fn insert(&mut self, records: &[EventRecord], rows: &[IndexRow]) -> Result<()>;

    /// Removes index rows, if they exist.
    async fn delete_index_rows(&mut self, rows: &[IndexRow]) -> Result<()>;

    /// An entry's value. Other transactions that ask for the entry wait until this one has ended.
    async fn entry(&mut self, space: &str, key: &str) -> Result<Option<String>>;

    /// The value of each of these entries. They only change under the write lock, which this transaction holds, so they need no
    /// locks of their own.
    async fn entry_values(&mut self, space: &str, keys: &[String]) -> Result<Vec<Option<String>>> {
        let mut values = Vec::with_capacity(keys.len());
        for key in keys {
            values.push(self.entry(space, key).await?);
        }
        Ok(values)
    }

    /// Sets an entry, or removes it.
    async fn set_entry(&mut self, space: &str, key: &str, value: Option<&str>) -> Result<()>;

    /// As [`set_entry`](Self::set_entry), for several keys and their values. No key is there twice.
    async fn set_entries(&mut self, space: &str, entries: &[(String, Option<String>)]) -> Result<()> {
        for (key, value) in entries {
            self.set_entry(space, key, value.as_deref()).await?;
        }
        Ok(())
    }

    /// Replaces the text that every [`Reading`] carries.
    async fn set_settings(&mut self, settings: &str) -> Result<()>;

    /// Runs one statement of the user's, whose parameters are written `$1`, `$2` and so on.
    async fn run_sql(&mut self, _statement: &str, _parameters: &[Value]) -> Result<SqlOutput> {
        Err(no_sql())
    }

    /// Whether a rollback undoes `CREATE TABLE`, `DROP TABLE` and other DDL.
    ///
    /// If not, refuse DDL unless [`allow_ddl`](Self::allow_ddl) has been called and nothing has been written yet. The write lock and
    /// the locks on entries must outlast it. The store then makes sure that no two processes reset a read model at once.
    fn can_undo_ddl(&self) -> bool {
        true
    }

    /// Says that this transaction is a read model's reset or a [`sql_transaction`](crate::Store::sql_transaction), in which DDL
    /// does no harm even if it cannot be undone.
    fn allow_ddl(&mut self) {}

    /// Whether [`run_queued_sql`](Self::run_queued_sql) is quicker with many statements than with each alone. Otherwise it
    /// gets each statement as soon as that is queued.
    fn sends_queued_sql_together(&self) -> bool {
        false
    }

    /// Runs statements of the user's in order, and drops their results. A backend may send each before the one ahead of it
    /// is answered. After an error the transaction is rolled back.
    ///
    /// Add one to `succeeded` for each as soon as it has, so that the store can tell which one has failed or is stuck.
    async fn run_queued_sql(&mut self, statements: &[QueuedStatement], succeeded: &mut usize) -> Result<()> {
        for statement in statements {
            self.run_sql(&statement.text, &statement.parameters).await?;
            *succeeded += 1;
        }
        Ok(())
    }

    /// As [`Backend::allows_sortable_timestamps`]. A yes is recorded with the transaction, and holds for good.
    #[doc(hidden)]
    async fn allows_sortable_timestamps(&mut self) -> Result<bool> {
        Ok(false)
    }

    /// Starts noting what happens to the user's tables, if other stores can reach them.
    #[doc(hidden)]
    async fn watch_tables(&mut self) -> Result<()> {
        Ok(())
    }

    /// What has happened to them since, and the other stores' entries in `space`.
    #[doc(hidden)]
    async fn table_changes(&mut self, _space: &str) -> Result<Option<TableChanges>> {
        Ok(None)
    }

    /// Makes the changes durable. If they may or may not be, fail with [`ErrorKind::OutcomeUnknown`].
    ///
    /// A backend whose lock does not reach other processes fails with [`ErrorKind::Conflict`] if one of them has changed
    /// what this transaction read. The store then runs the transaction again.
    async fn commit(self: Box<Self>) -> Result<()>;

    /// Undoes the changes, for a backend that can do it more cheaply than on drop.
    async fn rollback(self: Box<Self>) {}
}

/// One row of the index. Rows order by key, then by sequence number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IndexRow {
    /// A hash of something that the event holds.
    pub key: i64,
    /// The event.
    pub sequence_number: u64,
}

impl IndexRow {
    /// Less than every stored row.
    pub const START: Self = Self { key: i64::MIN, sequence_number: 0 };
}

/// A statement from [`Sql::queue`](crate::Sql::queue).
#[derive(Debug)]
#[non_exhaustive]
pub struct QueuedStatement {
    /// Its parameters are written `$1`, `$2` and so on.
    pub text: String,
    /// Their values.
    pub parameters: Vec<Value>,
}

/// What a SQL statement gave.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct SqlOutput {
    /// The names of the columns.
    pub columns: Vec<String>,
    /// The rows, each with one value for each column.
    pub rows: Vec<Vec<Value>>,
    /// How many rows were inserted, updated or deleted.
    pub changed: u64,
}

/// Shows `visit` the key and value of each entry in a range, in order. It reads a page at a time.
pub(crate) async fn for_each_entry(
    backend: &(impl Backend + ?Sized),
    space: &str,
    keys: RangeInclusive<&str>,
    mut visit: impl FnMut(String, String) -> Result<()>,
) -> Result<()> {
    const PAGE: usize = 256;
    let (first, last) = keys.into_inner();
    let mut from = first.to_owned();
    loop {
        let page = backend.entries(space, from.as_str()..=last, PAGE).await?;
        // Keys hold no NUL, so this is the least key after the last one.
        let next = page.last().filter(|_| page.len() == PAGE).map(|(key, _)| format!("{key}\u{1}"));
        page.into_iter().try_for_each(|(key, value)| visit(key, value))?;
        let Some(next) = next.filter(|next| next.as_str() <= last) else { return Ok(()) };
        from = next;
    }
}

pub(crate) fn no_sql() -> Error {
    ErrorKind::Sql.error(
        "this store has no SQL database; list and find states with a view, or open a SQLite file, PostgreSQL or MySQL",
    )
}
