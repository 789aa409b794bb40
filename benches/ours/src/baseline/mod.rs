//! The same bank without a toolkit: hand-written SQL on factstr's tables, with grouped commits and a map of
//! balances. It writes the same rows, but validates nothing, reads only the columns that it needs, and takes
//! any index row for a conflict.

pub mod postgres;
pub mod sqlite;

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::{Arc, Mutex},
    time::UNIX_EPOCH,
};

use bench_harness::{Place, Result, System, workload::Movement};
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

/// Both events have this payload.
#[derive(Serialize, Deserialize)]
pub struct Body {
    account_id: String,
    cents: u64,
    reference: String,
}

/// Decodes an event into its account and its effect on the balance.
pub fn decode(event_type: &str, payload: &str) -> Result<(String, i64)> {
    let Body { account_id, cents, .. } = serde_json::from_str(payload)?;
    Ok((account_id, if event_type == "deposited" { cents as i64 } else { -(cents as i64) }))
}

fn key(text: &str) -> i64 {
    let mut hasher = DefaultHasher::new();
    text.hash(&mut hasher);
    hasher.finish() as i64
}

/// An event, ready to insert.
pub struct Row {
    event_id: Uuid,
    second: i64,
    nanosecond: i32,
    event_type: &'static str,
    payload: String,
    account_key: i64,
    type_key: i64,
}

impl Row {
    fn new(Movement { is_deposit, account_id, cents, reference }: Movement) -> Result<Self> {
        let event_type = if is_deposit { "deposited" } else { "withdrawn" };
        let now = UNIX_EPOCH.elapsed()?;
        Ok(Self {
            event_id: Uuid::now_v7(),
            second: now.as_secs() as i64,
            nanosecond: now.subsec_nanos() as i32,
            event_type,
            account_key: key(&account_id),
            type_key: key(event_type),
            payload: serde_json::to_string(&Body { account_id, cents, reference })?,
        })
    }
}

/// An event to append if its account has none after `version`. The reply is its number, or `None` on a conflict.
pub struct Request {
    row: Row,
    version: i64,
    reply: oneshot::Sender<Option<i64>>,
}

/// A balance, and the number of its last event.
#[derive(Clone, Copy, Default)]
pub struct Account {
    cents: i64,
    version: i64,
}

impl Account {
    fn apply(&mut self, sequence_number: i64, event_type: &str, payload: &str) -> Result<()> {
        *self = Self { cents: self.cents + decode(event_type, payload)?.1, version: sequence_number };
        Ok(())
    }
}

/// The statements for one database.
pub trait Database: Sized + Send + Sync + 'static {
    /// Also starts the writer, which commits whatever is waiting in `requests` together.
    fn open(place: &Place, requests: mpsc::UnboundedReceiver<Request>) -> impl Future<Output = Result<Self>>;
    fn insert(&self, rows: Vec<Row>) -> impl Future<Output = Result<()>>;
    fn load(&self, key: i64) -> impl Future<Output = Result<Account>> + Send;
    fn scan(&self, visit: impl FnMut(String, i64)) -> impl Future<Output = Result<()>>;
    fn close(self) -> impl Future<Output = Result<()>>;
}

type Cached = Arc<tokio::sync::Mutex<Option<Account>>>;

pub struct Baseline<D> {
    pub database: D,
    queue: mpsc::UnboundedSender<Request>,
    /// An account's lock is held through its command, so no group has two events for one account.
    accounts: Mutex<HashMap<i64, Cached>>,
}

impl<D: Database> Baseline<D> {
    fn cached(&self, key: i64) -> Result<Cached> {
        Ok(self.accounts.lock().map_err(|error| error.to_string())?.entry(key).or_default().clone())
    }
}

impl<D: Database> System for Baseline<D> {
    const CACHES: bool = true;

    async fn open(place: &Place) -> Result<Self> {
        let (queue, requests) = mpsc::unbounded_channel();
        Ok(Self { database: D::open(place, requests).await?, queue, accounts: Mutex::default() })
    }

    async fn append(&self, movements: &[Movement]) -> Result<()> {
        self.database.insert(movements.iter().cloned().map(Row::new).collect::<Result<_>>()?).await
    }

    async fn withdraw(&self, withdrawal: Movement) -> Result<()> {
        let change = withdrawal.change();
        let row = Row::new(withdrawal)?;
        let mut cached = self.cached(row.account_key)?.lock_owned().await;
        let account = match cached.take() {
            Some(account) => account,
            None => self.database.load(row.account_key).await?,
        };
        if account.cents + change < 0 {
            return Err("not enough money".into());
        }
        let (reply, answer) = oneshot::channel();
        self.queue.send(Request { row, version: account.version, reply }).map_err(|_| "no writer")?;
        *cached = Some(Account { cents: account.cents + change, version: answer.await?.ok_or("conflict")? });
        Ok(())
    }

    async fn balance(&self, account_id: &str) -> Result<i64> {
        let mut cached = self.cached(key(account_id))?.lock_owned().await;
        Ok(cached.insert(self.database.load(key(account_id)).await?).cents)
    }

    async fn replay(&self) -> Result<i64> {
        let mut total = 0;
        self.database.scan(|_, change| total += change).await.map(|()| total)
    }

    async fn balances(&self) -> Result<HashMap<String, i64>> {
        let mut balances = HashMap::new();
        self.database.scan(|id, change| *balances.entry(id).or_default() += change).await?;
        Ok(balances)
    }

    async fn close(self) -> Result<()> {
        drop(self.queue);
        self.database.close().await
    }
}
