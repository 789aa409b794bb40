//! The contract of a [`Backend`], as checks that any backend can be put through.
//!
//! ```
//! use std::sync::Arc;
//! use factstr::{backend::MemoryBackend, testing::conformance};
//!
//! # #[tokio::main] async fn main() {
//! conformance::run(async || Arc::new(MemoryBackend::new()) as _).await;
//! # }
//! ```
//!
//! The checks cover exact records, every kind of scan, conditions, checkpoints, snapshots, views and timers; races between writers and
//! readers; commits whose answer is lost; and values at the [limits](crate::limits). If processes share your database,
//! use [`run_with_handles`], which also finds a lock or a cache that only works within one handle. All of it runs in one
//! process, so it cannot show that commits survive a crash.

mod appending;
mod doubt;
mod following;
mod large_values;
mod races;
mod shortcuts;
mod storage;
mod views;

use std::{fmt, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use serde_json::Value;

use crate::{
    BoxError, Error, EventFilter, EventQuery, NewEvent, Store, backend::Backend, platform, store::user_code,
};

const TIME_LIMIT: Duration = Duration::from_secs(120);

/// A check that a backend did not pass.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Failure {
    /// The sentence that should have held.
    pub check: &'static str,
    /// What happened instead.
    pub message: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.check, self.message)
    }
}

/// Runs every check, and panics with those that failed. `empty_backend` makes a new one for each.
pub async fn run(empty_backend: impl AsyncFnMut() -> Arc<dyn Backend>) {
    assert_none(&failures(empty_backend).await);
}

/// As [`run`], but returns the failures.
pub async fn failures(mut empty_backend: impl AsyncFnMut() -> Arc<dyn Backend>) -> Vec<Failure> {
    let mut failures = Vec::new();
    for (check, body) in all_checks() {
        let backend = empty_backend().await;
        failures.extend(attempt(check, body, backend.clone(), backend).await);
    }
    failures
}

/// As [`run`], with two handles on each store that share only the database, as two processes would.
///
/// `open` gets the number of a store, from 0, and returns a new handle on it. A store must be empty when its number
/// first comes.
pub async fn run_with_handles(open: impl AsyncFnMut(usize) -> Arc<dyn Backend>) {
    assert_none(&failures_with_handles(open).await);
}

/// As [`run_with_handles`], but returns the failures.
pub async fn failures_with_handles(mut open: impl AsyncFnMut(usize) -> Arc<dyn Backend>) -> Vec<Failure> {
    let mut failures = Vec::new();
    for (number, (check, body)) in all_checks().into_iter().enumerate() {
        failures.extend(attempt(check, body, open(number).await, open(number).await).await);
    }
    failures
}

fn all_checks() -> Vec<(&'static str, Body)> {
    [
        storage::CHECKS,
        shortcuts::CHECKS,
        appending::CHECKS,
        following::CHECKS,
        views::CHECKS,
        races::CHECKS,
        doubt::CHECKS,
        large_values::CHECKS,
    ]
    .concat()
}

fn assert_none(failures: &[Failure]) {
    let failures: Vec<_> = failures.iter().map(Failure::to_string).collect();
    assert!(failures.is_empty(), "the backend breaks its contract:\n{}", failures.join("\n"));
}

async fn attempt(
    check: &'static str,
    body: Body,
    backend: Arc<dyn Backend>,
    other_backend: Arc<dyn Backend>,
) -> Option<Failure> {
    let run = async {
        let rig = Rig {
            store: open(backend.clone()).await?,
            other: open(other_backend.clone()).await?,
            backend,
            other_backend,
        };
        let result = user_code::run("the check", body(&rig)).await;
        futures_util::future::join(rig.store.close(), rig.other.close()).await;
        result?
    };
    let too_slow = || Err(format!("it did not finish within {TIME_LIMIT:?}").into());
    let result: CheckResult = platform::timeout(TIME_LIMIT, run).await.unwrap_or_else(too_slow);
    result.err().map(|error| Failure { check, message: error.to_string() })
}

async fn open(backend: Arc<dyn Backend>) -> Result<Store, Error> {
    Store::builder().poll_interval(Duration::from_millis(10)).open_backend(backend).await
}

/// Two handles on one empty backend, which stand in for two processes, and a store on each.
struct Rig {
    backend: Arc<dyn Backend>,
    store: Store,
    other_backend: Arc<dyn Backend>,
    other: Store,
}

type CheckResult = Result<(), BoxError>;
type Body = fn(&Rig) -> BoxFuture<'_, CheckResult>;

/// Lists a module's checks under their names.
macro_rules! checks {
    ($($name:ident),* $(,)?) => {
        pub(super) const CHECKS: &[(&str, super::Body)] = &[$((stringify!($name), |rig| Box::pin($name(rig)))),*];
    };
}
use checks;

fn event(event_type: &str, payload: Value) -> [NewEvent; 1] {
    [NewEvent::new(event_type, payload)]
}

fn having(predicate: Value) -> EventQuery {
    EventFilter::all().with_payload_predicates([predicate]).into()
}
