//! Consecutive events with only what a fold needs, in one buffer.

use std::ops::Range;

use crate::{error::Result, log::EventView};

/// The types, versions and payloads of consecutive events, for [`Backend::read_payloads`](super::Backend::read_payloads).
#[derive(Debug)]
pub struct PayloadPage {
    after: u64,
    text: String,
    events: Vec<PageEvent>,
}

#[derive(Debug)]
struct PageEvent {
    sequence_number: u64,
    schema_version: u32,
    /// Where the type is in the page's text. The payload follows it.
    event_type: Range<usize>,
    payload_end: usize,
}

impl PayloadPage {
    /// The longest payload that a page takes, which bounds its memory. A backend need not fetch a longer one.
    pub const MAX_PAYLOAD_BYTES: usize = 4096;

    /// An empty page for the events that follow the sequence number `after`.
    pub fn new(after: u64) -> Self {
        Self { after, text: String::with_capacity(1 << 18), events: Vec::with_capacity(2048) }
    }

    /// Adds an event. Returns false, and adds nothing, if it is not the next one or its payload is too long. The page
    /// ends there, and the store reads that event as a whole record.
    pub fn push(
        &mut self,
        sequence_number: u64,
        event_type: &str,
        schema_version: u32,
        payload: &str,
    ) -> bool {
        if sequence_number != self.after + self.events.len() as u64 + 1
            || payload.len() > Self::MAX_PAYLOAD_BYTES
        {
            return false;
        }
        let type_range = self.text.len()..self.text.len() + event_type.len();
        self.text.push_str(event_type);
        self.text.push_str(payload);
        self.events.push(PageEvent {
            sequence_number,
            schema_version,
            event_type: type_range,
            payload_end: self.text.len(),
        });
        true
    }

    pub(crate) fn after(&self) -> u64 {
        self.after
    }

    pub(crate) fn len(&self) -> usize {
        self.events.len()
    }

    pub(crate) fn events(&self) -> impl Iterator<Item = EventView<'_>> {
        self.events.iter().map(|event| event.view(&self.text))
    }

    /// Keeps the events that `is_wanted` accepts.
    pub(crate) fn retain(&mut self, mut is_wanted: impl FnMut(EventView<'_>) -> Result<bool>) -> Result<()> {
        let mut kept = Vec::with_capacity(self.events.len());
        for event in self.events.drain(..) {
            if is_wanted(event.view(&self.text))? {
                kept.push(event);
            }
        }
        self.events = kept;
        Ok(())
    }
}

impl PageEvent {
    fn view<'a>(&self, text: &'a str) -> EventView<'a> {
        EventView {
            sequence_number: self.sequence_number,
            event_type: &text[self.event_type.clone()],
            schema_version: self.schema_version,
            payload: &text[self.event_type.end..self.payload_end],
        }
    }
}
