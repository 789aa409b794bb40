//! Another library's cursors, as places in the store.

use anyhow::{Context, Result, bail};
use factstr::{Cursor, EventQuery, ResetTo, Store, SubscriberBackup, SubscriberKind, limits};

use super::staging::{Chunks, Staged, Staging};
use crate::{input::Field, terminal::note};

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
            bail!(field.error("a subscriber cannot have this name; --no-checkpoints leaves them out"));
        }
        Ok(Self { name, query, position })
    }
}

/// The place after the last event that the source's subscriber had passed, and before any that it had not.
///
/// A source may commit its positions out of order. An event that an earlier run could not yet see is then
/// stored after some with higher positions, so a rerun has to look at all of those.
async fn place(position: u64, staging: &Staging, store: &Store, is_rerun: bool) -> Result<Cursor> {
    let Some(passed) = staging.at_or_before(position)? else { return Ok(Cursor::BEGINNING) };
    let passed = store.find_records(&[passed.id()]).await?.pop().context("an imported event is gone")?;
    let mut number = passed.sequence_number;
    if is_rerun {
        let mut ahead = Chunks::new(staging, "Placing a checkpoint").after(position);
        while let Some(chunk) = ahead.next_chunk()? {
            let records = store.find_records(&chunk.iter().map(Staged::id).collect::<Vec<_>>()).await?;
            number = records.iter().map(|record| record.sequence_number - 1).fold(number, u64::min);
        }
    }
    Ok(store.cursor_at(number).await?)
}

/// Gives the store the cursor. `is_rerun` says that it had some of the events before this import.
pub async fn carry_over(
    source: SourceCursor,
    staging: &Staging,
    store: &Store,
    is_rerun: bool,
) -> Result<()> {
    let SourceCursor { name, query, position } = source;
    let cursor = place(position, staging, store, is_rerun).await?;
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
        store.reset_subscriber(&name, ResetTo::After(number)).await?;
    }
    note(format_args!("The checkpoint {name:?} is at {number}."));
    Ok(())
}
