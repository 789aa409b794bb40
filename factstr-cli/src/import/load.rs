//! Writes the staged events of another library or a file, leaving out those that an earlier run stored.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use factstr::{Cursor, NewEvent, Store};

use super::{
    cursors::{SourceCursor, carry_over},
    staging::{Chunks, Staged, Staging},
    target::{INTERRUPTED, Target, report},
};
use crate::terminal::{count, note};

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Repeats")]
pub struct IdOptions {
    /// Know the input by this name and not by its content, so that a file that has grown adds only its new rows
    #[arg(long, value_name = "NAME")]
    source_name: Option<String>,
    /// Of rows with one UUID and the same content, import only the first
    #[arg(long)]
    skip_repeats: bool,
}

/// Settles the events' ids, which must differ within the input.
pub fn check_repeats(staging: &mut Staging, options: &IdOptions) -> Result<()> {
    if let Some(name) = &options.source_name {
        staging.identify_as(name);
    }
    let removed = staging.remove_repeats(|first, repeat| {
        let problem = format!("{}: the event id {} is also at {}", repeat.place, repeat.id(), first.place);
        ensure!(
            repeat.is_told_by(&first.to_record()),
            "{problem}, with other content; --new-ids imports both"
        );
        ensure!(
            options.skip_repeats,
            "{problem}; --skip-repeats imports the event once, and --new-ids twice"
        );
        Ok(())
    })?;
    if removed > 0 {
        note(format_args!("Skipping {}.", count(removed, "repeated row")));
    }
    Ok(())
}

pub async fn write(staging: &Staging, cursors: Vec<SourceCursor>, target: Target<'_>) -> Result<()> {
    let stored = match &target.existing {
        Some(store) => check(staging, store).await?,
        None => 0,
    };
    let new = staging.events - stored;
    let Some(store) = target.open(staging, stored).await? else { return Ok(()) };
    if new > 0 {
        append(staging, &store, stored > 0).await.context(INTERRUPTED)?;
    }
    report("Imported", new, stored);
    for cursor in cursors {
        carry_over(cursor, staging, &store, stored > 0).await.context(INTERRUPTED)?;
    }
    Ok(())
}

/// Holds the events to the store's ids, catalog and keys, and returns how many it has already.
async fn check(staging: &Staging, store: &Store) -> Result<u64> {
    if store.catalog().await?.is_none() && store.head().await? == Cursor::BEGINNING {
        return Ok(0);
    }
    let mut chunks = Chunks::new(staging, "Checking");
    let mut stored = staging.events;
    while let Some(chunk) = chunks.next_chunk()? {
        let new = without_stored(chunk, store).await?;
        stored -= new.len() as u64;
        let events: Vec<_> = new.iter().map(|staged| staged.event.clone()).collect();
        for (verdict, staged) in store.validate_events(&events).await?.into_iter().zip(new) {
            verdict.context(staged.place)?;
        }
    }
    Ok(stored)
}

async fn without_stored(mut chunk: Vec<Staged>, store: &Store) -> Result<Vec<Staged>> {
    let found = store.find_records(&chunk.iter().map(Staged::id).collect::<Vec<_>>()).await?;
    let found: HashMap<_, _> = found.into_iter().map(|record| (record.event_id, record)).collect();
    for staged in &chunk {
        if let Some(record) = found.get(&staged.id()).filter(|record| !staged.is_told_by(record)) {
            bail!(
                "{}: the store has the id {} already, for event {} with other content. Either the source or the \
                 flags have changed since an earlier import, or this is another event: then give --new-ids with a \
                 new --source-name",
                staged.place,
                record.event_id,
                record.sequence_number
            );
        }
    }
    chunk.retain(|staged| !found.contains_key(&staged.id()));
    Ok(chunk)
}

async fn append(staging: &Staging, store: &Store, some_are_stored: bool) -> Result<()> {
    let mut chunks = Chunks::new(staging, "Importing");
    while let Some(mut chunk) = chunks.next_chunk()? {
        if some_are_stored {
            chunk = without_stored(chunk, store).await?;
        }
        let mut commits = Vec::<Vec<NewEvent>>::new();
        let mut open = None;
        for Staged { commit_end, event, .. } in chunk {
            match commits.last_mut() {
                Some(commit) if open == Some(commit_end) => commit.push(event),
                _ => commits.push(vec![event]),
            }
            open = Some(commit_end);
        }
        if !commits.is_empty() {
            store.import(commits).await?;
        }
    }
    Ok(())
}
