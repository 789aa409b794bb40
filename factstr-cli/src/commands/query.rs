use anyhow::{Context, Result};
use clap::Args;
use factstr::{EventQuery, EventRecord, RecordStream, Timestamp};
use futures_util::FutureExt;

use super::filter::Filter;
use crate::{
    input::time::TimeOptions,
    location::Location,
    terminal::{Column, Listing, Output},
};

const EXAMPLES: &str = r#"Examples:
  factstr query --type deposited --where account=a-1
  factstr query --since 2026-03-01 --reverse --limit 20
  factstr query '{"filters": [{"payload_predicates": [{"by": {"id": "c-9"}}]}]}'
  factstr query --where account=a-1 --context-version"#;

pub(super) const COLUMNS: &[Column] = &[
    ("#", "sequence_number"),
    ("OCCURRED AT", "occurred_at"),
    ("TYPE", "event_type"),
    ("V", "schema_version"),
    ("PAYLOAD", "payload"),
];

/// Print the events that match, oldest first
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Query {
    #[command(flatten)]
    filter: Filter,
    /// Only events after this sequence number
    #[arg(long, value_name = "N")]
    after: Option<u64>,
    /// Only events up to and including this sequence number
    #[arg(long, value_name = "N")]
    through: Option<u64>,
    /// Only events at or after this time or date; UTC unless it has an offset
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Timestamp>,
    /// Only events before this time or date
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<Timestamp>,
    /// At most this many events
    #[arg(long, short = 'n', value_name = "N")]
    limit: Option<u64>,
    /// Newest first
    #[arg(long, short)]
    reverse: bool,
    /// Print personal data as it is stored, which needs no key
    #[arg(long)]
    sealed: bool,
    /// Print only the sequence number of the last event that the filters match, or `none`
    #[arg(long)]
    context_version: bool,
}

fn time(text: &str) -> Result<Timestamp> {
    TimeOptions::utc()
        .read(text)
        .ok()
        .context("expected a time such as 2026-03-01 or 2026-03-01T12:00:00+01:00")
}

impl Query {
    pub async fn run(self, location: &Location, output: &mut Output) -> Result<()> {
        let mut query = self.filter.into_query()?;
        query = self.after.into_iter().fold(query, EventQuery::with_min_sequence_number);
        query = self.through.into_iter().fold(query, EventQuery::with_max_sequence_number);
        query = self.since.into_iter().fold(query, EventQuery::with_since);
        query = self.until.into_iter().fold(query, EventQuery::with_until);
        query = self.limit.into_iter().fold(query, EventQuery::with_limit);
        if self.reverse {
            query = query.with_backwards(true);
        }
        if self.sealed {
            query = query.with_sealed(true);
        }
        let store = location.open().await?;
        if self.context_version {
            let version = store.context_version(&query).await?;
            return output.text(&version.map_or("none".to_owned(), |number| number.to_string()));
        }
        let mut listing = output.listing(COLUMNS);
        print(store.read(&query), &mut listing).await?;
        listing.finish()
    }
}

/// Prints a stream to its end. Nothing is held back while the stream waits, or when it fails.
pub(super) async fn print(mut records: RecordStream, listing: &mut Listing<'_>) -> Result<()> {
    loop {
        let next = match records.next().now_or_never() {
            Some(next @ Some(Ok(_))) => next,
            ready => {
                listing.flush()?;
                if let Some(next) = ready { next } else { records.next().await }
            }
        };
        let Some(record): Option<EventRecord> = next.transpose()? else { return Ok(()) };
        listing.push(&record).with_context(|| format!("cannot print event {}", record.sequence_number))?;
    }
}
