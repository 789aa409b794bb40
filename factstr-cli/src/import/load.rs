//! Writes the staged events of another library or a file, leaving out those that an earlier run stored.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use factstr::{Cursor, EventQuery, NewEvent, ResetTo, Store, SubscriberBackup, SubscriberKind, limits};

use super::staging::{Chunks, Staged, Staging};
use crate::{
    input::Field,
    location::Location,
    terminal::{count, note},
};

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

/// The store to import into, which is not created before the input has passed.
pub struct Target<'a> {
    pub location: &'a Location,
    pub existing: Option<Store>,
    pub dry_run: bool,
}

impl Target<'_> {
    /// The store to write `new` events to; `None` in a dry run, which ends here.
    pub async fn open(self, new: u64, stored: u64) -> Result<Option<Store>> {
        if self.dry_run {
            report("Nothing is wrong. Without --dry-run, this imports", new, stored);
            return Ok(None);
        }
        match self.existing {
            Some(store) => Ok(Some(store)),
            None => self.location.open_or_create().await.map(Some),
        }
    }
}

pub const INTERRUPTED: &str = "the import stopped part of the way; the same command goes on from there";

pub fn report(what_happened: &str, new: u64, stored: u64) {
    let rest = if stored > 0 { format!("; the store already had {stored}") } else { String::new() };
    note(format_args!("{what_happened} {}{rest}.", count(new, "event")));
}

/// How far a subscriber of the source has come, as a position in the source.
pub struct SourceCursor {
    name: String,
    query: Option<EventQuery>,
    position: u64,
}

impl SourceCursor {
    pub fn new(field: &Field, query: Option<EventQuery>, position: u64) -> Result<Self> {
        let name: String = field.decode()?;
        if name.is_empty() || name.len() > limits::MAX_NAME_BYTES || name.contains('\0') {
            bail!(field.error("a subscriber cannot have this name; --no-cursors leaves the cursors out"));
        }
        Ok(Self { name, query, position })
    }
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
    let Some(store) = target.open(new, stored).await? else { return Ok(()) };
    if new > 0 {
        append(staging, &store, stored > 0).await.context(INTERRUPTED)?;
    }
    report("Imported", new, stored);
    for cursor in cursors {
        carry_over(cursor, staging, &store).await.context(INTERRUPTED)?;
    }
    Ok(())
}

/// Holds the events to the store's ids and catalog, and returns how many it has already.
async fn check(staging: &Staging, store: &Store) -> Result<u64> {
    let has_catalog = store.catalog().await?.is_some();
    if !has_catalog && store.head().await? == Cursor::START {
        return Ok(0);
    }
    let (mut chunks, mut stored) = (Chunks::new(staging, "Checking"), staging.events);
    while let Some(chunk) = chunks.next_chunk()? {
        let new = without_stored(chunk, store).await?;
        stored -= new.len() as u64;
        if has_catalog {
            let events: Vec<_> = new.iter().map(|staged| staged.event.clone()).collect();
            for (verdict, staged) in store.check_events(&events).await?.into_iter().zip(new) {
                verdict.context(staged.place)?;
            }
        }
    }
    Ok(stored)
}

async fn without_stored(mut chunk: Vec<Staged>, store: &Store) -> Result<Vec<Staged>> {
    let found = store.find_events(&chunk.iter().map(Staged::id).collect::<Vec<_>>()).await?;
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
        let (mut commits, mut open) = (Vec::<Vec<NewEvent>>::new(), None);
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

/// Puts the cursor after the last event that it had passed, wherever that event now is.
async fn carry_over(source: SourceCursor, staging: &Staging, store: &Store) -> Result<()> {
    let SourceCursor { name, query, position } = source;
    let cursor = match staging.at_or_before(position)? {
        Some(passed) => {
            store.find_events(&[passed.id()]).await?.pop().context("an imported event is gone")?.cursor()
        }
        None => Cursor::START,
    };
    let number = cursor.sequence_number();
    if !store.restore_subscriber(SubscriberBackup::imported(&name, query, cursor)).await? {
        // Until a subscriber takes it over, the cursor keeps up with the source's.
        let subscribers = store.subscribers().await?;
        if !subscribers
            .iter()
            .any(|it| it.name == name && it.kind == SubscriberKind::Imported && it.position <= number)
        {
            note(format_args!("The store has a subscriber {name:?} already, which stays where it is."));
            return Ok(());
        }
        store.reset_subscriber(&name, ResetTo::Position(number)).await?;
    }
    note(format_args!("The cursor {name:?} is at {number}."));
    Ok(())
}
