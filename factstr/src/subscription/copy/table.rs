//! The entries of one copy, as an ordered map whose keys may have any length.
//!
//! An entry's key is limited, but an id or a field that a view sorts by is not. So a long key is cut, and all the keys that are
//! cut to the same text share one entry, a *bucket*, which maps their ends to their values.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    Payload, Store,
    domain::view::encoding,
    error::{ErrorKind, Result},
    log::keys,
    store::{
        entries::{self, Space},
        tx::Tx,
    },
};

pub(super) const ROWS: Space = Space("view");
/// A key of this many bytes or more belongs to a bucket.
const BUCKET_KEY_BYTES: usize = 1000;
const HEADER_KEY: &str = "header";
/// How many entries one request reads.
pub(super) const PAGE: usize = 1000;

type Bucket = BTreeMap<String, Payload>;

#[derive(Clone)]
pub(crate) struct Table {
    prefix: String,
}

/// The entry that every write locks and changes.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Header {
    /// How many writes there have been.
    revision: u64,
    has_buckets: bool,
}

/// Where entries are read.
#[derive(Clone, Copy)]
pub(super) enum Reading<'a> {
    Outside(&'a Store),
    /// This locks the table until the transaction ends.
    Within(&'a Tx),
}

/// The keys that lie between two texts. Neither of those is in it.
#[derive(Clone)]
pub(crate) struct KeyRange {
    pub(crate) after: String,
    pub(crate) before: String,
}

impl KeyRange {
    pub(crate) fn starting_with(prefix: &str) -> Self {
        Self { after: prefix.to_owned(), before: encoding::after_all_with(prefix) }
    }

    /// Leaves out this key, and those that come before it in the direction of reading.
    pub(crate) fn pass(&mut self, key: &str, backwards: bool) {
        match backwards {
            true if key < self.before.as_str() => key.clone_into(&mut self.before),
            false if key > self.after.as_str() => key.clone_into(&mut self.after),
            _ => {}
        }
    }

    fn contains(&self, key: &str) -> bool {
        self.after.as_str() < key && key < self.before.as_str()
    }
}

/// Changes that are ready to be stored, if the table is still as they found it.
pub(super) struct Write {
    header_key: String,
    found: Header,
    /// Sorted by key.
    entries: Vec<(String, Option<String>)>,
}

impl Table {
    pub(crate) fn of(subscriber: &str) -> Self {
        Self { prefix: format!("{:016x}/", keys::digest([subscriber])) }
    }

    /// The key of the entry that holds a key's value, and the rest of the key if that entry is a bucket.
    fn locate(&self, key: &str) -> (String, Option<String>) {
        let mut stored = [self.prefix.as_str(), key].concat();
        // Cutting at the first boundary from a fixed length keeps the keys in their order.
        let cut = (BUCKET_KEY_BYTES..=stored.len()).find(|&length| stored.is_char_boundary(length));
        let rest = cut.map(|length| stored.split_off(length));
        (stored, rest)
    }

    fn header_key(&self) -> String {
        self.locate(HEADER_KEY).0
    }

    /// The header, and the entries with these stored keys.
    async fn stored(
        &self,
        reading: Reading<'_>,
        mut keys: Vec<String>,
    ) -> Result<(Header, Vec<Option<String>>)> {
        keys.insert(0, self.header_key());
        let mut texts = Vec::new();
        match reading {
            Reading::Outside(store) => texts = ROWS.texts(store, &keys).await?,
            Reading::Within(tx) => {
                for key in &keys {
                    texts.push(tx.get().await?.entry(ROWS.0, key).await?);
                }
            }
        }
        let header = texts.remove(0).map(|text| ROWS.parse(&keys[0], &text)).transpose()?;
        Ok((header.unwrap_or_default(), texts))
    }

    /// The value of each key, and the header that a write which rests on them needs.
    pub(super) async fn get(
        &self,
        reading: Reading<'_>,
        keys: &[String],
    ) -> Result<(Header, Vec<Option<String>>)> {
        let (stored_keys, rests): (Vec<_>, Vec<_>) = keys.iter().map(|key| self.locate(key)).unzip();
        let (header, mut values) = self.stored(reading, stored_keys).await?;
        for ((value, rest), key) in values.iter_mut().zip(rests).zip(keys) {
            if let Some((text, rest)) = value.as_deref().zip(rest) {
                *value = ROWS.parse::<Bucket>(key, text)?.get(&rest).map(Payload::to_string);
            }
        }
        Ok((header, values))
    }

    /// The first keys of a range with their values, or with `backwards` the last ones, last first.
    pub(super) async fn range(
        &self,
        store: &Store,
        range: &KeyRange,
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<(String, String)>> {
        if range.after >= range.before {
            return Ok(Vec::new());
        }
        let first = self.locate(&range.after).0;
        let last = self.locate(&range.before).0;
        let mut found = Vec::new();
        // The entries at the two ends may have no key that is in the range.
        for (mut key, text) in ROWS.page(store, first.as_str()..=last.as_str(), backwards, limit + 2).await? {
            let is_bucket = key.len() >= BUCKET_KEY_BYTES;
            key.drain(..self.prefix.len());
            if !is_bucket {
                found.push((key, text));
                continue;
            }
            let bucket = ROWS.parse::<Bucket>(&key, &text)?;
            let members = bucket.iter().map(|(rest, value)| (format!("{key}{rest}"), value.to_string()));
            if backwards { found.extend(members.rev()) } else { found.extend(members) }
        }
        found.retain(|(key, _)| range.contains(key));
        found.truncate(limit);
        Ok(found)
    }

    /// How many keys a range has. Its bounds must not be keys themselves.
    pub(super) async fn count(&self, store: &Store, range: &KeyRange) -> Result<u64> {
        if range.after >= range.before {
            return Ok(0);
        }
        let first = self.locate(&range.after).0;
        let last = self.locate(&range.before).0;
        let entries = ROWS.count(store, first.as_str()..=last.as_str()).await?;
        if !self.stored(Reading::Outside(store), Vec::new()).await?.0.has_buckets {
            return Ok(entries);
        }
        let mut count = 0;
        self.for_each_key(store, range.clone(), |_, _| count += 1).await?;
        Ok(count)
    }

    pub(super) async fn for_each_key(
        &self,
        store: &Store,
        mut range: KeyRange,
        mut visit: impl FnMut(&str, &str),
    ) -> Result<()> {
        loop {
            let page = self.range(store, &range, false, PAGE).await?;
            page.iter().for_each(|(key, value)| visit(key, value));
            let Some((last, _)) = page.last().filter(|_| page.len() == PAGE) else { return Ok(()) };
            range.pass(last, false);
        }
    }

    /// Prepares to set keys to JSON values, or to remove them. `found` is the header that was read with what they rest on.
    pub(super) async fn prepare(
        &self,
        reading: Reading<'_>,
        mut found: Header,
        changes: Vec<(String, Option<String>)>,
    ) -> Result<Write> {
        let mut entries = Vec::with_capacity(changes.len() + 1);
        let mut by_bucket = BTreeMap::<String, Vec<(String, Option<String>)>>::new();
        for (key, value) in changes {
            match self.locate(&key) {
                (stored, None) => entries.push((stored, value)),
                (stored, Some(rest)) => by_bucket.entry(stored).or_default().push((rest, value)),
            }
        }
        let has_buckets = found.has_buckets || !by_bucket.is_empty();
        if !by_bucket.is_empty() {
            let (header, texts) = self.stored(reading, by_bucket.keys().cloned().collect()).await?;
            found.revision = found.revision.min(header.revision);
            for ((key, members), text) in by_bucket.into_iter().zip(texts) {
                let value = changed_bucket(&key, text, members)?;
                entries.push((key, value));
            }
        }
        let header = Header { revision: found.revision + 1, has_buckets };
        entries.push((self.header_key(), Some(entries::to_json(&header)?)));
        entries.sort_unstable_by(|(one, _), (other, _)| one.cmp(other));
        Ok(Write { header_key: self.header_key(), found, entries })
    }

    /// The stored keys of some of the entries after `after`, for [`remove_stored`](Self::remove_stored).
    pub(super) async fn stored_keys(&self, store: &Store, after: &str) -> Result<Vec<String>> {
        let first = after.max(&self.prefix);
        let last = encoding::after_all_with(&self.prefix);
        let page = ROWS.page(store, first..=last.as_str(), false, PAGE).await?;
        Ok(page.into_iter().map(|(key, _)| key).collect())
    }

    pub(super) async fn remove_stored(&self, tx: &Tx, keys: Vec<String>) -> Result<()> {
        let removals: Vec<_> = keys.into_iter().map(|key| (key, None)).collect();
        let mut transaction = tx.get().await?;
        // Every writer locks the header first, so that no two wait for each other's entries.
        transaction.entry(ROWS.0, &self.header_key()).await?;
        transaction.set_entries(ROWS.0, &removals).await
    }
}

fn changed_bucket(
    key: &str,
    text: Option<String>,
    changes: Vec<(String, Option<String>)>,
) -> Result<Option<String>> {
    let mut bucket: Bucket = text.map(|text| ROWS.parse(key, &text)).transpose()?.unwrap_or_default();
    for (rest, value) in changes {
        match value {
            Some(value) => bucket.insert(rest, Payload::from_json_unchecked(&value)),
            None => bucket.remove(&rest),
        };
    }
    (!bucket.is_empty()).then(|| entries::to_json(&bucket)).transpose()
}

impl Write {
    /// Fails with a conflict if another write has come first. That also catches a read from a server that was behind.
    pub(super) async fn store(&self, tx: &Tx) -> Result<()> {
        let header: Header = ROWS.lock(tx, &self.header_key).await?.unwrap_or_default();
        if header.revision != self.found.revision {
            return Err(ErrorKind::Conflict.error("the stored states have changed since they were read"));
        }
        tx.get().await?.set_entries(ROWS.0, &self.entries).await
    }
}
