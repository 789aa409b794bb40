//! An append on its way through the writer.

use tokio::sync::oneshot;

use crate::{
    EventRecord,
    error::{Error, ErrorKind, Result},
    store::{Core, PreparedAppend, hooks},
};

pub(in crate::store) enum Appended {
    Stored(Vec<EventRecord>),
    /// The first record of the earlier commit with the same idempotency key.
    Repeats(Box<EventRecord>),
}

pub(super) struct PendingAppend {
    pub(super) append: PreparedAppend,
    /// An attempt to commit it got no answer, so it may be in the log.
    pub(super) in_doubt: bool,
    reply: oneshot::Sender<Result<Appended>>,
}

impl PendingAppend {
    pub(super) fn new(append: PreparedAppend) -> (Self, oneshot::Receiver<Result<Appended>>) {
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

    /// Tells the caller how the append has ended.
    pub(super) fn answer(self, core: &Core, result: Result<Appended>) {
        if let Ok(Appended::Stored(records)) = &result {
            records.last().into_iter().for_each(|last| core.growth.saw_head(last.cursor()));
            core.backend.announce();
            hooks::after_commit(core, records);
        }
        _ = self.reply.send(result);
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
