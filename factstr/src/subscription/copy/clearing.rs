//! Removing the rows of a copy, a few at a time so that other writers get their turn.

use super::table::{PAGE, Table};
use crate::{
    Cursor, Store,
    error::{ErrorKind, Result},
    store::transactions::Purpose,
    subscription::{
        checkpoint::{CHECKPOINTS, Checkpoint},
        failure::dead_letter::{self, DEAD_LETTERS},
    },
};

/// Removes a copy's rows and dead letters, for as long as `check` accepts its checkpoint.
pub(super) async fn clear(
    store: &Store,
    name: &str,
    check: impl Fn(&Checkpoint) -> Result<()> + Clone + Send + 'static,
) -> Result<()> {
    let table = Table::of(name);
    let mut letters = dead_letter::keys_of(store, name).await?;
    let mut after = String::new();
    loop {
        let rows = table.stored_keys(store, &after).await?;
        let some_letters = letters.split_off(letters.len().saturating_sub(PAGE));
        if rows.is_empty() && some_letters.is_empty() {
            return Ok(());
        }
        after = rows.last().cloned().unwrap_or(after);
        let table = table.clone();
        let name = name.to_owned();
        let check = check.clone();
        let work = move |tx| async move {
            table.remove_stored(&tx, rows).await?;
            for key in &some_letters {
                DEAD_LETTERS.remove(&tx, key).await?;
            }
            let checkpoint = Checkpoint::lock(&tx, &name).await?;
            check(&checkpoint)
        };
        store.transact(Purpose::Handler, work).await?;
    }
}

/// Removes a copy and its checkpoint, if `is_unwanted` says so of that. Returns whether it did.
///
/// The checkpoint goes last, so a removal that is interrupted can be seen and repeated.
pub(crate) async fn remove(
    store: &Store,
    name: &str,
    is_unwanted: impl FnOnce(&Checkpoint) -> bool + Clone + Send + 'static,
) -> Result<bool> {
    let head = store.head().await?;
    let mark = move |checkpoint: &mut Checkpoint| {
        Ok(is_unwanted(checkpoint).then(|| {
            checkpoint.reset(Cursor::BEGINNING, head);
            checkpoint.copy.iter_mut().for_each(|copy| copy.is_removed = true);
            checkpoint.fence
        }))
    };
    let Some(fence) = Checkpoint::update(store, name, mark).await? else { return Ok(false) };
    let key = name.to_owned();
    let is_still_unwanted = move |checkpoint: &Checkpoint| {
        if checkpoint.fence == fence && checkpoint.copy.as_ref().is_some_and(|copy| copy.is_removed) {
            return Ok(());
        }
        Err(ErrorKind::Conflict
            .error(format_args!("another process has started or removed {key:?} meanwhile")))
    };
    clear(store, name, is_still_unwanted.clone()).await?;
    let name = name.to_owned();
    let forget = move |tx| async move {
        is_still_unwanted(&Checkpoint::lock(&tx, &name).await?)?;
        CHECKPOINTS.remove(&tx, &name).await
    };
    store.transact(Purpose::Bookkeeping, forget).await.map(|()| true)
}
