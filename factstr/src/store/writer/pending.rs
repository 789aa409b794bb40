//! An append on its way through the writer.

use std::{sync::Arc, time::Instant};

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use crate::{
    BoxError, EventRecord, Sql,
    error::{Error, ErrorKind, Result},
    limits,
    log::{KeyIndex, Matcher},
    store::{Condition, Core, hooks},
};

pub(crate) type SqlWork =
    Box<dyn FnOnce(Sql, Vec<EventRecord>) -> BoxFuture<'static, Result<(), BoxError>> + Send>;

/// Checked records, numbered from 1 until the writer knows their place.
pub(crate) struct Prepared {
    pub(crate) records: Vec<EventRecord>,
    pub(super) bytes: usize,
    pub(super) conditions: Vec<Condition>,
    /// Matches an earlier commit with the same idempotency key.
    pub(super) repeat_of: Option<Arc<Matcher>>,
    /// In a mutex only so that the append can be shared across an await.
    pub(super) sql: Option<parking_lot::Mutex<Option<SqlWork>>>,
    /// The ids are not fresh UUIDs, so the log may hold them already.
    pub(crate) ids_may_repeat: bool,
    /// The records come from a backup, and the catalog has no say.
    pub(crate) is_history: bool,
    /// When the caller began to wait.
    pub(crate) called_at: Instant,
}

impl Prepared {
    pub(crate) fn new(conditions: Vec<Condition>, sql: Option<SqlWork>) -> Self {
        let sql = sql.map(|work| Some(work).into());
        Self {
            records: Vec::new(),
            bytes: 0,
            conditions,
            repeat_of: None,
            sql,
            ids_may_repeat: false,
            is_history: false,
            called_at: Instant::now(),
        }
    }

    pub(crate) fn push(&mut self, record: EventRecord, size: usize) -> Result<()> {
        self.records.push(record);
        self.grow(size)
    }

    /// Adds another commit to the same transaction. `index` is kept over this one's records.
    pub(crate) fn extend(&mut self, commit: Self, index: &mut KeyIndex) -> Result<()> {
        // The writer checks conditions against the log only, which will not hold the earlier commits yet.
        for condition in &commit.conditions {
            if !index.matches(&self.records, &condition.matcher)?.is_empty() {
                return Err(ErrorKind::InvalidInput.error(
                    "a hook's condition matches an earlier commit of the import; import the two separately",
                ));
            }
        }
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

    pub(crate) fn set_idempotency_keys(&mut self, keys: Vec<String>) -> Result<()> {
        if let Some((key, first)) = keys.first().zip(self.records.first_mut()) {
            limits::check_name("idempotency key", key)?;
            first.idempotency_key = Some(key.clone());
            self.repeat_of = Some(Arc::new(Matcher::IdempotencyKeys(keys)));
        }
        Ok(())
    }

    /// The records, placed after the sequence number `head`.
    pub(super) fn placed(&self, head: u64) -> Vec<EventRecord> {
        self.records.iter().map(|record| record.shifted(head)).collect()
    }
}

pub(crate) enum Outcome {
    Stored(Vec<EventRecord>),
    /// The first record of the earlier commit with the same idempotency key.
    Repeats(Box<EventRecord>),
}

pub(super) struct Pending {
    pub(super) append: Prepared,
    /// An attempt to commit it got no answer, so it may be in the log.
    pub(super) in_doubt: bool,
    reply: oneshot::Sender<Result<Outcome>>,
}

impl Pending {
    pub(super) fn new(append: Prepared) -> (Self, oneshot::Receiver<Result<Outcome>>) {
        let (reply, answer) = oneshot::channel();
        (Self { append, in_doubt: false, reply }, answer)
    }

    /// The user's SQL can fail a transaction in ways that no savepoint contains, so it never shares one.
    pub(super) fn has_sql(&self) -> bool {
        self.append.sql.is_some()
    }

    /// Whether the caller has stopped waiting.
    pub(super) fn is_unwanted(&self) -> bool {
        self.reply.is_closed()
    }

    /// Gives a verdict that is final.
    pub(super) fn answer(self, core: &Core, verdict: Result<Outcome>) {
        if let Ok(Outcome::Stored(records)) = &verdict {
            records.last().into_iter().for_each(|last| core.growth.saw_head(last.cursor()));
            core.backend.announce();
            hooks::after_commit(core, records);
        }
        _ = self.reply.send(verdict);
    }

    /// Gives up after a failure that says nothing about earlier attempts.
    pub(super) fn abandon(self, error: Error) {
        let error = match (self.in_doubt, error.kind()) {
            (true, _) => {
                let id = self.append.records.first().map(|record| record.event_id).unwrap_or_default();
                error.with_kind(ErrorKind::OutcomeUnknown).context(format_args!(
                    "outcome unknown: the commit that starts with event id {id} may or may not be stored"
                ))
            }
            (false, ErrorKind::OutcomeUnknown) => error.with_kind(ErrorKind::Unavailable),
            (false, _) => error,
        };
        _ = self.reply.send(Err(error));
    }
}
