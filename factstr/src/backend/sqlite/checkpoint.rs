//! Moving the write-ahead log (WAL) into the database, so that it can start over.
//!
//! SQLite's automatic checkpoints are off, for two reasons. They never wait for readers, so readers that overlap let
//! the WAL grow without end. And they run without the write lock, which before SQLite 3.51.3 lets another
//! connection's commit restart the WAL under them and lose data (the "WAL-reset" bug). SQLite's waiting modes do
//! not help there, since they go on without the lock if it is busy. So here one connection holds the write lock
//! while a second one does the checkpoint.

use std::time::Duration;

use rusqlite::Connection;

use super::failure;
use crate::{
    error::Result,
    platform::{self, Instant},
};

/// The size at which the WAL is moved. A page that has changed many times by then is copied only once.
pub(super) const WAL_BYTES: u64 = 16 << 20;

/// How long writers wait for readers, for each [`WAL_BYTES`] that the WAL holds.
const READER_WAIT: Duration = Duration::from_secs(2);
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub(super) struct Checkpointer {
    connection: Connection,
    /// The checkpoints since the WAL last started over.
    attempts: Option<Attempts>,
}

#[derive(Clone, Copy, Default)]
struct Attempts {
    last: Progress,
    /// How long the last one waited for readers after it had moved everything.
    extra_wait: Duration,
    /// After one has given up waiting, the size at which the next is due.
    retry_size: u64,
}

/// Counts of frames, each of which is one version of a page.
#[derive(Clone, Copy, Default)]
struct Progress {
    in_wal: i64,
    moved: i64,
}

impl Progress {
    /// SQLite reports -1 for both if another checkpoint is running.
    fn is_complete(self) -> bool {
        self.moved == self.in_wal && self.moved >= 0
    }
}

impl Checkpointer {
    pub(super) fn new(connection: Connection) -> Self {
        Self { connection, attempts: None }
    }

    pub(super) fn connection(&self) -> &Connection {
        &self.connection
    }

    /// Runs a checkpoint if one is due, and returns whether it has moved everything. The caller must hold the write
    /// lock on another connection, and must then begin anew: only a later transaction can restart the WAL.
    pub(super) fn run_if_due(&mut self, wal_size: u64) -> Result<bool> {
        if wal_size <= WAL_BYTES {
            self.attempts = None;
            return Ok(false);
        }
        let earlier = self.attempts.unwrap_or_default();
        if wal_size < earlier.retry_size {
            return Ok(false);
        }
        let longest_wait = READER_WAIT.saturating_mul((wal_size / WAL_BYTES) as u32).min(LONGEST_WAIT);
        let mut progress = self.move_frames()?;
        // A reader that has held the same place since the last attempt is not about to leave.
        let is_stuck = earlier.retry_size > 0 && progress.moved == earlier.last.moved;
        let started = Instant::now();
        while !progress.is_complete() && !is_stuck && started.elapsed() < longest_wait {
            platform::block_for(Duration::from_millis(1));
            progress = self.move_frames()?;
        }
        let mut extra_wait = started.elapsed();
        if earlier.last.is_complete() && earlier.last.in_wal > 0 && progress.in_wal > earlier.last.in_wal {
            extra_wait = extra_wait.max(earlier.extra_wait * 2).max(Duration::from_millis(1));
        }
        let gives_up = !progress.is_complete() || extra_wait > longest_wait;
        let retry_size = if gives_up { wal_size + WAL_BYTES } else { 0 };
        self.attempts =
            Some(Attempts { last: progress, extra_wait: extra_wait.min(longest_wait), retry_size });
        if !gives_up {
            // Readers that began before the last frame was moved still keep the WAL from starting over, and SQLite
            // does not say when they are done. They get as long as those before them took, and twice as long each
            // time that proves too short.
            platform::block_for(extra_wait);
        }
        Ok(!gives_up)
    }

    fn move_frames(&self) -> Result<Progress> {
        let progress = |row: &rusqlite::Row<'_>| Ok(Progress { in_wal: row.get(1)?, moved: row.get(2)? });
        self.connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], progress).map_err(failure)
    }
}
