//! Opens someone else's SQLite file without changing it, and without making a file beside it.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Result, ensure};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, OpenFlags};
use tempfile::TempDir;

use super::{SQLITE_START, is_standard_input, sniff, unpack};

/// Where the file's header says 2 for WAL mode.
const JOURNAL_MODE_BYTE: usize = 18;

pub struct SqliteFile {
    pub connection: Connection,
    _copy: Option<TempDir>,
}

impl SqliteFile {
    pub fn open(path: &Path) -> Result<Self> {
        let (stored_start, bytes) = sniff(super::open(path)?)?;
        let (start, mut bytes) = unpack(bytes)?;
        ensure!(
            start.starts_with(SQLITE_START),
            "this is not a SQLite database. For a PostgreSQL dump, load it into a database and give that URL"
        );
        let is_plain_file = !is_standard_input(path) && path.is_file() && start == stored_start;
        let path = if is_plain_file { path.canonicalize()? } else { path.to_owned() };
        let wal = beside(&path, "-wal");
        let shm = beside(&path, "-shm");
        // Even a reader makes the -wal and -shm files of a database in WAL mode, unless they are there already.
        if is_plain_file && (start.get(JOURNAL_MODE_BYTE) != Some(&2) || (wal.exists() && shm.exists())) {
            // Closing any handle to the file later would drop SQLite's locks on it.
            drop(bytes);
            let name = percent_encode(path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
            let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
            let connection = Connection::open_with_flags(format!("file:{name}?readonly_shm=1"), flags)?;
            return Ok(Self { connection, _copy: None });
        }

        let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
        let copy = folder.path().join("source");
        let before = [version(&path), version(&wal)];
        io::copy(&mut bytes, &mut File::create(&copy)?).context("cannot copy it to a temporary folder")?;
        if is_plain_file {
            if wal.exists() {
                io::copy(&mut File::open(&wal)?, &mut File::create(beside(&copy, "-wal"))?)?;
            }
            ensure!(
                before == [version(&path), version(&wal)],
                "it changed while it was being read; try again"
            );
        }
        Ok(Self { connection: Connection::open(copy)?, _copy: Some(folder) })
    }
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn version(path: &Path) -> Option<(u64, SystemTime)> {
    let about = fs::metadata(path).ok()?;
    Some((about.len(), about.modified().ok()?))
}
