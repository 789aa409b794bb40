//! The reads of states that have few events, as one plain statement. The server needs several times as long for the general form.

use std::{collections::HashMap, sync::Arc};

use factstr::{
    Cursor, EventRecord, Payload, Timestamp,
    backend::{Reading, Scan, Selection},
};
use mysql_async::Row;

use crate::{
    Result,
    database::Database,
    pool::PoolUse,
    read::{LONGEST_EAGER_PAYLOAD, event_id, signed},
    script::list,
    session::{Session, cell},
    setup,
};

/// The longest page that a state's first read asks for.
const SHORT_PAGE: usize = 256;
const MOST_ROWS: usize = 1024;
const MOST_KEYS: usize = 1024;

/// What a row of the result is, in its first column.
const STORE: u8 = 0;
const HEAD: u8 = 1;
const INDEXED: u8 = 2;
const PROBED: u8 = 3;

/// The statement, and the number of index rows at which its result may be incomplete; `None` if it cannot serve these scans.
fn statement(database: &Database, scans: &[Scan]) -> Option<(String, usize)> {
    let mut ranges = Vec::new();
    let mut probed = Vec::new();
    let mut limit = 0;
    for scan in scans {
        match &scan.selection {
            _ if scan.needs_envelopes => return None,
            _ if scan.is_probe() => probed.push(scan.through),
            Selection::Keys(keys) if !scan.backwards && scan.limit <= SHORT_PAGE => {
                limit = (limit + scan.limit).min(MOST_ROWS);
                let after = signed(scan.after);
                ranges
                    .extend(keys.iter().map(|key| format!("index_key={key} AND i.sequence_number>{after}")));
            }
            _ => return None,
        }
    }
    let name = &database.name;
    let mut text = format!(
        "(SELECT {STORE},format,0,NULL,CONCAT(@@global.read_only),0,settings FROM {name}.factstr_store) UNION ALL \
         (SELECT {HEAD},0,sequence_number,event_id,'',0,'' FROM {name}.factstr_events ORDER BY sequence_number DESC LIMIT 1)"
    );
    if !ranges.is_empty() {
        text += &format!(
            " UNION ALL (SELECT {INDEXED},index_key,i.sequence_number,event_id,event_type,schema_version,\
             IF(payload_bytes<={LONGEST_EAGER_PAYLOAD},payload,NULL) FROM {name}.factstr_index i \
             LEFT JOIN {name}.factstr_events e ON e.sequence_number=i.sequence_number WHERE {} LIMIT {limit})",
            ranges.join(" OR ")
        );
    }
    if !probed.is_empty() {
        text += &format!(
            " UNION ALL (SELECT {PROBED},0,sequence_number,event_id,event_type,schema_version,'' FROM {name}.factstr_events \
             WHERE sequence_number IN ({}))",
            list(probed)
        );
    }
    (ranges.len() <= MOST_KEYS).then_some((text, limit))
}

#[derive(Default)]
struct Found {
    head: Cursor,
    settings: String,
    events: HashMap<u64, EventRecord>,
    numbers_by_key: HashMap<i64, Vec<u64>>,
}

impl Found {
    /// `None` if there is anything unusual, which the general read then deals with or reports.
    fn new(database: &Database, rows: Vec<Row>, limit: usize) -> Option<Self> {
        let mut found = Self::default();
        let mut settings = None;
        let mut index_rows = 0;
        for mut row in rows {
            let row = &mut row;
            let kind: u8 = cell(row, 0).ok()?;
            let sequence_number = cell(row, 2).ok()?;
            if kind == STORE {
                setup::check_format(database, cell(row, 1).ok()?).ok()?;
                cell::<String>(row, 4).ok().filter(|read_only| setup::is_off(read_only))?;
                settings = cell(row, 6).ok();
                continue;
            }
            let id = event_id(row, 3).ok()?;
            if kind == HEAD {
                found.head = Cursor::new(sequence_number, id);
                continue;
            }
            let payload = Payload::from_json_unchecked(&cell::<String>(row, 6).ok()?);
            let mut record = EventRecord::new(
                sequence_number,
                id,
                Timestamp::default(),
                cell::<String>(row, 4).ok()?,
                payload,
            );
            record.schema_version = cell(row, 5).ok()?;
            if kind == INDEXED {
                index_rows += 1;
                found.numbers_by_key.entry(cell(row, 1).ok()?).or_default().push(sequence_number);
                found.events.insert(sequence_number, record);
            } else {
                // A probe has no payload, so it must not replace the same event from the index.
                found.events.entry(sequence_number).or_insert(record);
            }
        }
        found.settings = settings?;
        (index_rows == 0 || index_rows < limit).then_some(found)
    }

    fn page(&self, scan: &Scan) -> Result<Vec<EventRecord>> {
        let numbers = match &scan.selection {
            Selection::Keys(keys) => {
                keys.iter().filter_map(|key| self.numbers_by_key.get(key)).flatten().copied().collect()
            }
            _ => vec![scan.through],
        };
        scan.fill_page(
            scan.arrange(numbers).iter().filter_map(|number| self.events.get(number)).cloned().map(Ok),
        )
    }
}

/// `None` if the general read is needed.
pub(crate) async fn read(database: &Arc<Database>, scans: &[Scan]) -> Result<Option<Reading>> {
    let Some((text, limit)) = statement(database, scans) else { return Ok(None) };
    let own = database.clone();
    let read = move |mut session: Session| async move {
        let rows = session.run(text.into()).await?.pop().unwrap_or_default();
        let Some(found) = Found::new(&own, rows, limit) else { return Ok(None) };
        own.confirm_durable(&mut session, found.head, &found.settings).await?;
        Ok(Some(found))
    };
    let found = database.with_session(PoolUse::Reads, read).await.map_err(|error| database.explain(error))?;
    let Some(found) = found else { return Ok(None) };
    let pages = scans.iter().map(|scan| found.page(scan)).collect::<Result<_>>()?;
    Ok(Some(Reading::new(found.head, found.settings, pages)))
}
