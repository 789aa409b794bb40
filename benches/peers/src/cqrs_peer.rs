//! cqrs-es with postgres-es.

use std::{collections::HashMap, sync::Mutex};

use bench_harness::{Place, Result, System, workload::Movement};
use cqrs_es::{
    Aggregate, AggregateError, CqrsFramework, DomainEvent, EventEnvelope, EventStore,
    event_sink::EventSink,
    persist::{PersistedEventRepository, PersistedEventStore, SerializedEvent},
};
use postgres_es::{PostgresCqrs, PostgresEventRepository};
use serde::{Deserialize, Serialize};
use sqlx::PgPool;

use crate::{
    bank::{self, AccountEvent, InsufficientFunds},
    postgres, retry,
};

const CONNECTIONS: u32 = 32;
/// Replays are faster with this than with the default of 200 events.
const REPLAY_QUEUE: usize = 4_096;

/// postgres-es creates no tables. These are the columns, types and keys that it documents.
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS events (
        aggregate_type text NOT NULL, aggregate_id text NOT NULL, sequence bigint NOT NULL,
        event_type text NOT NULL, event_version text NOT NULL, payload json NOT NULL, metadata json NOT NULL,
        PRIMARY KEY (aggregate_type, aggregate_id, sequence));
    CREATE TABLE IF NOT EXISTS snapshots (
        aggregate_type text NOT NULL, aggregate_id text NOT NULL, last_sequence bigint NOT NULL,
        current_snapshot bigint NOT NULL, payload json NOT NULL,
        PRIMARY KEY (aggregate_type, aggregate_id, last_sequence))";

#[derive(Default, Serialize, Deserialize)]
struct Account {
    balance: i64,
}

impl DomainEvent for AccountEvent {
    fn event_type(&self) -> String {
        self.type_name().into()
    }

    fn event_version(&self) -> String {
        "1".into()
    }
}

impl Aggregate for Account {
    const TYPE: &str = "account";
    type Command = Movement;
    type Event = AccountEvent;
    type Error = InsufficientFunds;
    type Services = ();

    async fn handle(
        &mut self,
        withdrawal: Movement,
        _: &(),
        sink: &EventSink<Self>,
    ) -> std::result::Result<(), InsufficientFunds> {
        sink.write(bank::decide(self.balance, withdrawal)?, self).await;
        Ok(())
    }

    fn apply(&mut self, event: AccountEvent) {
        self.balance += event.change();
    }
}

pub struct Bank {
    pool: PgPool,
    framework: PostgresCqrs<Account>,
    /// The framework keeps its store to itself and has no call that only loads.
    store: PersistedEventStore<PostgresEventRepository, Account>,
    /// The framework commits one account at a time, so bulk loads and replays go to the repository.
    repository: PostgresEventRepository,
    /// The repository's caller numbers each account's events. A bulk load starts on an empty log.
    sequences: Mutex<HashMap<String, usize>>,
}

impl Bank {
    async fn for_each_event(&self, mut visit: impl FnMut(AccountEvent)) -> Result<()> {
        let mut events = self.repository.stream_all_events::<Account>().await?;
        while let Some(envelope) = events.next::<Account>(&[]).await {
            visit(envelope?.payload);
        }
        Ok(())
    }

    fn serialize(&self, movement: &Movement) -> Result<SerializedEvent> {
        let mut sequences = self.sequences.lock().map_err(|_| "a bulk load panicked")?;
        let sequence = sequences.entry(movement.account_id.clone()).or_default();
        *sequence += 1;
        let envelope = EventEnvelope::<Account> {
            aggregate_id: movement.account_id.clone(),
            sequence: *sequence,
            payload: movement.clone().into(),
            metadata: HashMap::new(),
        };
        Ok(SerializedEvent::try_from(&envelope)?)
    }
}

impl System for Bank {
    async fn open(place: &Place) -> Result<Self> {
        let pool = postgres::pool(place, CONNECTIONS).await?;
        sqlx::raw_sql(SCHEMA).execute(&pool).await?;
        let repository = || PostgresEventRepository::new(pool.clone());
        // Snapshots add a query to every load, which costs more than the dozen events of an account.
        let store = || PersistedEventStore::new_event_store(repository());
        Ok(Self {
            framework: CqrsFramework::new(store(), Vec::new(), ()),
            store: store(),
            repository: repository().with_streaming_channel_size(REPLAY_QUEUE),
            sequences: Mutex::default(),
            pool,
        })
    }

    async fn append(&self, movements: &[Movement]) -> Result<()> {
        let events = movements.iter().map(|movement| self.serialize(movement)).collect::<Result<Vec<_>>>()?;
        Ok(self.repository.persist::<Account>(&events, None).await?)
    }

    async fn withdraw(&self, withdrawal: Movement) -> Result<()> {
        let execute = || self.framework.execute(&withdrawal.account_id, withdrawal.clone());
        Ok(retry::on_conflict(|error| matches!(error, AggregateError::AggregateConflict), execute).await?)
    }

    async fn balance(&self, account_id: &str) -> Result<i64> {
        Ok(self.store.load_aggregate(account_id).await?.aggregate.balance)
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
