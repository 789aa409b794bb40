//! umadb-core, the storage engine of the UmaDB server, in this process.
//!
//! `UmaDb::append` takes no lock and commits alone. So appends go to the crate's writer thread, which gives
//! all the waiting requests one commit.

use std::{collections::HashMap, sync::Arc, thread};

use bench_harness::{Place, Result, System, workload::Movement};
use tokio::sync::{mpsc, oneshot, watch};
use umadb_core::{
    db::UmaDb,
    mvcc::{Mvcc, StorageOptions},
    writer_thread_blocking::writer_thread_blocking,
    writer_thread_request::WriterThreadRequest,
};
use umadb_dcb::{DcbAppendCondition, DcbEvent, DcbEventStoreSync, DcbQuery, DcbQueryItem, DcbSequencedEvent};

use crate::bank::{self, AccountEvent};

/// More than all the writers can have waiting, so that it limits neither the queue nor a commit.
const MAX_WAITING: usize = 1_024;
/// The cache is off by default. This holds the whole log.
const PAGE_CACHE_MB: usize = 512;
/// A read without a limit gathers the whole log in memory before it gives the first event.
const REPLAY_BATCH: u32 = 1_000;

pub struct Bank {
    db: UmaDb,
    requests: mpsc::Sender<WriterThreadRequest>,
    writer: thread::JoinHandle<()>,
}

fn encode(event: AccountEvent) -> Result<DcbEvent> {
    let mut json = Vec::with_capacity(128);
    event.encode(&mut serde_json::Serializer::new(&mut json))?;
    Ok(DcbEvent::new().event_type(event.type_name()).tags([event.account_id()]).data(json))
}

fn decode(stored: &DcbSequencedEvent) -> Result<AccountEvent> {
    let DcbEvent { event_type, data, .. } = &stored.event;
    AccountEvent::decode(event_type, &mut serde_json::Deserializer::from_slice(data))
}

fn events_of(account_id: &str) -> DcbQuery {
    DcbQuery::new().item(DcbQueryItem::new().tags([account_id]))
}

impl Bank {
    /// The balance, and the position of the log that it holds for. A read waits for no lock or disk sync,
    /// so it needs no other thread.
    fn load(&self, account_id: &str) -> Result<(i64, Option<u64>)> {
        let (events, head) = self.db.read_with_head(Some(events_of(account_id)), None, false, None)?;
        let balance = events.iter().map(|stored| Ok(decode(stored)?.change())).sum::<Result<_>>()?;
        Ok((balance, head))
    }

    async fn write(&self, events: Vec<DcbEvent>, condition: Option<DcbAppendCondition>) -> Result<()> {
        let (response_tx, response) = oneshot::channel();
        let request =
            WriterThreadRequest::Append { events, condition, tracking_info: None, response_tx, cancel: None };
        self.requests.send(request).await.map_err(|_| "the writer thread has stopped")?;
        response.await??;
        Ok(())
    }

    fn for_each_event(&self, mut visit: impl FnMut(AccountEvent)) -> Result<()> {
        let mut start = None;
        loop {
            let (events, last) = self.db.read_with_head(None, start, false, Some(REPLAY_BATCH))?;
            let Some(last) = last else { return Ok(()) };
            for stored in events {
                visit(decode(&stored)?);
            }
            start = Some(last + 1);
        }
    }
}

impl System for Bank {
    async fn open(place: &Place) -> Result<Self> {
        let Place::Folder(folder) = place else { return Err("this system needs a folder".into()) };
        let options = StorageOptions::default().db_path(folder);
        // The cache speeds up concurrent commands but slows the bulk load, which alone starts without a log.
        let cache_mb = if options.db_path.exists() { PAGE_CACHE_MB } else { 0 };
        let mvcc = Arc::new(Mvcc::new(false, options.page_cache_max_mb(cache_mb))?);
        let db = UmaDb::from_arc(mvcc.clone());
        let (requests, queue) = mpsc::channel(MAX_WAITING);
        let writer =
            thread::spawn(|| writer_thread_blocking(mvcc, queue, watch::Sender::new(None), MAX_WAITING));
        Ok(Self { db, requests, writer })
    }

    async fn append(&self, movements: &[Movement]) -> Result<()> {
        let events = movements.iter().map(|movement| encode(movement.clone().into()));
        self.write(events.collect::<Result<_>>()?, None).await
    }

    async fn withdraw(&self, withdrawal: Movement) -> Result<()> {
        let (balance, head) = self.load(&withdrawal.account_id)?;
        let unchanged = DcbAppendCondition::new(events_of(&withdrawal.account_id)).after(head);
        self.write(vec![encode(bank::decide(balance, withdrawal)?)?], Some(unchanged)).await
    }

    async fn balance(&self, account_id: &str) -> Result<i64> {
        Ok(self.load(account_id)?.0)
    }

    async fn replay(&self) -> Result<i64> {
        let mut total = 0;
        self.for_each_event(|event| total += event.change())?;
        Ok(total)
    }

    async fn balances(&self) -> Result<HashMap<String, i64>> {
        let mut balances = HashMap::new();
        self.for_each_event(|event| event.add_to(&mut balances))?;
        Ok(balances)
    }

    async fn close(self) -> Result<()> {
        drop(self.requests);
        self.writer.join().map_err(|_| "the writer thread panicked".into())
    }
}
