//! Limits that one database needs to be lower than the usual ones.

use crate::{
    EventRecord,
    error::{ErrorKind, Result},
    limits::{MAX_COMMIT_BYTES, MAX_COMMIT_EVENTS, MAX_PAYLOAD_BYTES},
};

/// What one commit may hold on a backend. The store refuses a larger one before the backend hears of it.
///
/// Each starts as the constant in [`limits`](crate::limits), and can only be lowered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub struct Limits {
    payload_bytes: usize,
    commit_events: usize,
    commit_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            payload_bytes: MAX_PAYLOAD_BYTES,
            commit_events: MAX_COMMIT_EVENTS,
            commit_bytes: MAX_COMMIT_BYTES,
        }
    }
}

impl Limits {
    /// The longest JSON text of one event's payload.
    pub fn payload_bytes(self, bytes: usize) -> Self {
        Self { payload_bytes: bytes.min(MAX_PAYLOAD_BYTES), ..self }
    }

    /// The most events in one commit. Imports and moves of tenants need about 10,000.
    pub fn commit_events(self, events: usize) -> Self {
        Self { commit_events: events.min(MAX_COMMIT_EVENTS), ..self }
    }

    /// The most text in one commit, counting types, payloads and metadata.
    pub fn commit_bytes(self, bytes: usize) -> Self {
        Self { commit_bytes: bytes.min(MAX_COMMIT_BYTES), ..self }
    }

    /// The limit that [`payload_bytes`](Self::payload_bytes) sets.
    pub fn get_payload_bytes(&self) -> usize {
        self.payload_bytes
    }

    /// The limit that [`commit_events`](Self::commit_events) sets.
    pub fn get_commit_events(&self) -> usize {
        self.commit_events
    }

    /// The limit that [`commit_bytes`](Self::commit_bytes) sets.
    pub fn get_commit_bytes(&self) -> usize {
        self.commit_bytes
    }

    /// Checks a commit whose text has this many `bytes`.
    pub(crate) fn check(self, records: &[EventRecord], bytes: usize) -> Result<()> {
        let Self { payload_bytes, commit_events, commit_bytes } = self;
        if records.len() > commit_events || bytes > commit_bytes {
            return Err(ErrorKind::LimitExceeded.error(format_args!(
                "on this database a commit is limited to {commit_events} events and {commit_bytes} bytes; split it"
            )));
        }
        match records.iter().find(|record| record.payload.as_str().len() > payload_bytes) {
            Some(record) => Err(ErrorKind::LimitExceeded.error(format_args!(
                "event {:?}: the payload has {} bytes; the limit on this database is {payload_bytes}",
                record.event_type,
                record.payload.as_str().len()
            ))),
            None => Ok(()),
        }
    }
}
