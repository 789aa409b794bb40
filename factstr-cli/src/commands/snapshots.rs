use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use factstr::{PruneOptions, SnapshotSet};
use jiff::{Span, SpanRelativeTo};
use serde_json::json;

use crate::{
    location::Location,
    terminal::{Column, Output, Progress, count, note},
};

const COLUMNS: &[Column] = &[
    ("NAME", "name"),
    ("FINGERPRINT", "fingerprint"),
    ("COUNT", "count"),
    ("BYTES", "bytes"),
    ("LAST SAVED AT", "last_saved_at"),
];

/// List and prune snapshots. Removing one changes no state, only how long it takes to load
#[derive(Args)]
#[command(
    after_help = "Examples:\n  factstr snapshots prune\n  factstr snapshots prune --all --older-than 30d"
)]
pub struct Snapshots {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// Sum up the snapshots by state and version of its code; the default
    List,
    /// Remove the snapshots that earlier versions of the code wrote
    Prune {
        /// Remove the current version's too
        #[arg(long)]
        all: bool,
        /// Only those of this aggregate or projection
        #[arg(long)]
        name: Option<String>,
        /// Only those saved at least this long ago, such as 12h or 30d
        #[arg(long, value_name = "AGE", value_parser = age)]
        older_than: Option<Duration>,
    },
}

fn age(text: &str) -> Result<Duration> {
    let length = text.parse::<Span>().and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
    length.ok().and_then(|length| length.try_into().ok()).context("expected an age such as 90m, 12h or 30d")
}

impl Snapshots {
    pub async fn run(self, location: &Location, output: &mut Output) -> Result<()> {
        let store = location.open().await?;
        let Some(Action::Prune { all, name, older_than }) = self.action else {
            let row = |SnapshotSet { name, fingerprint, count, bytes, last_saved_at, .. }| {
                json!({
                    "name": name, "fingerprint": fingerprint, "count": count, "bytes": bytes,
                    "last_saved_at": last_saved_at,
                })
            };
            return output.list(COLUMNS, store.snapshots().await?.into_iter().map(row));
        };
        let mut prune = if all { PruneOptions::all() } else { PruneOptions::superseded() };
        prune = name.into_iter().fold(prune, PruneOptions::name);
        prune = older_than.into_iter().fold(prune, PruneOptions::older_than);
        let removed = Progress::during("Pruning", store.prune_snapshots(prune)).await?;
        note(format_args!("Removed {}.", count(removed, "snapshot")));
        Ok(())
    }
}
