//! The rows that `factstr_read` and `factstr_load` return.

use tokio_postgres::Row;
use uuid::Uuid;

use super::failure::failure;
use crate::{
    BoxError, Cursor, EventRecord,
    backend::columns::{Columns, unreadable},
    error::Result,
};

/// What a fold needs, and the id, which a cursor needs. The server spends time on each column of each row.
pub(super) const BRIEF_COLUMNS: &str = "scan, sequence_number, event_id, schema_version, event_type, payload";
pub(super) const WHOLE_COLUMNS: &str = "scan, sequence_number, event_id, schema_version, event_type, payload, \
    commit_end, occurred_second, occurred_nanosecond, idempotency_key, metadata";
const BRIEF_LENGTH: usize = 6;

/// The head and the settings, from the row of scan 0.
pub(super) fn head(row: &Row) -> Result<(Cursor, String), tokio_postgres::Error> {
    let last = row.try_get::<_, Option<i64>>(1)?.zip(row.try_get(2)?);
    Ok((last.map_or(Cursor::BEGINNING, |(number, id)| Cursor::new(number as u64, id)), row.try_get(5)?))
}

/// Whether the event is there, but was too large for `factstr_load`.
pub(super) fn lacks_its_payload(row: &Row) -> bool {
    matches!(row.try_get::<_, Option<&str>>(5), Ok(None))
        && matches!(row.try_get::<_, Option<Uuid>>(2), Ok(Some(_)))
}

pub(super) fn record(row: &Row) -> Result<EventRecord> {
    let sequence_number = row.try_get(1).map_err(failure)?;
    let columns = || -> Result<Columns<'_>, BoxError> {
        let brief = Columns {
            sequence_number,
            event_id: row.try_get::<_, Option<Uuid>>(2)?.ok_or("it is indexed, but missing")?,
            schema_version: row.try_get(3)?,
            event_type: row.try_get(4)?,
            payload: row.try_get(5)?,
            commit_end: sequence_number,
            occurred_second: 0,
            occurred_nanosecond: 0,
            idempotency_key: None,
            metadata: None,
        };
        if row.len() == BRIEF_LENGTH {
            return Ok(brief);
        }
        Ok(Columns {
            commit_end: row.try_get(6)?,
            occurred_second: row.try_get(7)?,
            occurred_nanosecond: row.try_get(8)?,
            idempotency_key: row.try_get(9)?,
            metadata: row.try_get(10)?,
            ..brief
        })
    };
    columns().map_err(|cause| unreadable(sequence_number, cause))?.into_record()
}
