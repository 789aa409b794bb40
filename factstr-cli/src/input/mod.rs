//! Reading files as people save them, and other libraries' databases. Nothing here knows about a store.

pub mod csv;
pub mod database;
pub mod json;
mod row;
mod sqlite_file;
mod text;
pub mod time;

use std::{
    fs::File,
    io::{self, Cursor, IsTerminal, Read},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use flate2::read::MultiGzDecoder;
pub use row::{Field, Place, Row};
pub use text::Text;

use crate::terminal::Progress;

type Bytes = Box<dyn Read>;

const SQLITE_START: &[u8] = b"SQLite format 3\0";

fn is_standard_input(path: &Path) -> bool {
    path == Path::new("-")
}

/// How messages name an input.
pub fn name(path: &Path) -> String {
    if is_standard_input(path) {
        "standard input".to_owned()
    } else if crate::location::postgres_url(path.as_os_str()).is_some() {
        "the source database".to_owned()
    } else {
        path.display().to_string()
    }
}

/// The bytes of a file, or of standard input for `-`, with a progress bar.
pub fn open(path: &Path) -> Result<Bytes> {
    if is_standard_input(path) {
        let progress =
            if io::stdin().is_terminal() { Progress::hidden() } else { Progress::bytes("Reading", None) };
        return Ok(Box::new(progress.reading(io::stdin())));
    }
    ensure!(!path.is_dir(), "this is a folder; name a file");
    let file = File::open(path).context("cannot open it")?;
    let length = file.metadata().ok().filter(|about| about.is_file()).map(|about| about.len());
    Ok(Box::new(Progress::bytes("Reading", length).reading(file)))
}

/// The first bytes, which tell what kind of file it is, and a reader that still has all of them.
fn sniff(mut bytes: Bytes) -> Result<(Vec<u8>, Bytes)> {
    let mut start = Vec::new();
    bytes.by_ref().take(32).read_to_end(&mut start).context("it is truncated or cannot be read")?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(bytes))))
}

/// As [`sniff`], for what is inside if the bytes are gzipped.
fn unpack(bytes: Bytes) -> Result<(Vec<u8>, Bytes)> {
    let (start, bytes) = sniff(bytes)?;
    if start.starts_with(&[0x1f, 0x8b]) {
        sniff(Box::new(MultiGzDecoder::new(bytes)))
    } else {
        Ok((start, bytes))
    }
}
