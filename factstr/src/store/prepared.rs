//! An append that is ready for the writer.

use std::{collections::HashMap, sync::Arc};

use futures_util::future::BoxFuture;

use super::{
    fate::{Fate, Outcome},
    personal::subject::Subjects,
};
use crate::{
    BoxError, Cursor, EventRecord, Sql,
    error::{ErrorKind, Result},
    limits,
    log::{KeyIndex, Matcher, personal::DeclaredFields},
    platform::Instant,
};

pub(super) type SqlWork =
    Box<dyn FnOnce(Sql, Vec<EventRecord>) -> BoxFuture<'static, Result<(), BoxError>> + Send>;

/// A query and the context version that it must have.
pub(crate) struct Condition {
    pub(crate) matcher: Arc<Matcher>,
    pub(crate) expected: Option<u64>,
    /// The version is known to be right up to this cursor, so only later events need checking.
    pub(crate) known_until: Option<Cursor>,
    /// If this is set, it replaces the two fields above: that append must be stored, and no match may follow it.
    pub(crate) follows: Option<Fate>,
    /// The state that it stands for holds their personal data, so none of them may have been erased.
    pub(crate) subjects: Option<Subjects>,
}

impl Condition {
    pub(crate) fn new(matcher: Arc<Matcher>, expected: Option<u64>, known_until: Option<Cursor>) -> Self {
        Self { matcher, expected, known_until, follows: None, subjects: None }
    }

    /// The append that this follows must have a condition on the same matcher, and must reach the writer first.
    pub(crate) fn following(matcher: Arc<Matcher>, earlier: Fate) -> Self {
        Self { follows: Some(earlier), ..Self::new(matcher, None, None) }
    }

    /// Once the append that it follows is stored, this becomes a plain condition: nothing matches after that one's end.
    pub(super) fn settle(&mut self) {
        if let Some(Outcome::Stored { end, .. }) = self.follows.as_ref().and_then(Fate::known) {
            self.known_until = Some(end);
            self.follows = None;
        }
    }
}

/// An append whose events have passed the hooks and the checks. Its records are numbered from 1 until it is stored, and
/// their personal data is in clear.
pub(crate) struct PreparedAppend {
    pub(super) records: Vec<EventRecord>,
    pub(super) bytes: usize,
    pub(super) conditions: Vec<Condition>,
    /// Matches an earlier commit with the same idempotency key.
    pub(super) repeat_of: Option<Arc<Matcher>>,
    /// In a mutex only so that the append can be shared across an await.
    pub(super) sql: Option<parking_lot::Mutex<Option<SqlWork>>>,
    /// The ids are not fresh UUIDs, so the log may hold them already.
    pub(super) ids_may_repeat: bool,
    /// The records come from a backup, so they are not checked against the catalog.
    pub(super) is_history: bool,
    /// What the Rust types of the records declare personal, by the records' indexes. Most have nothing.
    pub(super) personal: HashMap<usize, DeclaredFields>,
    /// It may have erasures, which an ordinary append may not.
    pub(super) may_erase: bool,
    /// When the caller began to wait.
    pub(super) called_at: Instant,
}

impl PreparedAppend {
    pub(super) fn new(conditions: Vec<Condition>, sql: Option<SqlWork>) -> Self {
        let sql = sql.map(|work| Some(work).into());
        Self {
            records: Vec::new(),
            bytes: 0,
            conditions,
            repeat_of: None,
            sql,
            ids_may_repeat: false,
            is_history: false,
            personal: HashMap::new(),
            may_erase: false,
            called_at: Instant::now(),
        }
    }

    pub(crate) fn records(&self) -> &[EventRecord] {
        &self.records
    }

    /// Makes the append's timeouts count from an earlier call that has led to it.
    pub(crate) fn with_timeouts_from(self, called_at: Instant) -> Self {
        Self { called_at, ..self }
    }

    /// Adds the record that an event has become. `personal` is what the event's Rust type declares.
    pub(super) fn push_declared(
        &mut self,
        record: EventRecord,
        size: usize,
        personal: Option<DeclaredFields>,
    ) -> Result<()> {
        self.personal.extend(personal.map(|fields| (self.records.len(), fields)));
        self.push(record, size)
    }

    pub(super) fn push(&mut self, record: EventRecord, size: usize) -> Result<()> {
        self.records.push(record);
        self.grow(size)
    }

    /// Adds another commit to the same transaction. `index` is kept over this one's records.
    pub(super) fn extend(&mut self, commit: Self, index: &mut KeyIndex) -> Result<()> {
        // The writer checks conditions against the log only, which will not hold the earlier commits yet.
        for condition in &commit.conditions {
            if !index.matches(&self.records, &condition.matcher)?.is_empty() {
                return Err(ErrorKind::InvalidInput.error(
                    "a hook's condition matches an earlier commit of the import; import the two separately",
                ));
            }
        }
        self.personal
            .extend(commit.personal.iter().map(|(index, &fields)| (self.records.len() + index, fields)));
        let offset = self.records.len() as u64;
        self.records.extend(commit.records.iter().map(|record| record.shifted(offset)));
        self.conditions.extend(commit.conditions);
        self.ids_may_repeat |= commit.ids_may_repeat;
        self.grow(commit.bytes)
    }

    fn grow(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        let fits = self.bytes <= limits::MAX_COMMIT_BYTES && self.records.len() <= limits::MAX_COMMIT_EVENTS;
        if fits { Ok(()) } else { Err(limits::commit_too_large()) }
    }

    pub(super) fn set_idempotency_keys(&mut self, keys: Vec<String>) -> Result<()> {
        if let Some((key, first)) = keys.first().zip(self.records.first_mut()) {
            limits::check_name("idempotency key", key)?;
            first.idempotency_key = Some(key.clone());
            self.repeat_of = Some(Arc::new(Matcher::IdempotencyKeys(keys)));
        }
        Ok(())
    }

    /// The records, numbered to follow the sequence number `head`.
    pub(super) fn numbered_after(&self, head: u64) -> Vec<EventRecord> {
        self.records.iter().map(|record| record.shifted(head)).collect()
    }
}
