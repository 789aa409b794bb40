//! Reads the arguments that arrive as JSON text.

use factstr::{Append, Error, ErrorKind, EventQuery, Metadata, NewEvent, Payload, Timestamp, Uuid};
use napi_derive::napi;
use serde::Deserialize;

use crate::reply::Result;

#[napi(object, object_to_js = false)]
pub struct AppendRequest {
    pub events: Vec<String>,
    pub condition: Option<Condition>,
    pub idempotency_key: Option<String>,
}

#[napi(object, object_to_js = false)]
pub struct Condition {
    pub query: String,
    pub expected: String,
}

#[derive(Deserialize)]
struct Event {
    event_type: String,
    payload: Payload,
    schema_version: Option<u32>,
    metadata: Option<Metadata>,
    event_id: Option<Uuid>,
    occurred_at: Option<Timestamp>,
}

impl AppendRequest {
    pub(crate) fn into_append(self) -> Result<Append> {
        let events = self.events.into_iter().enumerate().map(|(index, text)| event(index, &text));
        let mut append = Append::new(events.collect::<Result<Vec<_>>>()?);
        if let Some(condition) = self.condition {
            let expected = condition.expected.parse::<Payload>()?.decode()?;
            append = append.condition(&query(&condition.query)?, expected);
        }
        Ok(match self.idempotency_key {
            Some(key) => append.idempotency_key(key),
            None => append,
        })
    }
}

fn event(index: usize, text: &str) -> Result<NewEvent> {
    let given: Event = Payload::from_json_unchecked(text).decode().map_err(|error| {
        Error::new(ErrorKind::InvalidEvent, format_args!("events[{index}]: {}", without_position(&error)))
    })?;
    let mut event = NewEvent::new(given.event_type, given.payload);
    event.schema_version = given.schema_version.unwrap_or(event.schema_version);
    event.metadata = given.metadata.unwrap_or_default();
    event.event_id = given.event_id;
    event.occurred_at = given.occurred_at;
    Ok(event)
}

pub(crate) fn query(text: &str) -> Result<EventQuery> {
    text.parse().map_err(|error: Error| Error::new(error.kind(), without_position(&error)))
}

/// The caller passed an object and never saw the text, so a line and column would only mislead.
fn without_position(error: &Error) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line 1 column ").map_or(&*message, |(cause, _)| cause).to_owned()
}
