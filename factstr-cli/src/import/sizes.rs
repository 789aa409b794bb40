//! The largest payload and the largest commit of an input, so that a store's limits are checked before anything is written.

use anyhow::{Result, ensure};
use factstr::backend::Limits;

use super::staging::Staged;

#[derive(Default)]
pub struct Sizes {
    /// The end of the commit that was added to last, with its events and bytes so far.
    commit_end: u64,
    commit_events: usize,
    commit_bytes: usize,
    most_payload_bytes: Largest,
    most_commit_events: Largest,
    most_commit_bytes: Largest,
}

/// The largest size so far, and where in the input it is.
#[derive(Default)]
struct Largest {
    size: usize,
    place: String,
}

impl Largest {
    fn note(&mut self, size: usize, place: &str) {
        if size > self.size {
            self.size = size;
            place.clone_into(&mut self.place);
        }
    }

    fn check(&self, limit: usize, what: &str, unit: &str) -> Result<()> {
        let Self { size, place } = self;
        ensure!(
            *size <= limit,
            "{place}: its {what} is larger than the store allows, which is {limit} {unit}"
        );
        Ok(())
    }
}

impl Sizes {
    pub fn add(&mut self, Staged { commit_end, place, event, .. }: &Staged, metadata_bytes: usize) {
        if self.commit_end != *commit_end {
            self.commit_end = *commit_end;
            self.commit_events = 0;
            self.commit_bytes = 0;
        }
        let payload_bytes = event.payload.as_str().len();
        self.commit_events += 1;
        self.commit_bytes += event.event_type.len() + payload_bytes + metadata_bytes;
        self.most_payload_bytes.note(payload_bytes, place);
        self.most_commit_events.note(self.commit_events, place);
        self.most_commit_bytes.note(self.commit_bytes, place);
    }

    pub fn check(&self, limits: Limits) -> Result<()> {
        self.most_payload_bytes.check(limits.get_payload_bytes(), "payload", "bytes")?;
        self.most_commit_events.check(limits.get_commit_events(), "commit", "events")?;
        self.most_commit_bytes.check(limits.get_commit_bytes(), "commit", "bytes")
    }
}
