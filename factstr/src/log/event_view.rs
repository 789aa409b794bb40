use super::EventRecord;

/// The parts of a stored event that matching and decoding need. They can come from a whole record, or from a read that
/// fetched nothing else.
#[derive(Clone, Copy)]
pub struct EventView<'a> {
    pub(crate) sequence_number: u64,
    /// The stored name of the event.
    pub event_type: &'a str,
    pub(crate) schema_version: u32,
    /// The payload as JSON text.
    pub(crate) payload: &'a str,
}

impl EventView<'_> {
    /// How errors name the event.
    pub(crate) fn label(self) -> String {
        format!("event {} ({:?} version {})", self.sequence_number, self.event_type, self.schema_version)
    }
}

impl<'a> From<&'a EventRecord> for EventView<'a> {
    fn from(record: &'a EventRecord) -> Self {
        Self {
            sequence_number: record.sequence_number,
            event_type: &record.event_type,
            schema_version: record.schema_version,
            payload: record.payload.as_str(),
        }
    }
}
