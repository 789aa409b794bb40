use std::fmt;

use crate::error::{Conflict, Error, ErrorKind};

/// Why a command wrote nothing. `E` is the error type of its handler.
#[derive(Debug)]
#[non_exhaustive]
pub enum CommandError<E> {
    /// The handler said no, to the current state. Tell the caller why.
    Rejected(E),
    /// Other writers kept changing the states until the retries ran out. It is safe to try again.
    Conflict(Conflict),
    /// The state is not at the version that the options expected. Load it and ask the user again.
    WrongVersion(WrongVersion),
    /// An event breaks its schema or a limit, is for another id, has data of an erased subject, or was refused by a hook;
    /// or the idempotency key belongs to another kind of command. Fix the input or the code.
    Invalid(Error),
    /// The store failed, or the handler or an `#[apply]` method [panicked](ErrorKind::Panicked). See the error's
    /// [kind](Error::kind).
    Store(Error),
}

impl<E> From<Error> for CommandError<E> {
    fn from(error: Error) -> Self {
        match (error.conflict(), error.kind()) {
            (Some(conflict), _) => Self::Conflict(conflict.clone()),
            (
                _,
                ErrorKind::InvalidEvent
                | ErrorKind::LimitExceeded
                | ErrorKind::Refused
                | ErrorKind::Erased
                | ErrorKind::IdempotencyMismatch,
            ) => Self::Invalid(error),
            _ => Self::Store(error),
        }
    }
}

impl<E: fmt::Display> fmt::Display for CommandError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rejected(reason) => reason.fmt(f),
            Self::Conflict(conflict) => write!(f, "another writer got there first: {conflict}"),
            Self::WrongVersion(wrong) => wrong.fmt(f),
            Self::Invalid(error) | Self::Store(error) => error.fmt(f),
        }
    }
}

impl<E: fmt::Display + fmt::Debug> std::error::Error for CommandError<E> {}

/// An [expected version](crate::CommandOptions::expected_version) that the state does not have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct WrongVersion {
    /// The version that the caller named.
    pub expected: u64,
    /// The state's version.
    pub actual: u64,
}

impl WrongVersion {
    /// The caller saw an older state: someone else has changed it since.
    pub fn is_behind(&self) -> bool {
        self.expected < self.actual
    }

    /// The caller named a version that the state has never had.
    pub fn is_ahead(&self) -> bool {
        self.expected > self.actual
    }
}

impl fmt::Display for WrongVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let side = if self.is_behind() { "behind" } else { "ahead of" };
        write!(f, "the expected version {} is {side} the state's version {}", self.expected, self.actual)
    }
}

impl std::error::Error for WrongVersion {}
