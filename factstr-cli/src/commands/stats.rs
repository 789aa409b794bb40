use std::collections::BTreeMap;

use anyhow::Result;
use factstr::{EventQuery, Store, Timestamp};
use indicatif::HumanBytes;
use serde::Serialize;

use crate::{
    location::Location,
    terminal::{Column, Output, Progress},
};

const COLUMNS: &[Column] = &[("EVENTS", "events"), ("V", "schema_version"), ("TYPE", "event_type")];

#[derive(Default, Serialize)]
struct Stats {
    events: u64,
    commits: u64,
    payload_bytes: u64,
    earliest: Option<Timestamp>,
    latest: Option<Timestamp>,
    indexed_fields: Vec<String>,
    subscribers: usize,
    has_catalog: bool,
    event_types: Vec<TypeCount>,
}

#[derive(Serialize)]
struct TypeCount {
    event_type: String,
    schema_version: u32,
    events: u64,
}

pub async fn run(location: &Location, output: &mut Output) -> Result<()> {
    let stats = gather(&location.open().await?).await?;
    if !output.wants_tables {
        return output.json(&serde_json::to_string(&stats)?);
    }
    let time = |time: Option<Timestamp>| time.map_or("-".to_owned(), |time| time.to_string());
    for (name, value) in [
        ("Events", stats.events.to_string()),
        ("Commits", stats.commits.to_string()),
        ("Payloads", HumanBytes(stats.payload_bytes).to_string()),
        ("Earliest", time(stats.earliest)),
        ("Latest", time(stats.latest)),
        ("Indexed fields", format!("{:?}", stats.indexed_fields)),
        ("Subscribers", stats.subscribers.to_string()),
        ("Catalog", if stats.has_catalog { "registered\n" } else { "none\n" }.to_owned()),
    ] {
        output.text(&format!("{name:<16}{value}"))?;
    }
    if stats.events == 0 { Ok(()) } else { output.list(COLUMNS, &stats.event_types) }
}

async fn gather(store: &Store) -> Result<Stats> {
    let mut stats = Stats {
        indexed_fields: store.indexes().await?.into_iter().map(|field| field.name).collect(),
        subscribers: store.subscribers().await?.len(),
        has_catalog: store.catalog().await?.is_some(),
        ..Stats::default()
    };
    let progress = Progress::events("Counting", store.head().await?.sequence_number());
    let mut records = store.read(&EventQuery::all().with_sealed(true));
    let mut by_type = BTreeMap::new();
    while let Some(record) = records.next().await.transpose()? {
        stats.events += 1;
        stats.commits += u64::from(record.commit_end == record.sequence_number);
        stats.payload_bytes += record.payload.as_str().len() as u64;
        stats.earliest = Some(stats.earliest.map_or(record.occurred_at, |time| time.min(record.occurred_at)));
        stats.latest = stats.latest.max(Some(record.occurred_at));
        *by_type.entry((record.event_type, record.schema_version)).or_default() += 1;
        progress.advance(1);
    }
    let counted = |((event_type, schema_version), events)| TypeCount { event_type, schema_version, events };
    stats.event_types = by_type.into_iter().map(counted).collect();
    stats.event_types.sort_by_key(|count| std::cmp::Reverse(count.events));
    Ok(stats)
}
