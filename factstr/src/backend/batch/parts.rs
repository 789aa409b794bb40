//! Storing a long value as several entries.
//!
//! In its place stands `@NAME/COUNT`, and its parts are the entries `NAME/000000` and so on in the space `part`. A name
//! is never used twice, so a reader that finds all the parts has exactly the value that was meant.

use super::{BatchStorage, EntryChange};
use crate::error::{Error, ErrorKind, Result};

const SPACE: &str = "part";
const MARK: char = '@';
const LOWEST_LIMIT: usize = 2048;

pub(super) fn value_limit(storage: &dyn BatchStorage) -> usize {
    storage.max_value_bytes().max(LOWEST_LIMIT)
}

/// Collects the changes to parts that one batch needs.
pub(super) struct Splitter {
    batch_id: u64,
    part_bytes: usize,
    values_split: usize,
    pub(super) changes: Vec<EntryChange>,
}

impl Splitter {
    pub(super) fn new(storage: &dyn BatchStorage, batch_id: u64) -> Self {
        Self { batch_id, part_bytes: value_limit(storage), values_split: 0, changes: Vec::new() }
    }

    /// The text to store for a value.
    pub(super) fn store(&mut self, value: &str) -> String {
        self.store_within(value, self.part_bytes)
    }

    /// As [`store`](Self::store), where there is only room for `limit` bytes.
    pub(super) fn store_within(&mut self, mut value: &str, limit: usize) -> String {
        // A short value that could be taken for a name of parts is split too.
        if value.len() <= limit && !value.starts_with(MARK) {
            return value.to_owned();
        }
        self.values_split += 1;
        let name = format!("{:016x}-{}", self.batch_id, self.values_split);
        let mut count = 0;
        while !value.is_empty() {
            let longest = self.part_bytes.min(value.len());
            let length = (1..=longest).rfind(|&end| value.is_char_boundary(end)).unwrap_or(value.len());
            self.change(key(&name, count), Some(value[..length].to_owned()));
            value = &value[length..];
            count += 1;
        }
        format!("{MARK}{name}/{count}")
    }

    /// Removes the parts, if there are any, of a stored text that is being replaced.
    pub(super) fn discard(&mut self, stored: &str) {
        if let Some((name, count)) = name_and_count(stored) {
            (0..count).for_each(|number| self.change(key(name, number), None));
        }
    }

    fn change(&mut self, key: String, value: Option<String>) {
        self.changes.push(EntryChange { space: SPACE.to_owned(), key, value });
    }
}

/// The value for a stored text. `None` means that parts are missing, as they are once the value has been replaced.
pub(super) async fn join(storage: &dyn BatchStorage, stored: &str) -> Result<Option<String>> {
    if !stored.starts_with(MARK) {
        return Ok(Some(stored.to_owned()));
    }
    let Some((name, count)) = name_and_count(stored) else { return Ok(None) };
    let first = key(name, 0);
    let last = key(name, count - 1);
    let parts = storage.entries(SPACE, first.as_str()..=last.as_str(), false, count).await?;
    Ok((parts.len() == count).then(|| parts.into_iter().map(|(_, part)| part).collect()))
}

pub(super) fn missing(what: impl std::fmt::Display) -> Error {
    ErrorKind::Corrupt.error(format_args!("{what} cannot be read: some of its parts are missing"))
}

fn key(name: &str, number: usize) -> String {
    format!("{name}/{number:06}")
}

fn name_and_count(stored: &str) -> Option<(&str, usize)> {
    let (name, count) = stored.strip_prefix(MARK)?.split_once('/')?;
    Some((name, count.parse().ok().filter(|count| (1..1_000_000).contains(count))?))
}
