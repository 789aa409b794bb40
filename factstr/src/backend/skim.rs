//! A stretch of the log with only what a fold needs, in one buffer.

use uuid::Uuid;

use crate::{EventRecord, Payload, Timestamp, error::Result};

/// The types, versions and payloads of consecutive events. It ends before the first one that is missing, large or
/// damaged, which an ordinary read then returns or reports.
#[derive(Debug)]
pub struct Skim {
    after: u64,
    text: String,
    /// Each event's version, and where in the text its type and its payload end.
    events: Vec<(u32, usize, usize)>,
}

impl Skim {
    /// With [`MAX_PAYLOAD_BYTES`](Self::MAX_PAYLOAD_BYTES), this bounds a skim's memory.
    pub(crate) const EVENTS: u64 = 2048;
    pub(crate) const MAX_PAYLOAD_BYTES: usize = 4096;

    pub(crate) fn new(after: u64) -> Self {
        Self {
            after,
            text: String::with_capacity(1 << 18),
            events: Vec::with_capacity(Self::EVENTS as usize),
        }
    }

    /// The last sequence number in it.
    pub(crate) fn through(&self) -> u64 {
        self.after + self.events.len() as u64
    }

    /// Adds the next event, or gives `None` if the skim must end before it.
    pub(crate) fn push(&mut self, number: i64, event_type: &str, version: i64, payload: &str) -> Option<()> {
        let fits =
            u64::try_from(number) == Ok(self.through() + 1) && payload.len() <= Self::MAX_PAYLOAD_BYTES;
        let version = u32::try_from(version).ok().filter(|_| fits)?;
        self.text.push_str(event_type);
        self.events.push((version, self.text.len(), self.text.len() + payload.len()));
        self.text.push_str(payload);
        Some(())
    }

    /// Shows each event as a record whose id, time, metadata and commit are blank.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(&EventRecord) -> Result<()>) -> Result<()> {
        let blank = Payload::from_json_unchecked("");
        let mut record = EventRecord::new(self.after, Uuid::nil(), Timestamp::default(), "", blank);
        let mut start = 0;
        for &(version, type_end, end) in &self.events {
            record.sequence_number += 1;
            record.schema_version = version;
            record.event_type.clear();
            record.event_type.push_str(&self.text[start..type_end]);
            record.payload = Payload::from_json_unchecked(&self.text[type_end..end]);
            visit(&record)?;
            start = end;
        }
        Ok(())
    }
}
