//! Reading a store whose file or folder this process may not write.
//!
//! Even a reader of a WAL database makes files beside it, for the locks. Where it cannot, or could not remove them
//! again, it reads without locks, and makes sure afterwards that no writer has come meanwhile.

use std::{
    path::Path,
    time::{Duration, SystemTime},
};

use rusqlite::{Connection, OpenFlags};

use super::{
    failure,
    files::{self, beside},
};
use crate::error::{ErrorKind, Result};

/// How often a read is repeated because a writer has come or gone during it.
const ATTEMPTS: usize = 5;

/// Whether there is a file that can only be read from here.
pub(super) fn applies_to(path: &Path) -> bool {
    let path = files::real_path(path);
    let can_lock = path.parent().is_some_and(is_writable)
        || is_writable(&beside(&path, "-wal")) && is_writable(&beside(&path, "-shm"));
    path.is_file() && !(is_writable(&path) && can_lock)
}

/// This must not open the file, since closing it again would drop the process's locks on it.
#[cfg(unix)]
fn is_writable(path: &Path) -> bool {
    use rustix::fs::{Access, AtFlags, CWD, accessat};
    accessat(CWD, path, Access::WRITE_OK, AtFlags::EACCESS).is_ok()
}

#[cfg(not(unix))]
fn is_writable(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.is_dir() || !metadata.permissions().readonly())
}

/// Runs a read on a connection of its own.
pub(super) fn read<T>(
    path: &Path,
    lock_timeout: Duration,
    work: impl Fn(&mut Connection) -> Result<T>,
) -> Result<T> {
    let path = files::real_path(path);
    for _ in 0..ATTEMPTS {
        let before = Stamps::of(&path);
        let result = connect(&path, &before, lock_timeout).and_then(|mut connection| work(&mut connection));
        if before.has_locks() && result.is_ok() || Stamps::of(&path) == before {
            return result;
        }
    }
    Err(ErrorKind::Unavailable.error(format_args!("{path:?} keeps changing while it is read without locks")))
}

/// The size and the time of the last change of each file that exists.
#[derive(PartialEq)]
struct Stamps {
    database: Option<Stamp>,
    wal: Option<Stamp>,
    wal_index: Option<Stamp>,
    journal: Option<Stamp>,
}

type Stamp = (u64, Option<SystemTime>);

impl Stamps {
    fn of(path: &Path) -> Self {
        let stamp = |suffix: &str| {
            beside(path, suffix).metadata().ok().map(|metadata| (metadata.len(), metadata.modified().ok()))
        };
        Self { database: stamp(""), wal: stamp("-wal"), wal_index: stamp("-shm"), journal: stamp("-journal") }
    }

    /// Whether SQLite can lock in its usual way, without making a file.
    fn has_locks(&self) -> bool {
        self.wal.is_some() && self.wal_index.is_some() || self.journal.is_some()
    }
}

fn connect(path: &Path, stamps: &Stamps, lock_timeout: Duration) -> Result<Connection> {
    let reads_wal_alone = !stamps.has_locks() && stamps.wal.is_some();
    let options = match (stamps.has_locks(), reads_wal_alone) {
        (true, _) => "",
        (_, true) if cfg!(unix) => "vfs=unix-none",
        (_, true) => "vfs=win32-none",
        // This ignores a WAL, so it is only right without one.
        (false, false) => "immutable=1",
    };
    let escaped: String =
        path.as_os_str().as_encoded_bytes().iter().map(|byte| format!("%{byte:02X}")).collect();
    let flags =
        OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection =
        Connection::open_with_flags(format!("file:{escaped}?{options}"), flags).map_err(failure)?;
    super::connection::wait_for_locks(&connection, lock_timeout)?;
    files::leave_wal_alone(&connection);
    if reads_wal_alone {
        // In this mode SQLite keeps the WAL's index in memory.
        connection.query_row("PRAGMA locking_mode = EXCLUSIVE", [], |_| Ok(())).map_err(failure)?;
    }
    Ok(connection)
}
