use uuid::Uuid;

use super::{EventRecord, Metadata, Payload, Timestamp, personal::DeclaredFields};
use crate::error::Result;

/// An event to append, without a Rust type.
///
/// ```
/// use factstr::NewEvent;
/// use serde_json::json;
///
/// let event = NewEvent::new("item-added", json!({"sku": "K-1"})).with_schema_version(2);
/// assert_eq!(event.payload, json!({"sku": "K-1"}));
/// ```
#[derive(Debug, Clone)]
pub struct NewEvent {
    /// The stored name of the event.
    pub event_type: String,
    /// The version of the payload's shape; 1 unless set.
    pub schema_version: u32,
    /// What happened.
    pub payload: Payload,
    /// What is recorded beside it.
    pub metadata: Metadata,
    /// The event's id; the store makes one unless it is set.
    pub event_id: Option<Uuid>,
    /// When it happened; the store's clock says unless it is set.
    pub occurred_at: Option<Timestamp>,
    /// The check of the Rust type that this event came from. It runs after the hooks, which may edit the payload.
    pub(crate) check: Option<fn(&EventRecord) -> Result<()>>,
    /// The fields that this type declares personal.
    pub(crate) personal: Option<DeclaredFields>,
}

impl NewEvent {
    /// An event of version 1, without metadata.
    pub fn new(event_type: impl Into<String>, payload: impl Into<Payload>) -> Self {
        Self {
            event_type: event_type.into(),
            schema_version: 1,
            payload: payload.into(),
            metadata: Metadata::new(),
            event_id: None,
            occurred_at: None,
            check: None,
            personal: None,
        }
    }

    /// Sets the version of the payload's shape. Versions start at 1.
    #[must_use]
    pub fn with_schema_version(self, schema_version: u32) -> Self {
        Self { schema_version, ..self }
    }

    /// Replaces the metadata.
    #[must_use]
    pub fn with_metadata(self, metadata: Metadata) -> Self {
        Self { metadata, ..self }
    }

    /// Sets the event's id. A store holds each id once.
    #[must_use]
    pub fn with_event_id(self, event_id: Uuid) -> Self {
        Self { event_id: Some(event_id), ..self }
    }

    /// Sets when the event happened.
    #[must_use]
    pub fn with_occurred_at(self, occurred_at: Timestamp) -> Self {
        Self { occurred_at: Some(occurred_at), ..self }
    }

    /// Checks, without a store, that the event is within the [`limits`](crate::limits) and is faithful JSON.
    /// Every append does the same.
    pub fn validate(&self) -> Result<()> {
        self.to_unstored_record().map(drop)
    }

    /// The checked record that this event would become, without a sequence number, and without an id unless it has one.
    pub(crate) fn to_unstored_record(&self) -> Result<EventRecord> {
        Ok(self.clone().into_record(0, Uuid::nil, Timestamp::default())?.0)
    }

    /// As [`EventRecord::content`].
    pub(crate) fn content(&self) -> (&str, u32, &Payload) {
        (&self.event_type, self.schema_version, &self.payload)
    }

    /// The checked record that this event becomes, as a commit of its own, and its size.
    pub(crate) fn into_record(
        self,
        sequence_number: u64,
        new_id: impl FnOnce() -> Uuid,
        now: Timestamp,
    ) -> Result<(EventRecord, usize)> {
        let id = self.event_id.unwrap_or_else(new_id);
        let time = self.occurred_at.unwrap_or(now);
        let mut record = EventRecord::new(sequence_number, id, time, self.event_type, self.payload);
        record.schema_version = self.schema_version;
        record.metadata = self.metadata;
        let size = record.check()?;
        self.check.map_or(Ok(()), |check| check(&record))?;
        Ok((record, size))
    }
}
