//! Reading the rows of a copy, which needs none of the state's code.

use std::sync::atomic::{AtomicU64, Ordering};

use super::{
    row::{self, Row, STATES},
    table::{KeyRange, PAGE, Reading, Table},
};
use crate::{
    Store,
    error::{Error, ErrorKind, Result},
    store::personal::failures,
    subscription::checkpoint::{CHECKPOINTS, Checkpoint},
};

pub(crate) struct Reader {
    pub(crate) subscriber: String,
    pub(super) table: Table,
    /// The build that was last seen to be complete, or 0.
    known_build: AtomicU64,
}

/// A row, with the key that it was found by.
pub(crate) struct FoundRow {
    pub(crate) key: String,
    /// The start of that key, before the id.
    pub(crate) sort_key: String,
    pub(crate) row: Row,
}

impl FoundRow {
    pub(crate) fn id_key(&self) -> &str {
        &self.key[self.sort_key.len()..]
    }
}

impl Reader {
    pub(crate) fn new(subscriber: String) -> Self {
        Self { table: Table::of(&subscriber), subscriber, known_build: AtomicU64::new(0) }
    }

    /// The checkpoint, unless the copy is incomplete.
    pub(super) async fn built_checkpoint(&self, store: &Store) -> Result<Checkpoint> {
        let problem = match CHECKPOINTS.get::<Checkpoint>(store, &self.subscriber).await? {
            Some(checkpoint) if checkpoint.is_built() => return Ok(checkpoint),
            Some(Checkpoint {
                cursor, rebuilding_until: Some(end), copy: Some(copy), last_error, ..
            }) if !copy.is_removed => {
                // The caller may log or store this error, so it only gets the part of a message that is not sealed.
                let failure = last_error
                    .as_deref()
                    .map(failures::part_in_clear)
                    .map(|error| format!(". Its last failure was: {error}"))
                    .unwrap_or_default();
                format!(
                    "is being built, and is at event {} of {end}; wait until it has caught up{failure}",
                    cursor.sequence_number()
                )
            }
            _ => "does not exist; a process with this version of the code must start it".to_owned(),
        };
        Err(ErrorKind::Unavailable.error(format_args!("{:?} {problem}", self.subscriber)))
    }

    /// The result of a read during all of which the copy was complete.
    pub(crate) async fn while_built<T, F>(&self, store: &Store, read: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut build = self.known_build.load(Ordering::Relaxed);
        loop {
            let result = if build == 0 { None } else { Some(read().await) };
            let present = self.built_checkpoint(store).await?.copy.map_or(u64::MAX, |copy| copy.build.max(1));
            if let Some(result) = result.filter(|_| present == build) {
                return result;
            }
            build = present;
            self.known_build.store(build, Ordering::Relaxed);
        }
    }

    pub(crate) async fn row(&self, store: &Store, id_key: &str) -> Result<Option<Row>> {
        let (_, mut texts) = self.table.get(Reading::Outside(store), &[row::state_key(id_key)]).await?;
        texts.pop().flatten().map(|text| Row::parse(id_key, &text)).transpose()
    }

    pub(crate) async fn count(&self, store: &Store, range: &KeyRange) -> Result<u64> {
        self.table.count(store, range).await
    }

    /// The first rows that the keys of a range lead to, or with `backwards` the last ones, last first.
    pub(crate) async fn rows(
        &self,
        store: &Store,
        range: KeyRange,
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<FoundRow>> {
        let (found, damage) = self.rows_despite_damage(store, range, backwards, limit).await?;
        damage.map_or(Ok(found), Err)
    }

    /// As [`rows`](Self::rows), but it leaves out those that are damaged, and gives the error of the first.
    pub(crate) async fn rows_despite_damage(
        &self,
        store: &Store,
        mut range: KeyRange,
        backwards: bool,
        limit: usize,
    ) -> Result<(Vec<FoundRow>, Option<Error>)> {
        let mut found = Vec::new();
        let mut damage = None;
        while found.len() < limit {
            let wanted = (limit - found.len()).min(PAGE);
            let entries = self.table.range(store, &range, backwards, wanted).await?;
            let Some((last, _)) = entries.last() else { break };
            range.pass(last, backwards);
            let is_last_page = entries.len() < wanted;
            for row in self.resolve(store, entries).await? {
                match row {
                    Ok(row) => found.push(row),
                    Err(error) => damage = damage.or(Some(error)),
                }
            }
            if is_last_page {
                break;
            }
        }
        Ok((found, damage))
    }

    /// The rows of entries that are all states, or all ways to find one.
    async fn resolve(&self, store: &Store, entries: Vec<(String, String)>) -> Result<Vec<Result<FoundRow>>> {
        if entries.iter().all(|(key, _)| key.starts_with(STATES)) {
            let parse = |(key, text): (String, String)| {
                Ok(FoundRow { row: Row::parse(&key, &text)?, sort_key: STATES.to_owned(), key })
            };
            return Ok(entries.into_iter().map(parse).collect());
        }
        let mut found = Vec::new();
        let mut parts = Vec::new();
        for (key, value) in &entries {
            let damaged = || {
                ErrorKind::Corrupt.error(format_args!("the key {key:?} of {:?} is damaged", self.subscriber))
            };
            match row::split_key(key, value) {
                Some(split) => parts.push(split),
                None => found.push(Err(damaged())),
            }
        }
        let state_keys: Vec<String> = parts.iter().map(|(_, id_key)| row::state_key(id_key)).collect();
        let (_, texts) = self.table.get(Reading::Outside(store), &state_keys).await?;
        for ((sort_key, id_key), text) in parts.into_iter().zip(texts) {
            let Some(text) = text else { continue };
            let row = Row::parse(id_key, &text);
            // A state that has changed between the two reads may no longer belong here.
            if !row.as_ref().is_ok_and(|row| row.sort_keys().iter().all(|key| key != sort_key)) {
                found.push(row.map(|row| FoundRow {
                    key: [sort_key, id_key].concat(),
                    sort_key: sort_key.to_owned(),
                    row,
                }));
            }
        }
        Ok(found)
    }
}
