//! The tables of FACTSTR, the library whose query model this one shares.

use anyhow::{Result, ensure};
use factstr::NewEvent;

use super::{
    cursors::SourceCursor,
    mapping::{Mapping, keep_in_metadata},
    staging::{Staged, Staging},
};
use crate::{
    input::{
        Row,
        database::{Database, Select},
        time::TimeOptions,
    },
    terminal::note,
};

/// The end of the last range that starts at or before the event. An event past it is a commit of its own.
const RANGE_END: &str = "coalesce((SELECT b.last_sequence_number FROM append_batches b \
    WHERE b.first_sequence_number <= t.sequence_number ORDER BY b.first_sequence_number DESC LIMIT 1), 0)";

/// The table of cursors and its column of names, on SQLite and on PostgreSQL.
const CURSOR_TABLES: [(&str, &str); 2] =
    [("subscriber_cursors", "subscriber_id"), ("durable_stream_cursors", "durable_stream_id")];

pub async fn read(
    database: &Database,
    mapping: &Mapping,
    with_checkpoints: bool,
    staging: &mut Staging,
) -> Result<Vec<SourceCursor>> {
    check_format(database).await?;
    let times = TimeOptions::utc();
    let mut last = 0;
    let mut missing = 0;
    let events = Select {
        table: "events",
        key: "sequence_number",
        columns: &["occurred_at", "event_type", "payload"],
        computed: Some(("range_end", RANGE_END)),
    };
    let stage = |position: u64, mut row: Row| {
        let range_end: u64 = row.require("range_end")?.parsed()?.decode()?;
        staging.identify_by_first(&row);
        let payload = row.require("payload")?.parsed()?;
        row.fields.push(payload.clone());
        let ids = mapping.entity_ids(&row, Some(&payload))?;
        let time = row.require("occurred_at")?;
        let mut event = NewEvent::new(row.require("event_type")?.decode::<String>()?, payload.payload())
            .with_occurred_at(times.read(&time.scalar()?).map_err(|error| time.error(error))?);
        let mut number = row.require("sequence_number")?;
        number.name.insert_str(0, "source_");
        keep_in_metadata(&mut event.metadata, &[number]);
        (missing, last) = (missing + position.saturating_sub(last + 1), position);
        let staged = Staged::new(position, row.place, mapping.add_entity_ids(event, &ids)?);
        staging.push(&Staged { commit_end: range_end.max(position), ..staged })
    };
    database.each_row(events, stage).await?;
    if missing > 0 {
        note(format_args!(
            "The source lacks {missing} of its sequence numbers, so events were deleted from it."
        ));
    }
    if with_checkpoints { cursors(database).await } else { Ok(Vec::new()) }
}

async fn check_format(database: &Database) -> Result<()> {
    ensure!(
        !database.has_table("factstr_store").await?,
        "this is a store of this program, not of FACTSTR; copy it with `factstr export` and `factstr import`"
    );
    for table in ["events", "append_batches"] {
        ensure!(database.has_table(table).await?, "this is not a FACTSTR store: it has no table {table:?}");
    }
    if !database.has_table("store_metadata").await? {
        return Ok(());
    }
    let check = |entry: Vec<Option<String>>| {
        let key = entry[0].as_deref().unwrap_or_default();
        let value = entry[1].as_deref().unwrap_or_default();
        let known = match key {
            "store_format_version" => "1",
            "append_batch_boundary_format" => "sparse_v1",
            _ => value,
        };
        ensure!(value == known, "its {key} is {value:?}, and only {known:?} can be read");
        Ok(())
    };
    database.run("SELECT key, value FROM store_metadata", 2, check).await
}

async fn cursors(database: &Database) -> Result<Vec<SourceCursor>> {
    let mut cursors = Vec::new();
    for (table, name) in CURSOR_TABLES {
        if !database.has_table(table).await? {
            continue;
        }
        let columns = &[name, "event_query"];
        let select = Select { table, key: "last_processed_sequence_number", columns, computed: None };
        let add = |position, mut row: Row| {
            let query = row.require("event_query")?;
            let query = query.decode::<String>()?.parse().map_err(|error| query.error(error))?;
            cursors.push(SourceCursor::new(&row.require(name)?, Some(query), position)?);
            Ok(())
        };
        database.each_row(select, add).await?;
    }
    Ok(cursors)
}
