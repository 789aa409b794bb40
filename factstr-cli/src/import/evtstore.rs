//! The tables of evtstore, whose events belong to a stream and an aggregate.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use clap::Args;
use factstr::NewEvent;

use super::{
    cursors::SourceCursor,
    mapping::{Mapping, keep_in_metadata},
    staging::{Staged, Staging},
};
use crate::{
    input::{
        Field, Row,
        database::{Database, Select},
        time::TimeOptions,
    },
    terminal::note,
};

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "evtstore")]
pub struct EvtstoreOptions {
    /// The table of events, if it is not `events`
    #[arg(long, value_name = "NAME")]
    events_table: Option<String>,
    /// The table of bookmarks, if it is not `bookmarks`
    #[arg(long, value_name = "NAME")]
    bookmarks_table: Option<String>,
    /// Name each type STREAM.TYPE, to tell apart streams that use the same type names
    #[arg(long)]
    qualify_types: bool,
}

impl EvtstoreOptions {
    pub async fn read(
        &self,
        database: &Database,
        mapping: &Mapping,
        with_checkpoints: bool,
        staging: &mut Staging,
    ) -> Result<Vec<SourceCursor>> {
        let table = self.events_table.as_deref().unwrap_or("events");
        ensure!(database.has_table(table).await?, "there is no table {table:?}; name it with --events-table");
        let cursors = if with_checkpoints { self.bookmarks(database).await? } else { Vec::new() };
        let columns = &["version", "stream", "aggregate_id", "timestamp", "event"];
        let mut streams = HashMap::new();
        let mut shared = None;
        let stage = |position, row: Row| {
            staging.identify_by_first(&row);
            let (place, (stream, event)) = (row.place, self.event(row, mapping)?);
            let first = streams.entry(event.event_type.clone()).or_insert_with(|| stream.clone());
            if shared.is_none() && *first != stream {
                shared = Some(format!("{first:?} and {stream:?} both use the type {:?}", event.event_type));
            }
            staging.push(&Staged::new(position, place, event))
        };
        database.each_row(Select { table, key: "position", columns, computed: None }, stage).await?;
        if let Some(shared) = shared {
            note(format_args!(
                "The streams {shared}. If they mean different events, import into a new store with --qualify-types."
            ));
        }
        Ok(cursors)
    }

    /// The row's stream and its event.
    fn event(&self, mut row: Row, mapping: &Mapping) -> Result<(String, NewEvent)> {
        let stored = row.require("event")?.parsed()?;
        let time = row.require("timestamp")?;
        let version = row.require("version")?.parsed()?;
        row.fields.push(version);
        let stream = row.find("stream").map_or(Ok(String::new()), |field| field.decode())?;
        let mut payload = stored.object()?;
        let name: String = payload.require("type")?.decode()?;
        // A cached state of the aggregate, which is no part of what happened.
        payload.take("__persisted");

        let event_type = if self.qualify_types { format!("{stream}.{name}") } else { name };
        let occurred_at =
            TimeOptions::milliseconds().read(&time.scalar()?).map_err(|error| time.error(error))?;
        let mut event = NewEvent::new(event_type, payload.to_payload()).with_occurred_at(occurred_at);
        keep_in_metadata(&mut event.metadata, &row.fields);
        // evtstore's users know the column by the name that it has in their code.
        row.fields.extend(row.find("aggregate_id").map(|id| Field { name: "aggregateId".to_owned(), ..id }));
        let ids = mapping.entity_ids(&row, Some(&stored))?;
        Ok((stream, mapping.add_entity_ids(event, &ids)?))
    }

    async fn bookmarks(&self, database: &Database) -> Result<Vec<SourceCursor>> {
        let table = self.bookmarks_table.as_deref().unwrap_or("bookmarks");
        ensure!(
            database.has_table(table).await?,
            "there is no table {table:?}; name it with --bookmarks-table, or give --no-checkpoints"
        );
        let mut cursors = Vec::new();
        let add = |position, mut row: Row| {
            cursors.push(SourceCursor::new(&row.require("bookmark")?, None, position)?);
            Ok(())
        };
        database
            .each_row(Select { table, key: "position", columns: &["bookmark"], computed: None }, add)
            .await?;
        Ok(cursors)
    }
}
