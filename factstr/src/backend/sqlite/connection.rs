//! Opening, keeping and reusing connections.

use std::{
    ops::{Deref, DerefMut},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use rusqlite::{Connection, OpenFlags};

use super::{checkpoint::WAL_BYTES, failure, files::Files};
use crate::{
    backend::idle::IdleConnections,
    error::{ErrorKind, Result},
    platform::{self, Instant},
};

/// Each id that a commit touches costs it one page of the index, so small pages make small commits.
pub(super) const PAGE_BYTES: u32 = 2048;

/// How long the connections that a burst of reads has opened stay open after it.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// The writer does its own checkpoints, and waits for the lock in `while_busy`, which polls far more often than
/// SQLite does. A WAL that starts over is cut to the limit, so a longer file means that a checkpoint is due.
fn writer_pragmas() -> String {
    format!(
        "PRAGMA cache_size = -16384; PRAGMA wal_autocheckpoint = 0; PRAGMA journal_size_limit = {WAL_BYTES}; \
         PRAGMA foreign_keys = ON; PRAGMA busy_timeout = 0"
    )
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Read,
    Write,
}

pub(super) struct Pool {
    path: PathBuf,
    access: Access,
    lock_timeout: Duration,
    idle: Arc<IdleConnections<OpenConnection>>,
}

/// The fields drop in this order, so that the connection of [`Files`] is the last to close.
struct OpenConnection {
    connection: Connection,
    files: Arc<Files>,
}

impl Pool {
    pub(super) fn new(path: PathBuf, access: Access, lock_timeout: Duration) -> Arc<Self> {
        Arc::new(Self { path, access, lock_timeout, idle: IdleConnections::new(IDLE_TIMEOUT, 1) })
    }

    pub(super) fn get(self: &Arc<Self>) -> Result<Pooled> {
        let open = self.idle.take().map_or_else(|| self.connect(), Ok)?;
        Ok(Pooled { open: Some(open), pool: self.clone() })
    }

    pub(super) fn clear(&self) {
        self.idle.clear();
    }

    fn connect(&self) -> Result<OpenConnection> {
        let files = Files::open(&self.path, self.lock_timeout)?;
        let connection = connect(&self.path, OpenFlags::empty(), self.lock_timeout)?;
        connection.set_prepared_statement_cache_capacity(64);
        make_durable(&connection)?;
        let pragmas = match self.access {
            Access::Read => "PRAGMA query_only = ON".to_owned(),
            Access::Write => writer_pragmas(),
        };
        connection.execute_batch(&pragmas).map_err(failure)?;
        Ok(OpenConnection { connection, files })
    }
}

pub(super) fn connect(path: &Path, extra: OpenFlags, lock_timeout: Duration) -> Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX | extra;
    let connection = Connection::open_with_flags(path, flags).map_err(failure)?;
    wait_for_locks(&connection, lock_timeout).map(|()| connection)
}

pub(super) fn wait_for_locks(connection: &Connection, timeout: Duration) -> Result<()> {
    connection.busy_timeout(timeout.min(Duration::from_millis(i32::MAX as u64))).map_err(failure)
}

/// On macOS only `fullfsync` reaches the disk; elsewhere it does nothing.
pub(super) fn make_durable(connection: &Connection) -> Result<()> {
    connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON").map_err(failure)
}

pub(super) fn run(connection: &Connection, sql: &str) -> Result<()> {
    connection.prepare_cached(sql).and_then(|mut statement| statement.execute([])).map(drop).map_err(failure)
}

/// Repeats `attempt` while another connection holds a lock. `waited` counts towards the timeout.
///
/// SQLite does not queue waiters, and a busy writer frees the lock for microseconds only, so the pauses are short and
/// random. After each one the thread is offered to other tasks, since one of them may be the holder of the lock.
pub(super) async fn while_busy<T>(
    connection: &mut Connection,
    timeout: Duration,
    waited: Duration,
    attempt: impl Fn(&Connection) -> Result<T>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt(connection) {
            Err(error) if error.kind() == ErrorKind::Unavailable => {
                if waited + start.elapsed() >= timeout {
                    return Err(error.context(format_args!("the write lock was not free within {timeout:?}")));
                }
                platform::block_for(Duration::from_micros(platform::random().u64(50..1000)));
            }
            result => return result,
        }
        platform::share_thread().await;
    }
}

/// A connection that goes back to its pool on drop, with any open transaction rolled back.
pub(super) struct Pooled {
    open: Option<OpenConnection>,
    pool: Arc<Pool>,
}

impl Pooled {
    fn open(&self) -> &OpenConnection {
        self.open.as_ref().expect("the connection is only taken on drop")
    }

    fn open_mut(&mut self) -> &mut OpenConnection {
        self.open.as_mut().expect("the connection is only taken on drop")
    }

    pub(super) fn files(&self) -> &Files {
        &self.open().files
    }
}

impl Deref for Pooled {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.open().connection
    }
}

impl DerefMut for Pooled {
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.open_mut().connection
    }
}

impl Drop for Pooled {
    fn drop(&mut self) {
        let reusable = |open: &OpenConnection| {
            open.connection.is_autocommit() || run(&open.connection, "ROLLBACK").is_ok()
        };
        if let Some(open) = self.open.take().filter(reusable) {
            self.pool.idle.put(open);
        }
    }
}
