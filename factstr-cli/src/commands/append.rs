use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use factstr::{EventQuery, NewEvent, limits};
use serde_json::json;

use crate::{
    exit::usage,
    input::{Row, Text, json::JsonRows},
    location::Location,
    terminal::{Column, Output},
};

const EXAMPLES: &str = r#"Examples:
  echo '{"event_type": "name-claimed", "payload": {"name": "ada"}}' | factstr append
  factstr append --if '{"filters": [{"event_types": ["name-claimed"]}]}' --expect none < events.jsonl"#;

const COLUMNS: &[Column] =
    &[("FIRST", "first_sequence_number"), ("LAST", "last_sequence_number"), ("EVENTS", "committed_count")];

/// Append the JSON lines on standard input as one commit
///
/// A line has "event_type" and "payload", and may have "schema_version", "metadata", "event_id" and
/// "occurred_at". A missing store is created.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Append {
    /// Append only if this query has the expected context version; may be repeated
    #[arg(long = "if", value_name = "QUERY", requires = "expect")]
    conditions: Vec<EventQuery>,
    /// The context version for each --if, as `query --context-version` prints it
    #[arg(long, value_name = "N|none", requires = "conditions", value_parser = context_version)]
    expect: Vec<Expected>,
    /// Makes the append safe to repeat: a second one with this key stores nothing
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
}

#[derive(Clone)]
struct Expected(Option<u64>);

fn context_version(text: &str) -> Result<Expected> {
    let number = (text != "none").then(|| text.parse()).transpose();
    number.map(Expected).context("expected a sequence number or `none`")
}

impl Append {
    pub async fn run(self, location: &Location, output: &mut Output) -> Result<()> {
        if self.conditions.len() != self.expect.len() {
            return Err(usage("each --if needs its own --expect"));
        }
        location.text()?;
        let mut append = factstr::Append::new(read_events().context("standard input")?);
        for (query, Expected(version)) in self.conditions.into_iter().zip(self.expect) {
            append = append.condition(&query, version);
        }
        if let Some(key) = self.idempotency_key {
            append = append.idempotency_key(key);
        }
        let result = location.open_or_create().await?.append_with(append).await?;
        let row = json!({
            "first_sequence_number": result.first_sequence_number,
            "last_sequence_number": result.last_sequence_number,
            "committed_count": result.committed_count,
        });
        output.list(COLUMNS, [row])
    }
}

fn read_events() -> Result<Vec<NewEvent>> {
    let text = Text::new(Box::new(std::io::stdin()), None, "convert it to UTF-8")?;
    let mut rows = JsonRows::new(text);
    let mut events = Vec::new();
    while let Some(row) = rows.next_row()? {
        let place = row.place;
        let event = event(row)?;
        event.validate().context(place)?;
        ensure!(
            events.len() < limits::MAX_COMMIT_EVENTS,
            "{place}: too many for one commit; use `factstr import`"
        );
        events.push(event);
    }
    ensure!(!events.is_empty(), r#"there are no events; give one {{"event_type", "payload"}} object a line"#);
    Ok(events)
}

fn event(mut row: Row) -> Result<NewEvent> {
    let mut event =
        NewEvent::new(row.require("event_type")?.decode::<String>()?, row.require("payload")?.payload());
    let is_record = row.find("sequence_number").is_some();
    for field in row.fields.iter().filter(|field| field.json != "null") {
        match field.name.as_str() {
            "schema_version" => event.schema_version = field.decode()?,
            "event_id" => event.event_id = Some(field.decode()?),
            "occurred_at" => event.occurred_at = Some(field.decode()?),
            "metadata" => event.metadata = field.decode()?,
            // What `query` adds, so that its output can be appended to another store.
            "sequence_number" | "commit_end" | "idempotency_key" if is_record => {}
            "idempotency_key" => {
                bail!(field.error("a key belongs to the commit; give it as --idempotency-key"))
            }
            _ => bail!(field.error("an event has no such field; data of your own goes into \"payload\"")),
        }
    }
    Ok(event)
}
