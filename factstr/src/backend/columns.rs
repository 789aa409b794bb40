//! What the SQL backends share: a record as their tables hold it, and the check of the format.

use uuid::Uuid;

use crate::{
    EventRecord, Metadata, Payload, Timestamp,
    error::{Error, ErrorKind, Result},
};

/// The version of the stored format that this release writes and the newest that it opens.
const FORMAT_VERSION: i64 = 2;

pub(super) struct Columns<'a> {
    pub(super) sequence_number: i64,
    pub(super) event_id: Uuid,
    pub(super) occurred_second: i64,
    pub(super) occurred_nanosecond: i32,
    pub(super) event_type: &'a str,
    pub(super) schema_version: i64,
    pub(super) payload: &'a str,
    pub(super) metadata: Option<&'a str>,
    pub(super) commit_end: i64,
    pub(super) idempotency_key: Option<&'a str>,
}

impl Columns<'_> {
    pub(super) fn into_record(self) -> Result<EventRecord> {
        let read = || -> Result<EventRecord, crate::BoxError> {
            let time = Timestamp::from_unix(self.occurred_second, self.occurred_nanosecond.try_into()?)?;
            let payload = Payload::from_json_unchecked(self.payload);
            let mut record = EventRecord::new(
                self.sequence_number.try_into()?,
                self.event_id,
                time,
                self.event_type,
                payload,
            );
            record.schema_version = self.schema_version.try_into()?;
            record.metadata = self.metadata.map(str::parse::<Metadata>).transpose()?.unwrap_or_default();
            record.commit_end = self.commit_end.try_into()?;
            record.idempotency_key = self.idempotency_key.map(str::to_owned);
            Ok(record)
        };
        read().map_err(|cause| unreadable(self.sequence_number, cause))
    }
}

pub(super) fn unreadable(sequence_number: i64, cause: impl Into<crate::BoxError>) -> Error {
    Error::caused(ErrorKind::Corrupt, format_args!("event {sequence_number} cannot be read"), cause)
}

/// Empty metadata is stored as NULL.
pub(super) fn metadata_text(record: &EventRecord) -> Option<String> {
    (!record.metadata.is_empty()).then(|| record.metadata.to_string())
}

/// A bound as a SQL integer. No log reaches the values that are cut off.
pub(super) fn signed(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

/// The stored formats that this release opens. Both have the same tables for events, index rows and entries, so a store
/// that cannot be migrated is used as it is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Format {
    First,
    Present,
}

impl Format {
    pub(super) fn of(place: &str, number: i64) -> Result<Self> {
        match number {
            1 => Ok(Self::First),
            FORMAT_VERSION => Ok(Self::Present),
            _ => Err(ErrorKind::Incompatible.error(format_args!(
                "{place} has format {number}, and this release of factstr opens formats 1 to {FORMAT_VERSION}; use a newer release"
            ))),
        }
    }
}

/// The refusal of a place that holds `tables` but no store.
pub(super) fn foreign(place: &str, tables: &[String]) -> Error {
    other_log(place, tables).unwrap_or_else(|| {
        let some = &tables[..tables.len().min(3)];
        ErrorKind::Incompatible
            .error(format_args!("{place} is not a factstr store: it already holds {some:?}"))
    })
}

/// A refusal that shows the way in, if the tables are a log that can be imported.
pub(super) fn other_log(place: &str, tables: &[String]) -> Option<Error> {
    let has = |name: &str| tables.iter().any(|table| table == name);
    let known =
        [("append_batches", "a FACTSTR store", "factstr"), ("bookmarks", "an evtstore log", "evtstore")];
    let (_, what, format) = known.into_iter().find(|(table, ..)| has("events") && has(table))?;
    Some(ErrorKind::Incompatible.error(format_args!(
        "{place} holds {what}; import it into a new store with `factstr import SOURCE --from {format} --store NEW`"
    )))
}
