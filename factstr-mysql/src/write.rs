//! The statements that change the log, the index and the settings.

use factstr::{EventRecord, backend::IndexRow};
use mysql_async::Value;

use crate::{database::Database, script::Script};

/// Adds records and index rows, with `offset` added to the records' sequence numbers.
pub(crate) fn insert(
    database: &Database,
    records: &[EventRecord],
    rows: impl IntoIterator<Item = IndexRow>,
    offset: u64,
) -> Script {
    let name = &database.name;
    let event = |record: &EventRecord| -> Vec<Value> {
        vec![
            (offset + record.sequence_number).into(),
            record.event_id.as_bytes().to_vec().into(),
            (offset + record.commit_end).into(),
            record.occurred_at.unix_seconds().into(),
            record.occurred_at.subsec_nanos().into(),
            record.schema_version.into(),
            record.event_type.as_str().into(),
            record.idempotency_key.as_deref().into(),
            (!record.metadata.is_empty()).then(|| record.metadata.to_string()).into(),
            record.payload.as_str().len().into(),
            record.payload.as_str().into(),
        ]
    };
    let mut script = Script::default();
    script.add_rows(&format!("INSERT INTO {name}.factstr_events VALUES "), records.iter().map(event), "");
    let rows = rows.into_iter().map(|row| vec![row.key.into(), row.sequence_number.into()]);
    script.add_rows(&format!("INSERT IGNORE INTO {name}.factstr_index VALUES "), rows, "");
    script
}

pub(crate) fn delete_index_rows(database: &Database, rows: &[IndexRow]) -> Script {
    let mut script = Script::default();
    // Not every version finds a list of pairs through the primary key.
    for IndexRow { key, sequence_number } in rows {
        let name = &database.name;
        script.add(format!(
            "DELETE FROM {name}.factstr_index WHERE index_key = {key} AND sequence_number = {sequence_number}"
        ));
    }
    script
}

pub(crate) fn set_settings(database: &Database, settings: &str) -> Script {
    let mut script = Script::default();
    script.add_rows(
        &format!("UPDATE {}.factstr_store SET settings = ", database.name),
        [vec![settings.into()]],
        "",
    );
    script
}
