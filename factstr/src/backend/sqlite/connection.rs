//! Opening, keeping and reusing connections.

use std::{
    ops::{Deref, DerefMut},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags};

use super::failure;
use crate::error::{ErrorKind, Result};

/// Each id that a commit touches costs it one page of the index, so small pages make small commits.
pub(super) const PAGE_BYTES: u32 = 2048;

/// The WAL grows to 16 MiB between checkpoints, which then copy a page that changed many times only once. The
/// writer waits for the lock in `while_busy`, which polls far more often than SQLite does.
const WRITER_PRAGMAS: &str = "PRAGMA cache_size = -16384; PRAGMA wal_autocheckpoint = 8192; \
    PRAGMA journal_size_limit = 33554432; PRAGMA foreign_keys = ON; PRAGMA busy_timeout = 0";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Read,
    Write,
}

pub(super) struct Pool {
    path: PathBuf,
    access: Access,
    lock_timeout: Duration,
    idle: Mutex<Vec<Connection>>,
}

impl Pool {
    pub(super) fn new(path: PathBuf, access: Access, lock_timeout: Duration) -> Arc<Self> {
        Arc::new(Self { path, access, lock_timeout, idle: Mutex::default() })
    }

    pub(super) fn get(self: &Arc<Self>) -> Result<Pooled> {
        let idle = self.idle.lock().pop();
        let connection = idle.map_or_else(|| self.connect(), Ok)?;
        Ok(Pooled { connection: Some(connection), pool: self.clone() })
    }

    pub(super) fn clear(&self) {
        self.idle.lock().clear();
    }

    fn connect(&self) -> Result<Connection> {
        let connection = connect(&self.path, OpenFlags::empty(), self.lock_timeout)?;
        connection.set_prepared_statement_cache_capacity(64);
        make_durable(&connection)?;
        let pragmas = match self.access {
            Access::Read => "PRAGMA query_only = ON",
            Access::Write => WRITER_PRAGMAS,
        };
        connection.execute_batch(pragmas).map_err(failure)?;
        Ok(connection)
    }
}

pub(super) fn connect(path: &Path, extra: OpenFlags, lock_timeout: Duration) -> Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX | extra;
    let connection = Connection::open_with_flags(path, flags).map_err(failure)?;
    connection.busy_timeout(lock_timeout.min(Duration::from_millis(i32::MAX as u64))).map_err(failure)?;
    Ok(connection)
}

/// On macOS only `fullfsync` reaches the disk; elsewhere it does nothing.
pub(super) fn make_durable(connection: &Connection) -> Result<()> {
    connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON").map_err(failure)
}

pub(super) fn run(connection: &Connection, sql: &str) -> Result<()> {
    connection.prepare_cached(sql).and_then(|mut statement| statement.execute([])).map(drop).map_err(failure)
}

/// Repeats `attempt` while another connection holds a lock. SQLite does not queue waiters, and a busy
/// writer frees the lock for microseconds only, so the pauses are short and random.
pub(super) fn while_busy<T>(timeout: Duration, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(error) if error.kind() == ErrorKind::Unavailable => {
                if start.elapsed() >= timeout {
                    return Err(error.context(format_args!("the write lock was not free within {timeout:?}")));
                }
                std::thread::sleep(Duration::from_micros(fastrand::u64(50..1000)));
            }
            result => return result,
        }
    }
}

/// A connection that goes back to its pool on drop, with any open transaction rolled back.
pub(super) struct Pooled {
    connection: Option<Connection>,
    pool: Arc<Pool>,
}

impl Deref for Pooled {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.connection.as_ref().expect("the connection is only taken on drop")
    }
}

impl DerefMut for Pooled {
    fn deref_mut(&mut self) -> &mut Connection {
        self.connection.as_mut().expect("the connection is only taken on drop")
    }
}

impl Drop for Pooled {
    fn drop(&mut self) {
        let reusable =
            |connection: &Connection| connection.is_autocommit() || run(connection, "ROLLBACK").is_ok();
        if let Some(connection) = self.connection.take().filter(reusable) {
            self.pool.idle.lock().push(connection);
        }
    }
}
