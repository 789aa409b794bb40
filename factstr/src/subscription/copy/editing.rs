//! Changing one id's row, beside the owner that folds events into the copy.

use std::sync::Arc;

use super::{
    StateCopy,
    replay::Replay,
    row::{self, Row, RowChanges},
    table::{KeyRange, Reading},
};
use crate::{
    Cursor, Payload, Store,
    error::{ErrorKind, Result},
    store::transactions::Purpose,
    subscription::checkpoint::{CHECKPOINTS, Checkpoint},
};

/// How often a rebuild catches up with an id that keeps getting events, before it gives up.
const MOST_REBUILDS: usize = 1000;

/// What is stored for an id.
pub(crate) enum Stored {
    Row(Row),
    Missing,
    Damaged,
}

impl StateCopy {
    /// Lets `edit` change an id's row, which nobody else can meanwhile, and then lets `confirm` check or change the checkpoint.
    pub(crate) async fn edit<T: Send + 'static>(
        self: &Arc<Self>,
        store: &Store,
        id_key: &str,
        edit: impl FnOnce(Stored, &mut RowChanges) -> Result<T> + Clone + Send + 'static,
        confirm: impl FnOnce(&mut Checkpoint, &T) -> Result<()> + Clone + Send + 'static,
    ) -> Result<T> {
        let copy = self.clone();
        let id_key = id_key.to_owned();
        let work = move |tx| async move {
            let table = &copy.reader.table;
            let (header, mut texts) = table.get(Reading::Within(&tx), &[row::state_key(&id_key)]).await?;
            let stored = match texts.pop().flatten() {
                Some(text) => Row::parse(&id_key, &text).map_or(Stored::Damaged, Stored::Row),
                None => Stored::Missing,
            };
            let mut changes = RowChanges::default();
            let result = edit(stored, &mut changes)?;
            changes.prepare(table, Reading::Within(&tx), header).await?.store(tx.clone()).await?;
            let mut checkpoint = Checkpoint::lock(&tx, copy.name()).await?;
            confirm(&mut checkpoint, &result)?;
            CHECKPOINTS.set(&tx, copy.name(), &checkpoint).await.map(|()| result)
        };
        let _turn = self.turn.lock().await;
        let result = store.transact(Purpose::Handler, work).await;
        self.changed.send_replace(());
        result
    }

    /// Folds one id's state again from its first event, in a copy that is complete.
    pub(crate) async fn rebuild(self: &Arc<Self>, store: &Store, id: &Payload) -> Result<()> {
        let cursor = self.reader.built_checkpoint(store).await?.cursor;
        self.rebuild_through(store, id, cursor).await
    }

    /// As [`rebuild`](Self::rebuild), for a copy whose checkpoint was seen at `cursor`.
    pub(super) async fn rebuild_through(
        self: &Arc<Self>,
        store: &Store,
        id: &Payload,
        mut cursor: Cursor,
    ) -> Result<()> {
        let id_key = self.id_key(id)?;
        let mut trusted_through = u64::MAX;
        let mut replay = Replay::new(self, store, id);
        for _ in 0..MOST_REBUILDS {
            let Some(ahead) = self.replace_row(store, &mut replay, &id_key, cursor, trusted_through).await?
            else {
                return Ok(());
            };
            cursor = Checkpoint::read(store, self.name()).await?.cursor;
            // A row that is ahead of the checkpoint even now is wrong, or belongs to a batch that will be folded again.
            trusted_through = if ahead > cursor.sequence_number() { ahead - 1 } else { u64::MAX };
        }
        Err(ErrorKind::Unavailable
            .error("the state gets new events faster than it can be replaced; try again later"))
    }

    /// Stores the id's state as of `cursor`, unless the owner has folded a later event into its row. Returns the sequence number
    /// of that event. One above `trusted_through` does not count.
    async fn replace_row(
        self: &Arc<Self>,
        store: &Store,
        replay: &mut Replay<'_>,
        id_key: &str,
        cursor: Cursor,
        trusted_through: u64,
    ) -> Result<Option<u64>> {
        let build = Checkpoint::read(store, self.name()).await?.copy.map(|copy| copy.build);
        let new = replay.row_through(cursor).await?;
        let old_keys = match self.reader.row(store, id_key).await {
            Ok(None) if new.is_none() => Vec::new(),
            Ok(Some(_)) => Vec::new(),
            Err(error) if error.kind() != ErrorKind::Corrupt => return Err(error),
            _ => self.search_sort_keys(store, id_key).await?,
        };
        let own_key = id_key.to_owned();
        let replace = move |stored, changes: &mut RowChanges| match stored {
            Stored::Row(old) if (cursor.sequence_number() + 1..=trusted_through).contains(&old.through) => {
                Ok(Some(old.through))
            }
            Stored::Row(old) => {
                let new = new.map(|new| new.with_failures_of(Some(&old)));
                changes.replace(&own_key, Some(&old), new.as_ref()).map(|()| None)
            }
            Stored::Missing | Stored::Damaged => {
                changes.replace_with_keys(&own_key, &old_keys, new.as_ref()).map(|()| None)
            }
        };
        let is_same_build = move |checkpoint: &mut Checkpoint, _: &_| {
            let is_reset =
                checkpoint.needs_reset || checkpoint.cursor.sequence_number() < cursor.sequence_number();
            if is_reset || checkpoint.copy.as_ref().map(|copy| copy.build) != build {
                return Err(ErrorKind::Unavailable.error("the whole copy is being built again"));
            }
            Ok(())
        };
        self.edit(store, id_key, replace, is_same_build).await
    }

    /// The sort keys that lead to an id. It reads them all, so it is only for a row that cannot tell.
    async fn search_sort_keys(&self, store: &Store, id_key: &str) -> Result<Vec<String>> {
        let mut found = Vec::new();
        let prefixes: Vec<String> =
            (0..self.keys.len()).map(row::key_prefix).chain([row::TIMERS.to_owned()]).collect();
        for prefix in prefixes {
            let keep_own = |key: &str, value: &str| {
                let own = row::split_key(key, value).filter(|(_, other)| *other == id_key);
                found.extend(own.map(|(sort_key, _)| sort_key.to_owned()));
            };
            self.reader.table.for_each_key(store, KeyRange::starting_with(&prefix), keep_own).await?;
        }
        Ok(found)
    }
}
