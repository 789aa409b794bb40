//! A backend around another that counts what is asked of it.

use std::{
    ops::RangeInclusive,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use factstr::{Error, Store, backend::*};
use rig::place::Place;
use tokio::sync::watch;

pub struct Spy {
    inner: Arc<dyn Backend>,
    reads: AtomicUsize,
    entry_reads: AtomicUsize,
    held: watch::Sender<bool>,
    records_read: AtomicUsize,
    transactions: AtomicUsize,
    credulous: bool,
}

impl Spy {
    /// A new store on the place, and the spy that it goes through.
    pub async fn store(place: &Place) -> (Store, Arc<Self>) {
        let spy = Arc::new(Self::new(place.backend().await));
        (Store::builder().open_backend(spy.clone()).await.unwrap(), spy)
    }

    pub fn new(inner: Arc<dyn Backend>) -> Self {
        Self {
            inner,
            reads: 0.into(),
            entry_reads: 0.into(),
            held: watch::Sender::new(false),
            records_read: 0.into(),
            transactions: 0.into(),
            credulous: false,
        }
    }

    /// Broken on purpose: it offers to check conditions itself, and stores everything.
    pub fn credulous(inner: Arc<dyn Backend>) -> Self {
        Self { credulous: true, ..Self::new(inner) }
    }

    pub fn reads(&self) -> usize {
        self.reads.load(Ordering::SeqCst)
    }

    pub fn entry_reads(&self) -> usize {
        self.entry_reads.load(Ordering::SeqCst)
    }

    /// Makes reads and new transactions wait until they are released.
    pub fn hold(&self) {
        self.held.send_replace(true);
    }

    pub fn release(&self) {
        self.held.send_replace(false);
    }

    async fn wait_until_released(&self) {
        self.held.subscribe().wait_for(|held| !held).await.unwrap();
    }

    /// Outside transactions.
    pub fn records_read(&self) -> usize {
        self.records_read.load(Ordering::SeqCst)
    }

    pub fn transactions(&self) -> usize {
        self.transactions.load(Ordering::SeqCst)
    }
}

#[async_trait]
impl Backend for Spy {
    async fn read(&self, scans: &[Scan]) -> Result<Reading, Error> {
        self.reads.fetch_add(1, Ordering::SeqCst);
        self.wait_until_released().await;
        let reading = self.inner.read(scans).await?;
        let pages = scans.iter().zip(&reading.pages).filter(|(scan, _)| scan.needs_payloads);
        self.records_read.fetch_add(pages.map(|(_, page)| page.len()).sum(), Ordering::SeqCst);
        Ok(reading)
    }

    async fn entries(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        limit: usize,
    ) -> Result<Vec<(String, String)>, Error> {
        self.entry_reads.fetch_add(1, Ordering::SeqCst);
        self.inner.entries(space, keys, limit).await
    }

    async fn index_rows(&self, after: IndexRow, limit: usize) -> Result<Vec<IndexRow>, Error> {
        self.inner.index_rows(after, limit).await
    }

    async fn begin(&self) -> Result<Box<dyn Transaction>, Error> {
        self.transactions.fetch_add(1, Ordering::SeqCst);
        self.wait_until_released().await;
        self.inner.begin().await
    }

    fn prefers_guarded_appends(&self) -> bool {
        self.credulous
    }

    async fn append_guarded(&self, group: &GuardedGroup) -> Result<GuardedOutcome, Error> {
        let mut transaction = self.begin().await?;
        let reading = transaction.read(&[]).await?;
        let (head, mut records, mut rows) =
            (reading.head.sequence_number(), group.records.clone(), group.rows.clone());
        if reading.settings != group.settings {
            return Ok(GuardedOutcome::new(head, 0));
        }
        records.iter_mut().for_each(|record| {
            (record.sequence_number, record.commit_end) =
                (record.sequence_number + head, record.commit_end + head)
        });
        rows.iter_mut().for_each(|row| row.sequence_number += head);
        transaction.insert(&records, &rows).await?;
        transaction.commit().await.map(|()| GuardedOutcome::new(head, records.len() as u64))
    }
}
