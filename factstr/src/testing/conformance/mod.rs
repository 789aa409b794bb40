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

mod appending;
mod following;
mod storage;

use std::{fmt, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use serde_json::Value;

use crate::{BoxError, EventFilter, EventQuery, NewEvent, Store, backend::Backend, store::user_code};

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
    let failures: Vec<_> = failures(empty_backend).await.iter().map(Failure::to_string).collect();
    assert!(failures.is_empty(), "the backend breaks its contract:\n{}", failures.join("\n"));
}

/// As [`run`], but returns the failures.
pub async fn failures(mut empty_backend: impl AsyncFnMut() -> Arc<dyn Backend>) -> Vec<Failure> {
    let mut failures = Vec::new();
    for &(check, body) in [storage::CHECKS, appending::CHECKS, following::CHECKS].into_iter().flatten() {
        if let Err(error) = attempt(empty_backend().await, body).await {
            failures.push(Failure { check, message: error.to_string() });
        }
    }
    failures
}

async fn attempt(backend: Arc<dyn Backend>, body: Body) -> CheckResult {
    let open = || Store::builder().poll_interval(Duration::from_millis(10)).open_backend(backend.clone());
    let rig = Rig { store: open().await?, other: open().await?, backend };
    let outcome = tokio::time::timeout(TIME_LIMIT, user_code::run("the check", body(&rig))).await;
    let outcome = outcome.map_err(|_| format!("it did not finish within {TIME_LIMIT:?}"))?;
    futures_util::future::join(rig.store.close(), rig.other.close()).await;
    outcome?
}

/// An empty backend with two stores on it, which stand in for two processes.
struct Rig {
    backend: Arc<dyn Backend>,
    store: Store,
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
