use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{
    EventRecord, FieldPath, Matcher, Payload, Timestamp,
    predicates::{self, Form, Step},
};
use crate::error::{Error, ErrorKind, Result};

/// Each name in a path doubles the number of predicates, since its field may or may not hold a list.
const MOST_NAMES_IN_PATHS: usize = 10;

/// Picks events from the log.
///
/// The filters are ORed, and without any the query matches everything. They alone define the query's
/// *context version*: the sequence number of the last event they match. Ranges, order and limit only
/// shape the rows that a read returns.
///
/// ```
/// use factstr::{EventFilter, EventQuery};
/// use serde_json::json;
///
/// let built = EventQuery::all()
///     .with_filters([EventFilter::for_event_types(["added"]).with_payload_predicates([json!({"sku": "K-1"})])])
///     .with_limit(10);
/// let parsed: EventQuery =
///     r#"{"filters": [{"event_types": ["added"], "payload_predicates": [{"sku": "K-1"}]}], "limit": 10}"#.parse()?;
/// assert_eq!(built, parsed);
/// # Ok::<(), factstr::Error>(())
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a query object")]
pub struct EventQuery {
    #[serde(skip_serializing_if = "Option::is_none")]
    filters: Option<Vec<EventFilter>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    min_sequence_number: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_sequence_number: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    since: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    until: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    backwards: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sealed: Option<bool>,
}

impl EventQuery {
    /// Matches every event.
    pub fn all() -> Self {
        Self::default()
    }

    /// Matches the events of these types.
    pub fn for_event_types(event_types: impl IntoIterator<Item = impl Into<String>>) -> Self {
        EventFilter::for_event_types(event_types).into()
    }

    /// Replaces the filters.
    #[must_use]
    pub fn with_filters(self, filters: impl IntoIterator<Item = EventFilter>) -> Self {
        Self { filters: Some(filters.into_iter().collect()), ..self }
    }

    /// Returns only events after this sequence number.
    #[must_use]
    pub fn with_min_sequence_number(self, exclusive: u64) -> Self {
        Self { min_sequence_number: Some(exclusive), ..self }
    }

    /// Returns only events up to and including this sequence number.
    #[must_use]
    pub fn with_max_sequence_number(self, inclusive: u64) -> Self {
        Self { max_sequence_number: Some(inclusive), ..self }
    }

    /// Returns only events that occurred at or after this time. Times are not indexed.
    #[must_use]
    pub fn with_since(self, inclusive: Timestamp) -> Self {
        Self { since: Some(inclusive), ..self }
    }

    /// Returns only events that occurred before this time. Times are not indexed.
    #[must_use]
    pub fn with_until(self, exclusive: Timestamp) -> Self {
        Self { until: Some(exclusive), ..self }
    }

    /// With true, returns the newest event first.
    #[must_use]
    pub fn with_backwards(self, backwards: bool) -> Self {
        Self { backwards: backwards.then_some(true), ..self }
    }

    /// Returns at most this many events.
    #[must_use]
    pub fn with_limit(self, limit: u64) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// With true, a query, a read or a `follow` returns personal fields as they are stored, as `{"$sealed": "..."}`. That
    /// needs no key, and suits a backup.
    #[must_use]
    pub fn with_sealed(self, sealed: bool) -> Self {
        Self { sealed: sealed.then_some(true), ..self }
    }

    /// The filters; empty if the query matches everything.
    pub fn filters(&self) -> &[EventFilter] {
        self.filters.as_deref().unwrap_or_default()
    }

    /// The sequence number after which rows begin.
    pub fn min_sequence_number(&self) -> Option<u64> {
        self.min_sequence_number
    }

    pub(crate) fn max_sequence_number(&self) -> Option<u64> {
        self.max_sequence_number
    }

    pub(crate) fn is_backwards(&self) -> bool {
        self.backwards == Some(true)
    }

    pub(crate) fn is_sealed(&self) -> bool {
        self.sealed == Some(true)
    }

    pub(crate) fn limit(&self) -> Option<u64> {
        self.limit
    }

    pub(crate) fn has_time_range(&self) -> bool {
        self.since.is_some() || self.until.is_some()
    }

    pub(crate) fn in_time_range(&self, record: &EventRecord) -> bool {
        self.since.is_none_or(|since| record.occurred_at >= since)
            && self.until.is_none_or(|until| record.occurred_at < until)
    }

    pub(crate) fn matcher(&self) -> Result<Matcher> {
        Matcher::new(self.filters())
    }
}

impl From<EventFilter> for EventQuery {
    fn from(filter: EventFilter) -> Self {
        Self::all().with_filters([filter])
    }
}

impl FromStr for EventQuery {
    type Err = Error;

    /// Reads the JSON form, in which null counts as absent.
    fn from_str(text: &str) -> Result<Self> {
        let read = || {
            let json: Payload = text.parse()?;
            // serde would also take a struct's fields as an array, and `[]` must not read as "everything".
            if !json.as_str().starts_with('{') {
                return Err(ErrorKind::InvalidInput.error("expected a JSON object"));
            }
            json.decode()
        };
        read().map_err(|error| error.with_kind(ErrorKind::InvalidInput).context("invalid query"))
    }
}

/// Matches an event that has one of the types and satisfies one of the predicates. A list that is not
/// set allows anything; an empty list allows nothing.
///
/// A predicate matches as a subset of the payload: objects by key, recursively, and each array element
/// against any element. Numbers compare by exact value.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a filter object")]
pub struct EventFilter {
    #[serde(skip_serializing_if = "Option::is_none")]
    event_types: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload_predicates: Option<Vec<Payload>>,
}

impl EventFilter {
    /// Matches every event, until it is narrowed.
    pub fn all() -> Self {
        Self::default()
    }

    /// Matches the events of these types.
    pub fn for_event_types(event_types: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            event_types: Some(event_types.into_iter().map(Into::into).collect()),
            payload_predicates: None,
        }
    }

    /// Replaces the predicates.
    #[must_use]
    pub fn with_payload_predicates(self, predicates: impl IntoIterator<Item = impl Into<Payload>>) -> Self {
        Self { payload_predicates: Some(predicates.into_iter().map(Into::into).collect()), ..self }
    }

    /// Replaces the predicates with those that ask for all of these values, each at its [path](FieldPath). A value also
    /// matches a list that has it. Paths that start alike must hold in the same item of a list.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::InvalidInput`] if there are no paths, one leads through the end of another, or they have more than ten
    /// names in all.
    pub fn with_values_at(
        self,
        values: impl IntoIterator<Item = (FieldPath, impl Into<Payload>)>,
    ) -> Result<Self> {
        let mut values: Vec<(FieldPath, Payload)> =
            values.into_iter().map(|(path, value)| (path, value.into())).collect();
        values.sort_by(|(one, _), (other, _)| one.cmp(other));
        FieldPath::check_apart(values.iter().map(|(path, _)| path))?;
        let names: usize = values.iter().map(|(path, _)| path.names().len()).sum();
        if !(1..=MOST_NAMES_IN_PATHS).contains(&names) {
            return Err(ErrorKind::InvalidInput.error(format_args!(
                "the paths have {names} names in all, and must have 1 to {MOST_NAMES_IN_PATHS}; write the predicate as JSON"
            )));
        }
        let steps: Vec<Vec<Step<'_>>> = values
            .iter()
            .map(|(path, _)| path.names().iter().map(|name| Step { name, form: Form::Either }).collect())
            .collect();
        let wanted = steps.iter().zip(&values).map(|(steps, (_, value))| (steps.as_slice(), value));
        Ok(self.with_payload_predicates(predicates::for_values(wanted.collect())))
    }

    /// The types, if the filter names any.
    pub fn event_types(&self) -> Option<&[String]> {
        self.event_types.as_deref()
    }

    /// The predicates, if the filter has any.
    pub fn payload_predicates(&self) -> Option<&[Payload]> {
        self.payload_predicates.as_deref()
    }
}
