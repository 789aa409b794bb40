//! An append on its way through the writer.

use tokio::sync::oneshot;

use crate::{
    EventRecord,
    error::{Error, ErrorKind, Result},
    store::{
        Condition, Core, PreparedAppend,
        fate::{Fate, FateSetter, Outcome},
        hooks,
    },
};

pub(in crate::store) enum Appended {
    Stored(Vec<EventRecord>),
    /// The first record of the earlier commit with the same idempotency key.
    Repeats(Box<EventRecord>),
}

pub(super) fn is_stored(result: &Result<Appended>) -> bool {
    matches!(result, Ok(Appended::Stored(_)))
}

pub(super) struct PendingAppend {
    pub(super) append: PreparedAppend,
    /// An attempt to commit it got no answer, so it may be in the log.
    pub(super) in_doubt: bool,
    /// It may have personal data.
    pub(super) is_personal: bool,
    pub(super) fate: Fate,
    fate_setter: FateSetter,
    reply: oneshot::Sender<Result<Appended>>,
}

impl PendingAppend {
    pub(super) fn new(append: PreparedAppend) -> (Self, oneshot::Receiver<Result<Appended>>) {
        let (reply, answer) = oneshot::channel();
        let (fate_setter, fate) = Fate::new();
        (Self { append, in_doubt: false, is_personal: false, fate, fate_setter, reply }, answer)
    }

    /// Brings the conditions up to date with the appends that have been answered.
    pub(super) fn settle_conditions(&mut self) {
        self.append.conditions.iter_mut().for_each(Condition::settle);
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
            hooks::after_commit(core, records);
        }
        self.send(result);
    }

    fn send(self, result: Result<Appended>) {
        self.fate_setter.set(match &result {
            Ok(Appended::Stored(records)) if !self.is_personal => {
                records.last().map_or(Outcome::Refused, |last| Outcome::Stored {
                    head_before: last.sequence_number - records.len() as u64,
                    end: last.cursor(),
                })
            }
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => Outcome::Unknown,
            _ => Outcome::Refused,
        });
        _ = self.reply.send(result);
    }

    /// The error for an append that is in doubt, when `cause` keeps the store from finding out.
    pub(super) fn outcome_unknown(&self, cause: Error) -> Error {
        let id = self.append.records.first().map(|record| record.event_id).unwrap_or_default();
        cause.with_kind(ErrorKind::OutcomeUnknown).context(format_args!(
            "outcome unknown: the commit that starts with event id {id} may or may not be stored"
        ))
    }

    /// Gives up after a failure that says nothing about earlier attempts.
    pub(super) fn abandon(self, error: Error) {
        let error = match (self.in_doubt, error.kind()) {
            (true, _) => self.outcome_unknown(error),
            (false, ErrorKind::OutcomeUnknown) => error.with_kind(ErrorKind::Unavailable),
            (false, _) => error,
        };
        self.send(Err(error));
    }
}
