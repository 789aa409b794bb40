//! A backend whose outages a test turns on and off.

use std::{
    ops::RangeInclusive,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};

use factstr::{Error, ErrorKind, backend::*};

/// Only reads within [`expose`](Self::expose) fail, so that a subscriber's own bookkeeping can go on.
#[derive(Default)]
pub struct Flaky {
    inner: MemoryBackend,
    failures_left: AtomicU32,
}

tokio::task_local! {
    static EXPOSED: ();
}

impl Flaky {
    pub fn failing(times: u32) -> Arc<Self> {
        Arc::new(Self { failures_left: times.into(), ..Self::default() })
    }

    /// Runs work whose reads of the log meet the outage.
    pub async fn expose<T>(work: impl Future<Output = T>) -> T {
        EXPOSED.scope((), work).await
    }
}

#[async_trait]
impl Backend for Flaky {
    async fn read(&self, scans: &[Scan]) -> Result<Reading, Error> {
        let take_one = || {
            self.failures_left.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1))
        };
        if EXPOSED.try_with(|_| ()).is_ok() && take_one().is_ok() {
            return Err(Error::new(ErrorKind::Unavailable, "the database is down"));
        }
        self.inner.read(scans).await
    }

    async fn entries(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        limit: usize,
    ) -> Result<Vec<(String, String)>, Error> {
        self.inner.entries(space, keys, limit).await
    }

    async fn index_rows(&self, after: IndexRow, limit: usize) -> Result<Vec<IndexRow>, Error> {
        self.inner.index_rows(after, limit).await
    }

    async fn begin(&self) -> Result<Box<dyn Transaction>, Error> {
        self.inner.begin().await
    }
}
