use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use rusqlite::{Connection, ErrorCode, Params, ffi::SQLITE_IOERR_WRITE, params, params_from_iter};
use serde_json::Value;

use super::{
    connection::{self, Access, Pooled},
    failure, read,
    timestamps::TimestampSearch,
    user_sql,
};
use crate::{
    EventRecord,
    backend::{
        IndexRow, OpenOptions, Reading, Scan, SqlOutput, Transaction, async_trait,
        columns::{metadata_text, signed},
    },
    error::{ErrorKind, Result},
    platform::Instant,
};

const INSERT_EVENT: &str = "INSERT INTO factstr_events (sequence_number, event_id, occurred_second, occurred_nanosecond, \
    event_type, schema_version, commit_end, idempotency_key, metadata, payload) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";

const INSERT_ROW: &str = "INSERT OR IGNORE INTO factstr_index (key, sequence_number) VALUES (?, ?)";
const ROWS_PER_STATEMENT: usize = 32;
static INSERT_ROWS: LazyLock<String> =
    LazyLock::new(|| INSERT_ROW.to_owned() + &", (?, ?)".repeat(ROWS_PER_STATEMENT - 1));

const SET_ENTRY: &str = "INSERT INTO factstr_entries (space, key, value) VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET value = excluded.value";
const REMOVE_ENTRY: &str = "DELETE FROM factstr_entries WHERE space = ? AND key = ?";

/// A `BEGIN IMMEDIATE` transaction. Its methods block the thread of the store's writer.
pub(super) struct Immediate {
    connection: Pooled,
    /// How long a statement of the user's may take.
    sql_timeout: Duration,
    timestamps: Arc<TimestampSearch>,
}

impl Immediate {
    /// Takes the write lock for a caller who has `waited` already, and does a checkpoint first if one is due.
    pub(super) async fn begin(
        mut connection: Pooled,
        options: &OpenOptions,
        waited: Duration,
        timestamps: Arc<TimestampSearch>,
    ) -> Result<Self> {
        let started = Instant::now();
        let lock = |connection: &Connection| connection::run(connection, "BEGIN IMMEDIATE");
        connection::while_busy(&mut connection, options.lock_timeout, waited, lock).await?;
        let waited = waited + started.elapsed();
        let files = connection.files();
        let wal_size = files.checked_wal_size()?;
        let is_moved = files.checkpointer.lock().run_if_due(wal_size);
        // The commits are safe in the WAL, so a checkpoint that fails, as on a full disk, stops no transaction.
        if is_moved.inspect_err(|error| tracing::warn!(%error, "a checkpoint failed")).unwrap_or(false) {
            connection::run(&connection, "ROLLBACK")?;
            connection::while_busy(&mut connection, options.lock_timeout, waited, lock).await?;
        }
        Ok(Self { connection, sql_timeout: options.sql_timeout, timestamps })
    }

    /// Some errors make SQLite roll back by itself. If the user's code swallowed one, whatever came
    /// next would commit on its own.
    fn connection(&self) -> Result<&Connection> {
        if self.connection.is_autocommit() {
            return Err(ErrorKind::Sql.error("an earlier statement failed and rolled the transaction back"));
        }
        Ok(&self.connection)
    }

    fn execute(&self, sql: &str, parameters: impl Params) -> Result<()> {
        self.connection()?
            .prepare_cached(sql)
            .and_then(|mut statement| statement.execute(parameters))
            .map(drop)
            .map_err(failure)
    }

    fn write_entries<'a>(
        &self,
        space: &str,
        entries: impl IntoIterator<Item = (&'a str, Option<&'a str>)>,
    ) -> Result<()> {
        let mut set = self.connection()?.prepare_cached(SET_ENTRY).map_err(failure)?;
        let mut remove = self.connection()?.prepare_cached(REMOVE_ENTRY).map_err(failure)?;
        for (key, value) in entries {
            match value {
                Some(value) => set.execute([space, key, value]),
                None => remove.execute([space, key]),
            }
            .map_err(failure)?;
        }
        Ok(())
    }

    fn for_each_row(&self, sql: &str, rows: &[IndexRow]) -> Result<()> {
        let mut statement = self.connection()?.prepare_cached(sql).map_err(failure)?;
        rows.iter()
            .try_for_each(|row| statement.execute([row.key, signed(row.sequence_number)]).map(drop))
            .map_err(failure)
    }
}

#[async_trait]
impl Transaction for Immediate {
    async fn read(&mut self, scans: &[Scan]) -> Result<Reading> {
        read::read(self.connection()?, scans)
    }

    async fn insert(&mut self, records: &[EventRecord], rows: &[IndexRow]) -> Result<()> {
        let mut statement = self.connection()?.prepare_cached(INSERT_EVENT).map_err(failure)?;
        for record in records {
            let columns = params![
                signed(record.sequence_number),
                record.event_id.as_bytes(),
                record.occurred_at.unix_seconds(),
                record.occurred_at.subsec_nanos(),
                record.event_type,
                record.schema_version,
                signed(record.commit_end),
                record.idempotency_key,
                metadata_text(record),
                record.payload.as_str(),
            ];
            statement.execute(columns).map_err(failure)?;
        }
        let (batches, rest) = rows.as_chunks::<ROWS_PER_STATEMENT>();
        for batch in batches {
            let cells = batch.iter().flat_map(|row| [row.key, signed(row.sequence_number)]);
            self.execute(&INSERT_ROWS, params_from_iter(cells))?;
        }
        self.for_each_row(INSERT_ROW, rest)
    }

    async fn delete_index_rows(&mut self, rows: &[IndexRow]) -> Result<()> {
        self.for_each_row("DELETE FROM factstr_index WHERE key = ? AND sequence_number = ?", rows)
    }

    async fn entry(&mut self, space: &str, key: &str) -> Result<Option<String>> {
        Ok(read::entry_values(self.connection()?, space, &[key]).map_err(failure)?.pop().flatten())
    }

    async fn set_entry(&mut self, space: &str, key: &str, value: Option<&str>) -> Result<()> {
        self.write_entries(space, [(key, value)])
    }

    async fn set_entries(&mut self, space: &str, entries: &[(String, Option<String>)]) -> Result<()> {
        self.write_entries(space, entries.iter().map(|(key, value)| (key.as_str(), value.as_deref())))
    }

    async fn set_settings(&mut self, settings: &str) -> Result<()> {
        self.execute("UPDATE factstr_store SET settings = ?", [settings])
    }

    async fn run_sql(&mut self, statement: &str, parameters: &[Value]) -> Result<SqlOutput> {
        self.connection()?;
        user_sql::run(&mut self.connection, statement, parameters, self.sql_timeout)
    }

    async fn allows_sortable_timestamps(&mut self) -> Result<bool> {
        self.timestamps.allows_sortable(self.connection()?, Access::Write)
    }

    async fn commit(self: Box<Self>) -> Result<()> {
        connection::run(self.connection()?, "COMMIT").map_err(|error| {
            let cause = error.downcast_ref().and_then(rusqlite::Error::sqlite_error);
            match cause.map(|cause| (cause.code, i32::from(cause.extended_code))) {
                Some((ErrorCode::ConstraintViolation, _)) => error.with_kind(ErrorKind::Sql),
                // These come before the frame that marks the commit is whole.
                Some((ErrorCode::DiskFull | ErrorCode::DatabaseBusy, _) | (_, SQLITE_IOERR_WRITE)) => error,
                // After a failed fsync, say, the commit may be in the WAL, where recovery would find it.
                _ => error.with_kind(ErrorKind::OutcomeUnknown),
            }
        })?;
        // Whoever removed the WAL during the transaction may or may not have moved this commit out of it first.
        self.connection.files().check().map_err(|error| error.with_kind(ErrorKind::OutcomeUnknown))
    }
}
