use rusqlite::{Connection, OptionalExtension, Params, Row, params};
use uuid::Uuid;

use super::failure;
use crate::{
    Cursor, EventRecord,
    backend::{
        PayloadPage, Reading, Scan, Selection,
        columns::{Columns, signed, unreadable},
    },
    error::{ErrorKind, Result},
};

macro_rules! select_events {
    ($rest:literal) => {
        concat!(
            "SELECT sequence_number, event_id, occurred_second, occurred_nanosecond, event_type, schema_version, \
             commit_end, idempotency_key, metadata, CASE WHEN ?1 THEN payload ELSE '' END FROM ",
            $rest
        )
    };
}

const ONE: &str = select_events!("factstr_events WHERE sequence_number = ?2");
/// Each of these is a pair: forwards, then backwards.
const RANGE: [&str; 2] = [
    select_events!(
        "factstr_events WHERE sequence_number > ?2 AND sequence_number <= ?3 ORDER BY sequence_number"
    ),
    select_events!(
        "factstr_events WHERE sequence_number > ?2 AND sequence_number <= ?3 ORDER BY sequence_number DESC"
    ),
];
const UNDER_KEY: [&str; 2] = [
    select_events!(
        "factstr_index LEFT JOIN factstr_events USING (sequence_number) \
         WHERE key = ?4 AND sequence_number > ?2 AND sequence_number <= ?3 ORDER BY sequence_number"
    ),
    select_events!(
        "factstr_index LEFT JOIN factstr_events USING (sequence_number) \
         WHERE key = ?4 AND sequence_number > ?2 AND sequence_number <= ?3 ORDER BY sequence_number DESC"
    ),
];
const BY_KEY: [&str; 2] = [
    "SELECT sequence_number FROM factstr_index WHERE key = ? AND sequence_number > ? AND sequence_number <= ? \
     ORDER BY sequence_number",
    "SELECT sequence_number FROM factstr_index WHERE key = ? AND sequence_number > ? AND sequence_number <= ? \
     ORDER BY sequence_number DESC",
];
const BY_ID: &str = "SELECT sequence_number FROM factstr_events WHERE event_id = ?";
const HEAD: &str = "SELECT settings, sequence_number, event_id FROM factstr_store LEFT JOIN factstr_events \
                    ON sequence_number = (SELECT max(sequence_number) FROM factstr_events)";

const FEW_KEYS: usize = 8;

/// Reads within the connection's open transaction.
pub(super) fn read(connection: &Connection, scans: &[Scan]) -> Result<Reading> {
    let mut heads = rows(connection, HEAD, [], |row| {
        let head = row.get::<_, Option<i64>>(1)?.zip(row.get(2)?);
        Ok((
            row.get(0)?,
            head.map_or(Cursor::BEGINNING, |(number, id)| Cursor::new(number as u64, Uuid::from_bytes(id))),
        ))
    })?;
    let (settings, head) =
        heads.pop().ok_or_else(|| ErrorKind::Corrupt.error("the table factstr_store is empty"))?;
    Ok(Reading::new(head, settings, scans.iter().map(|scan| page(connection, scan)).collect::<Result<_>>()?))
}

fn page(connection: &Connection, scan: &Scan) -> Result<Vec<EventRecord>> {
    let after = signed(scan.after);
    let through = signed(scan.through);
    let direction = usize::from(scan.backwards);
    let number = |row: &Row<'_>| row.get(0).map(|number: i64| number as u64);
    let mut numbers = Vec::new();
    match &scan.selection {
        Selection::All => {
            let mut statement = connection.prepare_cached(RANGE[direction]).map_err(failure)?;
            let found =
                statement.query_map(params![scan.needs_payloads, after, through], record).map_err(failure)?;
            return scan.fill_page(found.map(|record| record.map_err(failure)?));
        }
        Selection::Keys(keys) => {
            if reads_each_key_whole(keys, scan) {
                match page_key_by_key(connection, scan, keys) {
                    // The damaged event may lie beyond the page, and then it must not fail the read.
                    Err(error) if error.kind() == ErrorKind::Corrupt && keys.len() > 1 => {}
                    page => return page,
                }
            }
            let mut statement = connection.prepare_cached(BY_KEY[direction]).map_err(failure)?;
            for key in keys {
                for found in statement
                    .query_map(params![key, after, through], number)
                    .map_err(failure)?
                    .take(scan.limit)
                {
                    numbers.push(found.map_err(failure)?);
                }
            }
        }
        Selection::EventIds(ids) => {
            for id in ids {
                numbers.extend(rows(connection, BY_ID, [id.as_bytes()], number)?);
            }
        }
    }
    let mut statement = connection.prepare_cached(ONE).map_err(failure)?;
    scan.fill_page(scan.arrange(numbers).into_iter().map(|number| {
        match statement.query_row(params![scan.needs_payloads, signed(number)], record) {
            Err(rusqlite::Error::QueryReturnedNoRows) => {
                Err(unreadable(signed(number), "it is indexed, but missing"))
            }
            found => found.map_err(failure)?,
        }
    }))
}

fn page_key_by_key(connection: &Connection, scan: &Scan, keys: &[i64]) -> Result<Vec<EventRecord>> {
    let mut statement = connection.prepare_cached(UNDER_KEY[usize::from(scan.backwards)]).map_err(failure)?;
    let mut records = Vec::new();
    for key in keys {
        let parameters = params![scan.needs_payloads, signed(scan.after), signed(scan.through), key];
        let found = statement.query_map(parameters, record).map_err(failure)?;
        records.append(&mut scan.fill_page(found.map(|record| record.map_err(failure)?))?);
    }
    scan.merge(records)
}

/// Reading each key's events in one statement is quickest. But each key can fill a page by itself, so with many keys or long
/// pages much would be read in vain.
fn reads_each_key_whole(keys: &[i64], scan: &Scan) -> bool {
    keys.len() == 1 || keys.len() <= FEW_KEYS && scan.limit <= Scan::SHORT_PAGE_RECORDS
}

pub(super) fn payloads(connection: &Connection, after: u64, through: u64) -> rusqlite::Result<PayloadPage> {
    let sql = "SELECT sequence_number, event_type, schema_version, payload FROM factstr_events \
               WHERE sequence_number > ? AND sequence_number <= ? ORDER BY sequence_number";
    let mut statement = connection.prepare_cached(sql)?;
    let mut page = PayloadPage::new(after);
    // A damaged row ends the page, and the read of whole records that follows reports it.
    let mut push = |row: &Row<'_>| {
        let number = |column| row.get_ref(column).ok()?.as_i64().ok();
        let text = |column| row.get_ref(column).ok()?.as_str().ok();
        Some(page.push(number(0)?.try_into().ok()?, text(1)?, number(2)?.try_into().ok()?, text(3)?))
    };
    let mut rows = statement.query([signed(after), signed(through)])?;
    while rows.next()?.and_then(&mut push) == Some(true) {}
    Ok(page)
}

fn record(row: &Row<'_>) -> rusqlite::Result<Result<EventRecord>> {
    let sequence_number = row.get(0)?;
    let columns = || -> Result<Columns<'_>, crate::BoxError> {
        Ok(Columns {
            sequence_number,
            event_id: Uuid::from_bytes(row.get::<_, Option<_>>(1)?.ok_or("it is indexed, but missing")?),
            occurred_second: row.get(2)?,
            occurred_nanosecond: row.get(3)?,
            event_type: row.get_ref(4)?.as_str()?,
            schema_version: row.get(5)?,
            commit_end: row.get(6)?,
            idempotency_key: row.get_ref(7)?.as_str_or_null()?,
            metadata: row.get_ref(8)?.as_str_or_null()?,
            payload: row.get_ref(9)?.as_str()?,
        })
    };
    Ok(columns().map_err(|cause| unreadable(sequence_number, cause)).and_then(Columns::into_record))
}

pub(super) fn entry_values(
    connection: &Connection,
    space: &str,
    keys: &[impl AsRef<str>],
) -> rusqlite::Result<Vec<Option<String>>> {
    let mut statement =
        connection.prepare_cached("SELECT value FROM factstr_entries WHERE space = ? AND key = ?")?;
    keys.iter().map(|key| statement.query_row([space, key.as_ref()], |row| row.get(0)).optional()).collect()
}

pub(super) fn rows<T>(
    connection: &Connection,
    sql: &str,
    parameters: impl Params,
    convert: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
) -> Result<Vec<T>> {
    let mut statement = connection.prepare_cached(sql).map_err(failure)?;
    statement.query_map(parameters, convert).and_then(Iterator::collect).map_err(failure)
}
