//! disintegrate with disintegrate-postgres.

use std::collections::HashMap;

use bench_harness::{Place, Result, System, workload::Movement};
use disintegrate::{
    Decision, DecisionError, DecisionMaker, EventSourcedStateStore, EventStore, LoadState, StateMutate,
    StateQuery, StreamItem, serde::json::Json,
};
use disintegrate_postgres::{Error, PgEventId, PgEventStore, PgSnapshotter, WithPgSnapshot};
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use sqlx::PgPool;

use crate::{
    bank::{self, AccountEvent, InsufficientFunds},
    postgres, retry,
};

/// Appends are serializable transactions, and PostgreSQL cancels overlapping ones even if their accounts
/// differ. So more connections store fewer commands.
const CONNECTIONS: u32 = 1;
/// Snapshots cost little beside the rest of a load, and keep a busy account fast.
const SNAPSHOT_EVERY: u64 = 20;
const SERIALIZATION_FAILURE: &str = "40001";

type Events = PgEventStore<AccountEvent, Json<AccountEvent>>;
type States = EventSourcedStateStore<PgEventId, AccountEvent, Events, WithPgSnapshot>;

#[derive(Clone, Serialize, Deserialize, StateQuery)]
#[state_query(AccountEvent)]
struct Account {
    #[id]
    account_id: String,
    balance: i64,
}

impl Account {
    fn new(account_id: &str) -> Self {
        Self { account_id: account_id.into(), balance: 0 }
    }
}

impl StateMutate for Account {
    fn mutate(&mut self, event: AccountEvent) {
        self.balance += event.change();
    }
}

struct Withdraw(Movement);

impl Decision for Withdraw {
    type Event = AccountEvent;
    type StateQuery = Account;
    type Error = InsufficientFunds;

    fn state_query(&self) -> Account {
        Account::new(&self.0.account_id)
    }

    fn process(&self, account: &Account) -> std::result::Result<Vec<AccountEvent>, InsufficientFunds> {
        Ok(vec![bank::decide(account.balance, self.0.clone())?])
    }
}

/// The library names a serialization failure `Concurrency` only if the commit raises it. One that an earlier
/// statement raises arrives as a database error.
fn is_conflict(error: &DecisionError<InsufficientFunds>) -> bool {
    let DecisionError::StateStore(error) = error else { return false };
    match error.downcast_ref() {
        Some(Error::Concurrency) => true,
        Some(Error::Database(sqlx::Error::Database(error))) => {
            error.code().is_some_and(|code| code == SERIALIZATION_FAILURE)
        }
        _ => false,
    }
}

pub struct Bank {
    pool: PgPool,
    events: Events,
    states: States,
    decisions: DecisionMaker<States>,
}

impl Bank {
    async fn for_each_event(&self, mut visit: impl FnMut(AccountEvent)) -> Result<()> {
        let everything = disintegrate::query!(AccountEvent);
        let mut items = self.events.stream(&everything);
        while let Some(item) = items.try_next().await? {
            if let StreamItem::Event(event) = item {
                visit(event.into_inner());
            }
        }
        Ok(())
    }
}

impl System for Bank {
    async fn open(place: &Place) -> Result<Self> {
        let pool = postgres::pool(place, CONNECTIONS).await?;
        let events = PgEventStore::try_new(pool.clone(), Json::default()).await?;
        let snapshots = PgSnapshotter::try_new(pool.clone(), SNAPSHOT_EVERY).await?;
        let states = States::new(events.clone(), WithPgSnapshot::new(snapshots));
        Ok(Self { pool, events, decisions: DecisionMaker::new(states.clone()), states })
    }

    async fn append(&self, movements: &[Movement]) -> Result<()> {
        self.events.append_without_validation(movements.iter().cloned().map(Into::into).collect()).await?;
        Ok(())
    }

    async fn withdraw(&self, withdrawal: Movement) -> Result<()> {
        retry::on_conflict(is_conflict, || self.decisions.make(Withdraw(withdrawal.clone()))).await?;
        Ok(())
    }

    async fn balance(&self, account_id: &str) -> Result<i64> {
        Ok(self.states.load(Account::new(account_id)).await?.state().balance)
    }

    async fn replay(&self) -> Result<i64> {
        let mut total = 0;
        self.for_each_event(|event| total += event.change()).await?;
        Ok(total)
    }

    async fn balances(&self) -> Result<HashMap<String, i64>> {
        let mut balances = HashMap::new();
        self.for_each_event(|event| event.add_to(&mut balances)).await?;
        Ok(balances)
    }

    async fn close(self) -> Result<()> {
        self.pool.close().await;
        Ok(())
    }
}
