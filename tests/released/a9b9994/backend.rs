//! A backend with only the methods that are required, and setting up the built-in ones.

use std::{ops::RangeInclusive, sync::Arc};

use factstr::{
    Error, ErrorKind, EventRecord, Store,
    backend::{Backend, IndexRow, MemoryBackend, Reading, Scan, Transaction, async_trait, postgres, sqlite},
};

use crate::domain::*;

#[derive(Default)]
struct Minimal(MemoryBackend);

#[async_trait]
impl Backend for Minimal {
    async fn read(&self, scans: &[Scan]) -> Result<Reading, Error> {
        self.0.read(scans).await
    }

    async fn entries(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        limit: usize,
    ) -> Result<Vec<(String, String)>, Error> {
        self.0.entries(space, keys, limit).await
    }

    async fn index_rows(&self, after: IndexRow, limit: usize) -> Result<Vec<IndexRow>, Error> {
        self.0.index_rows(after, limit).await
    }

    async fn begin(&self) -> Result<Box<dyn Transaction>, Error> {
        Ok(Box::new(MinimalTransaction(self.0.begin().await?)))
    }
}

struct MinimalTransaction(Box<dyn Transaction>);

#[async_trait]
impl Transaction for MinimalTransaction {
    async fn read(&mut self, scans: &[Scan]) -> Result<Reading, Error> {
        self.0.read(scans).await
    }

    async fn insert(&mut self, records: &[EventRecord], rows: &[IndexRow]) -> Result<(), Error> {
        self.0.insert(records, rows).await
    }

    async fn delete_index_rows(&mut self, rows: &[IndexRow]) -> Result<(), Error> {
        self.0.delete_index_rows(rows).await
    }

    async fn entry(&mut self, space: &str, key: &str) -> Result<Option<String>, Error> {
        self.0.entry(space, key).await
    }

    async fn set_entry(&mut self, space: &str, key: &str, value: Option<&str>) -> Result<(), Error> {
        self.0.set_entry(space, key, value).await
    }

    async fn set_settings(&mut self, settings: &str) -> Result<(), Error> {
        self.0.set_settings(settings).await
    }

    async fn commit(self: Box<Self>) -> Result<(), Error> {
        self.0.commit().await
    }
}

#[tokio::test]
async fn a_minimal_backend_keeps_the_contract() {
    factstr::testing::conformance::run(async || Arc::new(Minimal::default()) as _).await;
    let store = Store::builder().open_backend(Arc::new(Minimal::default())).await.unwrap();
    store.execute(stock("a", 2)).await.unwrap();
    assert_eq!(store.load::<Book>("a").await.unwrap().on_shelf, 2);
}

#[tokio::test]
async fn databases_are_set_up_by_hand() {
    assert!(sqlite::setup_sql().contains("factstr_events"));
    assert!(postgres::setup_sql("library").unwrap().contains("\"library\""));
    let refusal = postgres::bootstrap("postgres://localhost/postgres", "no such name").await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::InvalidInput);
}
