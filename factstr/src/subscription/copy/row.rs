//! What a copy stores for one id.
//!
//! The state has the key `state/` and the id. Each way to find it has a key of its own, which is the sort key and then the id,
//! and whose value is the length of that id.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::table::{Header, ROWS, Reading, Table, Write};
use crate::{
    DeadLetter, Payload, SortKey, Timestamp,
    error::Result,
    store::{entries, personal::texts::SealedText, tx::Tx},
    subscription::failure::dead_letter::DEAD_LETTERS,
};

pub(crate) const STATES: &str = "state/";
/// The sort keys of all timers start with this, and go on with the time at which each is to run.
pub(crate) const TIMERS: &str = "due/";

/// What the sort keys for one `by = ...` start with.
pub(crate) fn key_prefix(number: usize) -> String {
    format!("by{number}/")
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Row {
    pub(crate) id: Payload,
    pub(crate) version: u64,
    /// Its events up to this one are folded in.
    pub(crate) through: u64,
    /// The state as it would be if all personal data were erased. The keys and the times come from this.
    pub(crate) state: Payload,
    /// The state with its personal data, if it has any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) sealed: Option<SealedText>,
    /// Its sort keys for a view.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) keys: Vec<String>,
    /// Its timers that have a time.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) timers: Vec<PendingTimer>,
    /// The key of the dead letter which says that the state could not be folded. The state is null then.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) letter: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PendingTimer {
    pub(crate) name: String,
    pub(crate) due_at: Timestamp,
    /// How often it has failed at this time through its own fault.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) failures: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) retry_at: Option<Timestamp>,
    /// The key of its dead letter, once it has been given up on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) letter: Option<String>,
}

impl PendingTimer {
    pub(super) fn new(name: &str, due_at: Timestamp) -> Self {
        Self { name: name.to_owned(), due_at, failures: None, retry_at: None, letter: None }
    }

    pub(crate) fn runs_at(&self) -> Timestamp {
        self.retry_at.unwrap_or(self.due_at)
    }

    /// `None` if it is not to run.
    pub(crate) fn sort_key(&self) -> Option<String> {
        let mut key = TIMERS.to_owned();
        (self.runs_at(), &self.name).write_key(&mut key);
        self.letter.is_none().then_some(key)
    }
}

impl Row {
    pub(crate) fn parse(id_key: &str, text: &str) -> Result<Self> {
        ROWS.parse(id_key, text)
    }

    /// Lets each timer whose time is the same as in the `old` row keep its failures.
    pub(super) fn with_failures_of(mut self, old: Option<&Self>) -> Self {
        for old in old.iter().flat_map(|old| &old.timers) {
            if let Some(timer) =
                self.timers.iter_mut().find(|timer| timer.name == old.name && timer.due_at == old.due_at)
            {
                timer.clone_from(old);
            }
        }
        self
    }

    pub(super) fn sort_keys(&self) -> Vec<String> {
        self.keys.iter().cloned().chain(self.timers.iter().filter_map(PendingTimer::sort_key)).collect()
    }

    fn letters(&self) -> impl Iterator<Item = &String> {
        self.letter.iter().chain(self.timers.iter().filter_map(|timer| timer.letter.as_ref()))
    }
}

pub(super) fn state_key(id_key: &str) -> String {
    [STATES, id_key].concat()
}

/// The sort key and the id that an entry for finding a state is made of.
pub(super) fn split_key<'a>(key: &'a str, value: &str) -> Option<(&'a str, &'a str)> {
    key.split_at_checked(key.len().checked_sub(value.parse().ok()?)?)
}

/// Changes to rows, with all that follows from them.
#[derive(Default)]
pub(crate) struct RowChanges {
    entries: Vec<(String, Option<String>)>,
    ended_letters: Vec<String>,
    new_letters: Vec<DeadLetter>,
}

/// [`RowChanges`] that are ready for their transaction.
#[derive(Clone)]
pub(super) struct PreparedChanges(Arc<(Write, RowChanges)>);

impl RowChanges {
    pub(crate) fn replace(&mut self, id_key: &str, old: Option<&Row>, new: Option<&Row>) -> Result<()> {
        self.replace_with_keys(id_key, &old.map(Row::sort_keys).unwrap_or_default(), new)?;
        let is_kept = |letter: &String| new.is_some_and(|new| new.letters().any(|kept| kept == letter));
        self.ended_letters
            .extend(old.into_iter().flat_map(Row::letters).filter(|letter| !is_kept(letter)).cloned());
        Ok(())
    }

    /// As [`replace`](Self::replace), if only the sort keys of the old row are known.
    pub(super) fn replace_with_keys(
        &mut self,
        id_key: &str,
        old_keys: &[String],
        new: Option<&Row>,
    ) -> Result<()> {
        let new_keys = new.map(Row::sort_keys).unwrap_or_default();
        for ended in old_keys.iter().filter(|key| !new_keys.contains(key)) {
            self.entries.push(([ended, id_key].concat(), None));
        }
        for added in new_keys.iter().filter(|key| !old_keys.contains(key)) {
            self.entries.push(([added, id_key].concat(), Some(id_key.len().to_string())));
        }
        self.entries.push((state_key(id_key), new.map(entries::to_json).transpose()?));
        Ok(())
    }

    pub(crate) fn add_letter(&mut self, letter: DeadLetter) {
        self.new_letters.push(letter);
    }

    pub(super) async fn prepare(
        mut self,
        table: &Table,
        reading: Reading<'_>,
        found: Header,
    ) -> Result<PreparedChanges> {
        let write = table.prepare(reading, found, std::mem::take(&mut self.entries)).await?;
        Ok(PreparedChanges(Arc::new((write, self))))
    }
}

impl PreparedChanges {
    pub(super) async fn store(self, tx: Tx) -> Result<()> {
        let (write, changes) = &*self.0;
        write.store(&tx).await?;
        for key in &changes.ended_letters {
            DEAD_LETTERS.remove(&tx, key).await?;
        }
        for letter in &changes.new_letters {
            letter.clone().save(tx.clone()).await?;
        }
        Ok(())
    }
}
