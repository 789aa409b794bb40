//! Calling the user's code so that its panic becomes its caller's error.

use std::{
    any::Any,
    fmt::Display,
    panic::{AssertUnwindSafe, catch_unwind},
};

use futures_util::FutureExt;

use crate::error::{BoxError, Error, ErrorKind, Result};

pub(crate) fn call<T>(what: impl Display, code: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(code)).map_err(|panic| panicked(what, &*panic))
}

pub(crate) async fn run<T>(what: impl Display, code: impl Future<Output = T>) -> Result<T> {
    AssertUnwindSafe(code).catch_unwind().await.map_err(|panic| panicked(what, &*panic))
}

/// Runs a handler. A failed statement or a lost connection that it passes on keeps its kind.
pub(crate) async fn handle<T>(
    what: impl Display + Copy,
    code: impl Future<Output = Result<T, BoxError>>,
) -> Result<T> {
    run(what, code).await?.map_err(|cause| {
        let passed_on = cause.downcast_ref().map(Error::kind);
        let kind = passed_on
            .filter(|kind| matches!(kind, ErrorKind::Sql | ErrorKind::Unavailable | ErrorKind::Decode));
        Error::caused(kind.unwrap_or(ErrorKind::Handler), format_args!("{what} failed"), cause)
    })
}

fn panicked(what: impl Display, panic: &(dyn Any + Send)) -> Error {
    let message =
        panic.downcast_ref::<&str>().copied().or(panic.downcast_ref::<String>().map(String::as_str));
    ErrorKind::Panicked.error(format_args!("{what} panicked: {}", message.unwrap_or("no message")))
}
