//! The store's own statements. Each sends whole columns as binary arrays, and takes one round trip.

use std::{ops::RangeInclusive, time::Duration};

use tokio_postgres::{Row, types::Type};
use uuid::Uuid;

use super::{Parameter, connection::Session, failure::failure, url::Url};
use crate::{
    Cursor, EventRecord,
    backend::{
        GuardedGroup, GuardedOutcome, IndexRow, PayloadPage, Reading, Requirement, Scan, Selection,
        columns::{Columns, metadata_text, signed, unreadable},
    },
    error::{ErrorKind, Result},
};

/// The kinds of scan, with the numbers that `factstr_read` gives them in `schema.sql`.
#[derive(Clone, Copy)]
enum ScanKind {
    WholeLog = 0,
    ByKeys = 1,
    ByIds = 2,
    ForwardsByOneKey = 3,
    OneWithoutPayload = 4,
}

/// What a scan selects: its kind, and the bounds of its part of the array of keys or of ids, counted from 1.
struct Slice {
    kind: ScanKind,
    first: i32,
    last: i32,
}

impl Slice {
    fn empty(kind: ScanKind) -> Self {
        Self { kind, first: 0, last: 0 }
    }

    /// Adds the scan's keys or ids to the array that all scans share.
    fn add<T: Copy>(kind: ScanKind, all: &mut Vec<T>, own: &[T]) -> Self {
        let first = all.len() as i32 + 1;
        all.extend_from_slice(own);
        Self { kind, first, last: all.len() as i32 }
    }
}

pub(super) struct Calls {
    /// Quoted.
    pub(super) schema: String,
    pub(super) lock_timeout: Duration,
    pub(super) stall_ms: i32,
    pub(super) request_ms: i32,
}

impl Calls {
    pub(super) fn new(schema: &str, lock_timeout: Duration, url: &Url) -> Self {
        Self {
            schema: schema.to_owned(),
            lock_timeout,
            stall_ms: milliseconds(url.stall_timeout),
            request_ms: milliseconds(url.request_timeout),
        }
    }

    /// How much longer a caller who has `waited` already may wait for a lock.
    pub(super) fn wait_ms(&self, waited: Duration) -> i32 {
        milliseconds(self.lock_timeout.saturating_sub(waited))
    }

    pub(super) async fn read(&self, session: &mut Session, scans: &[Scan]) -> Result<Reading> {
        let mut rows = self.read_rows(session, scans, true).await?;
        if rows.iter().any(lacks_its_payload) {
            rows = self.read_rows(session, scans, false).await?;
        }
        let mut reading = Reading::new(Cursor::BEGINNING, String::new(), vec![Vec::new(); scans.len()]);
        for row in rows {
            let scan: i32 = row.try_get(0).map_err(failure)?;
            match (scan as usize).checked_sub(1).and_then(|scan| reading.pages.get_mut(scan)) {
                Some(page) => page.push(record(&row)?),
                None => (reading.head, reading.settings) = head(&row).map_err(failure)?,
            }
        }
        // The quick statement does not promise an order, and this costs next to nothing if the rows have it.
        for (page, _) in reading.pages.iter_mut().zip(scans).filter(|(_, scan)| !scan.backwards) {
            page.sort_unstable_by_key(|record| record.sequence_number);
        }
        Ok(reading)
    }

    async fn read_rows(&self, session: &mut Session, scans: &[Scan], quick: bool) -> Result<Vec<Row>> {
        let mut keys = Vec::<i64>::new();
        let mut ids = Vec::<Uuid>::new();
        let slices: Vec<Slice> = scans
            .iter()
            .map(|scan| match &scan.selection {
                Selection::All if !scan.needs_payloads && scan.after.checked_add(1) == Some(scan.through) => {
                    Slice::empty(ScanKind::OneWithoutPayload)
                }
                Selection::All => Slice::empty(ScanKind::WholeLog),
                Selection::Keys(more) if quick && more.len() == 1 && !scan.backwards => {
                    Slice::add(ScanKind::ForwardsByOneKey, &mut keys, more)
                }
                Selection::Keys(more) => Slice::add(ScanKind::ByKeys, &mut keys, more),
                Selection::EventIds(more) => Slice::add(ScanKind::ByIds, &mut ids, more),
            })
            .collect();
        let parameters: [Parameter<'_>; 11] = [
            (&column(&slices, |slice| slice.kind as i32), Type::INT4_ARRAY),
            (&column(scans, |scan| signed(scan.after)), Type::INT8_ARRAY),
            (&column(scans, |scan| signed(scan.through)), Type::INT8_ARRAY),
            (&column(scans, |scan| scan.backwards), Type::BOOL_ARRAY),
            (&column(scans, |scan| signed(scan.limit)), Type::INT8_ARRAY),
            (&column(scans, |scan| signed(scan.max_bytes)), Type::INT8_ARRAY),
            (&column(scans, |scan| scan.needs_payloads), Type::BOOL_ARRAY),
            (&column(&slices, |slice| slice.first), Type::INT4_ARRAY),
            (&column(&slices, |slice| slice.last), Type::INT4_ARRAY),
            (&keys, Type::INT8_ARRAY),
            (&ids, Type::UUID_ARRAY),
        ];
        // A reading always has a row for the head, so no rows mean that the server is a standby.
        let on_primary = if session.may_reach_unwanted_standby() {
            " WHERE NOT (SELECT pg_catalog.pg_is_in_recovery())"
        } else {
            ""
        };
        let sql = format!(
            "SELECT * FROM {}.factstr_read($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11){on_primary}",
            self.schema
        );
        let rows = session.call(sql, &parameters).await?;
        if rows.is_empty() { Err(session.discard("the server is a standby")) } else { Ok(rows) }
    }

    pub(super) async fn payloads(
        &self,
        session: &mut Session,
        after: u64,
        through: u64,
    ) -> Result<PayloadPage> {
        let sql = format!(
            "SELECT sequence_number, event_type, schema_version, CASE WHEN octet_length(payload) <= {} THEN payload END \
             FROM {}.factstr_events WHERE sequence_number > $1 AND sequence_number <= $2 ORDER BY 1",
            PayloadPage::MAX_PAYLOAD_BYTES,
            self.schema
        );
        let rows =
            session.query(&sql, &[(&signed(after), Type::INT8), (&signed(through), Type::INT8)]).await?;
        let mut page = PayloadPage::new(after);
        // A long or damaged row ends the page, and the read of whole records that follows deals with it.
        rows.iter().try_for_each(|row| {
            let number = |column: usize| row.try_get::<_, i64>(column).ok();
            let text = |column: usize| row.try_get::<_, &str>(column).ok();
            page.push(number(0)?.try_into().ok()?, text(1)?, number(2)?.try_into().ok()?, text(3)?)
                .then_some(())
        });
        Ok(page)
    }

    pub(super) async fn insert(
        &self,
        session: &mut Session,
        records: &[EventRecord],
        rows: &[IndexRow],
    ) -> Result<()> {
        let sql = format!(
            "WITH stored AS (INSERT INTO {0}.factstr_events SELECT unnest($1), unnest($2), unnest($3), unnest($4), \
             unnest($5), unnest($6), unnest($7), unnest($8), unnest($9), unnest($10)) \
             INSERT INTO {0}.factstr_index SELECT unnest($11), unnest($12) ON CONFLICT DO NOTHING",
            self.schema
        );
        let numbers = column(records, |record| signed(record.sequence_number));
        write(session, sql, &[(&numbers, Type::INT8_ARRAY)], records, rows).await?.map(drop)
    }

    pub(super) async fn append(&self, session: &mut Session, group: &GuardedGroup) -> Result<GuardedOutcome> {
        let guards = column(&group.guards, |guard| match guard.requirement {
            Requirement::KeyUnusedAfter { key, sequence_number } => (sequence_number, Some(key), None),
            Requirement::NothingAfter(sequence_number) => (sequence_number, None, None),
            Requirement::Holds(cursor) => (cursor.sequence_number(), None, Some(cursor.event_id())),
        });
        let leading: [Parameter<'_>; 7] = [
            (&self.wait_ms(group.waited), Type::INT4),
            (&self.stall_ms, Type::INT4),
            (&group.settings, Type::TEXT),
            (&column(&group.guards, |guard| signed(guard.records_before)), Type::INT8_ARRAY),
            (&column(&guards, |guard| signed(guard.0)), Type::INT8_ARRAY),
            (&column(&guards, |guard| guard.1), Type::INT8_ARRAY),
            (&column(&guards, |guard| guard.2), Type::UUID_ARRAY),
        ];
        let sql = format!(
            "SELECT {}.factstr_append($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18)",
            self.schema
        );
        let result = write(session, sql, &leading, &group.records, &group.rows).await?;
        let rows = session.judge_commit(result)?;
        match rows.first().and_then(|row| row.try_get::<_, Vec<i64>>(0).ok()).as_deref() {
            Some(&[head, stored]) => Ok(GuardedOutcome::new(head as u64, stored as u64)),
            _ => Err(ErrorKind::OutcomeUnknown.error("factstr_append gave no result")),
        }
    }

    pub(super) async fn entries(
        &self,
        session: &mut Session,
        space: &str,
        keys: &RangeInclusive<&str>,
        limit: usize,
    ) -> Result<Vec<(String, String)>> {
        let sql = format!(
            "SELECT key, value FROM {}.factstr_entries WHERE space = $1 AND key BETWEEN $2 AND $3 ORDER BY key LIMIT $4",
            self.schema
        );
        let parameters: [Parameter<'_>; 4] = [
            (&space, Type::TEXT),
            (keys.start(), Type::TEXT),
            (keys.end(), Type::TEXT),
            (&signed(limit), Type::INT8),
        ];
        let rows = session.query(&sql, &parameters).await?;
        rows.iter()
            .map(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
            .collect::<Result<_, _>>()
            .map_err(failure)
    }

    pub(super) async fn index_rows(
        &self,
        session: &mut Session,
        after: IndexRow,
        limit: usize,
    ) -> Result<Vec<IndexRow>> {
        let sql = format!(
            "SELECT key, sequence_number FROM {}.factstr_index WHERE (key, sequence_number) > ($1, $2) ORDER BY 1, 2 LIMIT $3",
            self.schema
        );
        let parameters: [Parameter<'_>; 3] = [
            (&after.key, Type::INT8),
            (&signed(after.sequence_number), Type::INT8),
            (&signed(limit), Type::INT8),
        ];
        let convert = |row: &Row| {
            Ok(IndexRow { key: row.try_get(0)?, sequence_number: row.try_get::<_, i64>(1)? as u64 })
        };
        session.query(&sql, &parameters).await?.iter().map(convert).collect::<Result<_, _>>().map_err(failure)
    }
}

/// Runs a statement whose last parameters are the columns of the records, less their numbers, and of the rows.
/// The outer error means that the statement was never sent.
async fn write(
    session: &mut Session,
    sql: String,
    leading: &[Parameter<'_>],
    records: &[EventRecord],
    rows: &[IndexRow],
) -> Result<Result<Vec<Row>>> {
    let data: [Parameter<'_>; 11] = [
        (&column(records, |record| signed(record.commit_end)), Type::INT8_ARRAY),
        (&column(records, |record| record.occurred_at.unix_seconds()), Type::INT8_ARRAY),
        (&column(records, |record| i64::from(record.schema_version)), Type::INT8_ARRAY),
        (&column(records, |record| record.event_id), Type::UUID_ARRAY),
        (&column(records, |record| record.occurred_at.subsec_nanos() as i32), Type::INT4_ARRAY),
        (&column(records, |record| record.event_type.as_str()), Type::TEXT_ARRAY),
        (&column(records, |record| record.idempotency_key.as_deref()), Type::TEXT_ARRAY),
        (&column(records, metadata_text), Type::TEXT_ARRAY),
        (&column(records, |record| record.payload.as_str()), Type::TEXT_ARRAY),
        (&column(rows, |row| row.key), Type::INT8_ARRAY),
        (&column(rows, |row| signed(row.sequence_number)), Type::INT8_ARRAY),
    ];
    let parameters = [leading, &data].concat();
    session.prepare(&sql, &parameters).await?;
    Ok(session.call(sql, &parameters).await)
}

fn milliseconds(duration: Duration) -> i32 {
    duration.as_millis().try_into().unwrap_or(i32::MAX)
}

pub(super) fn column<'a, T, C>(items: &'a [T], cell: impl Fn(&'a T) -> C) -> Vec<C> {
    items.iter().map(cell).collect()
}

/// An event that is there, but too large for the quick statement.
fn lacks_its_payload(row: &Row) -> bool {
    matches!(row.try_get::<_, Option<&str>>(10), Ok(None))
        && matches!(row.try_get::<_, Option<i64>>(2), Ok(Some(_)))
}

fn head(row: &Row) -> Result<(Cursor, String), tokio_postgres::Error> {
    let last = row.try_get::<_, Option<i64>>(1)?.zip(row.try_get(5)?);
    Ok((last.map_or(Cursor::BEGINNING, |(number, id)| Cursor::new(number as u64, id)), row.try_get(10)?))
}

fn record(row: &Row) -> Result<EventRecord> {
    let sequence_number = row.try_get(1).map_err(failure)?;
    let columns = || -> Result<Columns<'_>, crate::BoxError> {
        Ok(Columns {
            sequence_number,
            commit_end: row.try_get::<_, Option<i64>>(2)?.ok_or("it is indexed, but missing")?,
            occurred_second: row.try_get(3)?,
            schema_version: row.try_get(4)?,
            event_id: row.try_get(5)?,
            occurred_nanosecond: row.try_get(6)?,
            event_type: row.try_get(7)?,
            idempotency_key: row.try_get(8)?,
            metadata: row.try_get(9)?,
            payload: row.try_get(10)?,
        })
    };
    columns().map_err(|cause| unreadable(sequence_number, cause))?.into_record()
}
