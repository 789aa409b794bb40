//! What a failure of the driver means for the store.

use std::fmt::Display;

use factstr::{Error, ErrorKind};
use mongodb::error::{
    Error as DriverError, ErrorKind as DriverErrorKind, TRANSIENT_TRANSACTION_ERROR, WriteFailure,
};

pub(crate) const NAMESPACE_EXISTS: i32 = 48;
pub(crate) const WRITE_CONFLICT: i32 = 112;
pub(crate) const DUPLICATE_KEY: i32 = 11000;

/// The server's codes for a network fault, a timeout, an election, a shutdown, and a cursor or a transaction that it has ended.
const PASSING: [i32; 21] = [
    6, 7, 24, 43, 50, 64, 89, 91, 133, 134, 175, 189, 251, 262, 9001, 10107, 11600, 11601, 11602, 13435,
    13436,
];

pub(crate) fn error(kind: ErrorKind, message: impl Display) -> Error {
    Error::new(kind, format_args!("MongoDB: {message}"))
}

/// The code and the message of an error that the server sent.
fn answer(failure: &DriverError) -> Option<(i32, &str)> {
    match &*failure.kind {
        DriverErrorKind::Command(answer) => Some((answer.code, &answer.message)),
        DriverErrorKind::Write(WriteFailure::WriteError(answer)) => Some((answer.code, &answer.message)),
        DriverErrorKind::Write(WriteFailure::WriteConcernError(answer)) => {
            Some((answer.code, &answer.message))
        }
        DriverErrorKind::InsertMany(answers) => {
            answers.write_errors.iter().flatten().next().map(|answer| (answer.code, answer.message.as_str()))
        }
        _ => None,
    }
}

pub(crate) fn code(failure: &DriverError) -> Option<i32> {
    answer(failure).map(|(code, _)| code)
}

pub(crate) fn explain(failure: DriverError) -> Error {
    if matches!(*failure.kind, DriverErrorKind::Shutdown) {
        return Error::new(ErrorKind::Closed, "the store is closed");
    }
    let is_passing = failure.contains_label(TRANSIENT_TRANSACTION_ERROR)
        || code(&failure).is_some_and(|code| PASSING.contains(&code))
        || matches!(
            *failure.kind,
            DriverErrorKind::Io(_)
                | DriverErrorKind::ConnectionPoolCleared { .. }
                | DriverErrorKind::ServerSelection { .. }
                | DriverErrorKind::DnsResolve { .. }
        );
    let kind = if is_passing { ErrorKind::Unavailable } else { ErrorKind::Storage };
    // The error's own text has the server's whole reply, which can hold documents.
    match answer(&failure) {
        Some((code, message)) => error(kind, format_args!("{message} (error {code})")),
        None => error(kind, &failure.kind),
    }
}
