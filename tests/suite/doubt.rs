//! A commit whose fsync fails may still be in SQLite's WAL, where recovery would find it.

use std::{ops::RangeInclusive, sync::Arc};

use factstr::backend::*;

use crate::stores::*;

/// Rolls its first commit back and calls the outcome unknown. It notes for each commit whether it wrote anything.
struct Doubting(MemoryBackend, Seen<bool>);

struct Watched {
    inner: Box<dyn Transaction>,
    wrote: bool,
    commits: Seen<bool>,
}

#[async_trait]
impl Backend for Doubting {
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
        Ok(Box::new(Watched { inner: self.0.begin().await?, wrote: false, commits: self.1.clone() }))
    }
}

#[async_trait]
impl Transaction for Watched {
    async fn read(&mut self, scans: &[Scan]) -> Result<Reading, Error> {
        self.inner.read(scans).await
    }

    async fn insert(&mut self, records: &[EventRecord], rows: &[IndexRow]) -> Result<(), Error> {
        self.wrote = true;
        self.inner.insert(records, rows).await
    }

    async fn delete_index_rows(&mut self, rows: &[IndexRow]) -> Result<(), Error> {
        self.inner.delete_index_rows(rows).await
    }

    async fn entry(&mut self, space: &str, key: &str) -> Result<Option<String>, Error> {
        self.inner.entry(space, key).await
    }

    async fn set_entry(&mut self, space: &str, key: &str, value: Option<&str>) -> Result<(), Error> {
        self.wrote = true;
        self.inner.set_entry(space, key, value).await
    }

    async fn set_settings(&mut self, settings: &str) -> Result<(), Error> {
        self.inner.set_settings(settings).await
    }

    async fn commit(self: Box<Self>) -> Result<(), Error> {
        self.commits.push(self.wrote);
        match self.commits.count() {
            1 => Err(Error::new(ErrorKind::OutcomeUnknown, "fsync failed")),
            _ => self.inner.commit().await,
        }
    }
}

#[tokio::test]
async fn a_commit_in_doubt_is_only_called_lost_after_a_later_write_is_durable() {
    let commits = Seen::default();
    let store = Store::builder()
        .open_backend(Arc::new(Doubting(MemoryBackend::new(), commits.clone())))
        .await
        .unwrap();
    let append = Append::new(event("a", json!(1))).sql(|_, _| async { Ok(()) });
    assert_fails!(store.append_with(append).await, Unavailable, "neither the events nor the SQL");
    assert_eq!(commits.all(), [true, true]);
}
