//! Another library's cursors, as places in the store.

use anyhow::{Context, Result, bail};
use factstr::{Cursor, EventQuery, ResetTo, Store, SubscriberBackup, SubscriberKind, limits};

use super::staging::Staging;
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
            bail!(field.error("a subscriber cannot have this name; --no-cursors leaves the cursors out"));
        }
        Ok(Self { name, query, position })
    }
}

/// Puts the cursor after the last event that it had passed, wherever that event now is.
pub async fn carry_over(source: SourceCursor, staging: &Staging, store: &Store) -> Result<()> {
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
