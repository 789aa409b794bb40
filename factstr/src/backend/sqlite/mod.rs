//! The backend behind a file path: SQLite in WAL mode, with `synchronous=FULL`.

mod connection;
mod read;
mod setup;
mod transaction;
mod user_sql;

use std::{ops::RangeInclusive, path::Path, sync::Arc};

use connection::{Access, Pool};
use rusqlite::{Connection, ErrorCode, params};
use serde_json::Value;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{
    Backend, IndexRow, OpenOptions, Reading, Scan, Skim, SqlOutput, Transaction, async_trait,
    columns::signed, detached,
};
use crate::error::{Error, ErrorKind, Result, closed};

/// The SQL that makes an empty file a store.
pub fn setup_sql() -> &'static str {
    include_str!("schema.sql")
}

const READERS: u32 = 8;

pub(super) struct SqliteBackend {
    readers: Arc<Pool>,
    reading: Arc<Semaphore>,
    writers: Arc<Pool>,
    options: OpenOptions,
}

impl SqliteBackend {
    pub(super) async fn open(path: &Path, options: &OpenOptions) -> Result<Self> {
        // Connections open later, perhaps after the working directory has changed. An absolute path is
        // also never taken for a `file:` URI.
        let path = std::path::absolute(path)
            .map_err(|error| Error::caused(ErrorKind::InvalidInput, "invalid path", error))?;
        let backend = Self {
            readers: Pool::new(path.clone(), Access::Read, options.lock_timeout),
            reading: Arc::new(Semaphore::new(READERS as usize)),
            writers: Pool::new(path.clone(), Access::Write, options.lock_timeout),
            options: options.clone(),
        };
        let options = options.clone();
        off_the_workers(move || setup::prepare(&path, &options)).await?;
        Ok(backend)
    }

    async fn with_reader<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (readers, reading) = (self.readers.clone(), self.reading.clone());
        let read = move |permit: OwnedSemaphorePermit| {
            off_the_workers(move || {
                let result = readers.get().and_then(|mut connection| work(&mut connection));
                drop(permit);
                result
            })
        };
        match reading.clone().try_acquire_owned() {
            Ok(permit) => read(permit).await,
            Err(_) => {
                detached(async { read(reading.acquire_owned().await.map_err(|_| closed())?).await }).await
            }
        }
    }
}

async fn off_the_workers<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(super::interrupted)?
}

#[async_trait]
impl Backend for SqliteBackend {
    async fn read(&self, scans: &[Scan]) -> Result<Reading> {
        let scans = scans.to_vec();
        self.with_reader(move |connection| {
            // The snapshot lasts for these pages only, so a slow consumer never keeps the WAL from being reused.
            connection::run(connection, "BEGIN")?;
            let reading = read::read(connection, &scans)?;
            connection::run(connection, "COMMIT")?;
            Ok(reading)
        })
        .await
    }

    async fn skim(&self, after: u64, through: u64) -> Result<Option<Skim>> {
        self.with_reader(move |connection| read::skim(connection, after, through).map_err(failure))
            .await
            .map(Some)
    }

    async fn entries(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        limit: usize,
    ) -> Result<Vec<(String, String)>> {
        let parameters =
            (space.to_owned(), (*keys.start()).to_owned(), (*keys.end()).to_owned(), signed(limit));
        let sql = "SELECT key, value FROM factstr_entries WHERE space = ? AND key BETWEEN ? AND ? ORDER BY key LIMIT ?";
        self.with_reader(move |connection| {
            read::rows(connection, sql, parameters, |row| Ok((row.get(0)?, row.get(1)?)))
        })
        .await
    }

    async fn index_rows(&self, after: IndexRow, limit: usize) -> Result<Vec<IndexRow>> {
        let sql = "SELECT key, sequence_number FROM factstr_index WHERE (key, sequence_number) > (?, ?) \
                   ORDER BY key, sequence_number LIMIT ?";
        self.with_reader(move |connection| {
            read::rows(
                connection,
                sql,
                params![after.key, signed(after.sequence_number), signed(limit)],
                |row| Ok(IndexRow { key: row.get(0)?, sequence_number: row.get::<_, i64>(1)? as u64 }),
            )
        })
        .await
    }

    async fn begin(&self) -> Result<Box<dyn Transaction>> {
        Ok(Box::new(transaction::Immediate::begin(self.writers.get()?, &self.options)?))
    }

    async fn query_sql(&self, statement: &str, parameters: &[Value]) -> Result<SqlOutput> {
        let (statement, parameters, timeout) =
            (statement.to_owned(), parameters.to_vec(), self.options.sql_timeout);
        self.with_reader(move |connection| user_sql::run(connection, &statement, &parameters, timeout)).await
    }

    async fn close(&self) {
        let _idle = self.reading.acquire_many(READERS).await;
        self.readers.clear();
        // The last connection to close moves the WAL into the file.
        self.writers.clear();
    }
}

fn failure(error: rusqlite::Error) -> Error {
    let kind = match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked | ErrorCode::FileLockingProtocolFailed) => {
            ErrorKind::Unavailable
        }
        Some(ErrorCode::DatabaseCorrupt) => ErrorKind::Corrupt,
        Some(ErrorCode::NotADatabase) => ErrorKind::Incompatible,
        _ => ErrorKind::Storage,
    };
    Error::caused(kind, "SQLite", error)
}
