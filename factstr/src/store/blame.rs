//! Telling whether the user's code failed by itself, or because the store failed it.
//!
//! The error that a handler returns cannot tell: it may have been wrapped, turned into text, or replaced by a panic.
//! So the store's own calls note their failures, in a place that belongs to the task that runs the handler.

use std::{
    cell::RefCell,
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project_lite::pin_project;
use tokio::task::futures::TaskLocalFuture;

use crate::error::{Blame, Error, ErrorKind, Result};

tokio::task_local! {
    static STORE_FAILURE: RefCell<Option<Error>>;
}

/// Runs the user's code, and also returns the first failure that it met and was not to blame for.
pub(super) async fn track<F: Future>(code: F) -> (F::Output, Option<Error>) {
    let tracked = async { (code.await, STORE_FAILURE.with(RefCell::take)) };
    let (output, failure) = STORE_FAILURE.scope(RefCell::new(None), tracked).await;
    // A hook can run within a handler, which then has met the failure too.
    failure.iter().for_each(note);
    (output, failure)
}

/// Runs work whose failures the store deals with itself, so that the user's code never meets them.
pub(crate) fn ignoring_failures<F: Future>(work: F) -> TaskLocalFuture<RefCell<Option<Error>>, F> {
    STORE_FAILURE.scope(RefCell::new(None), work)
}

/// Notes a failure for the code that is being [tracked](track), unless that code is to blame for it.
pub(crate) fn note(error: &Error) {
    if error.blame() != Blame::Caller {
        _ = STORE_FAILURE.try_with(|failure| _ = failure.borrow_mut().get_or_insert_with(|| error.clone()));
    }
}

/// Runs a call to the database and [notes](note) its failure. Being dropped unanswered counts as one, since that is
/// how an outage looks to code with a timeout.
pub(crate) fn store_call<F>(call: F) -> StoreCall<F> {
    StoreCall { call, unanswered: Some(Unanswered) }
}

pin_project! {
    /// It is written by hand because the future of an `async fn` would be twice the size of the call, and every read
    /// and write goes through it.
    pub(crate) struct StoreCall<F> {
        #[pin]
        call: F,
        unanswered: Option<Unanswered>,
    }
}

impl<T, F: Future<Output = Result<T>>> Future for StoreCall<F> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let this = self.project();
        let result = ready!(this.call.poll(context));
        std::mem::forget(this.unanswered.take());
        Poll::Ready(result.inspect_err(note))
    }
}

struct Unanswered;

impl Drop for Unanswered {
    fn drop(&mut self) {
        if STORE_FAILURE.try_with(|_| ()).is_ok() {
            note(&ErrorKind::Timeout.error("the store had not answered yet").with_blame(Blame::Outage));
        }
    }
}
