//! A program that was written against the release a9b9994. Never edit it: if it fails, a promise is broken.

// Later releases may deprecate what it uses, and later compilers may have other advice.
#![allow(warnings, clippy::all)]

mod backend;
mod commands;
mod domain;
mod log;
mod schema;
mod subscribers;

use factstr::{BoxError, Store, StoreBuilder};

/// Runs a test on a new SQLite store. It runs as a task, so every future that it awaits must be `Send`.
async fn on_sqlite<F>(builder: StoreBuilder, test: impl FnOnce(Store) -> F)
where
    F: Future<Output = Result<(), BoxError>> + Send + 'static,
{
    let folder = tempfile::tempdir().unwrap();
    let store = builder.open(folder.path().join("library.db")).await.unwrap();
    tokio::spawn(test(store.clone())).await.unwrap().unwrap();
    store.close().await;
}
