//! The store in `tests/format-1`: how it was written, and what must still be true of it.

use std::sync::{Arc, Mutex};

use factstr::{
    Append, CatalogOptions, Domain, ErrorKind, EventQuery, NewEvent, OnFailure, Payload, RetryPolicy, Uuid,
    prelude::*, schema::Catalog,
};
use serde::{Deserialize, Serialize};

/// A payload that a trip through `f64`, a sorted map or a C string would change.
const EXACT: &str =
    r#"{"z": 340282366920938463463374607431768211455, "tank": 7.0, "é\u0000": [-0.0, "'\\"]}"#;

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "filled")]
pub struct FilledV1 {
    #[id(tank_id)]
    tank: u32,
    litres: u64,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "tank-filled", version = 2, upgrades = FilledV1)]
pub struct Filled {
    #[id]
    tank_id: u32,
    millilitres: u64,
}

impl From<FilledV1> for Filled {
    fn from(old: FilledV1) -> Self {
        Self { tank_id: old.tank, millilitres: old.litres * 1000 }
    }
}

struct Fill {
    tank_id: u32,
    millilitres: u64,
}

#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Tank {
    pub millilitres: u64,
}

#[aggregate(name = "tank", id = tank_id, snapshot)]
impl Tank {
    #[apply]
    fn filled(&mut self, event: &Filled) {
        self.millilitres += event.millilitres;
    }

    #[command]
    fn fill(&self, cmd: &Fill) -> Filled {
        Filled { tank_id: cmd.tank_id, millilitres: cmd.millilitres }
    }
}

/// Puts a sample of each filling of tank 7 into tank 0, and then fails if it was of 13 millilitres.
struct Sampler;

#[reactor(name = "sampler")]
impl Sampler {
    #[on]
    async fn filled(&self, event: &Filled, reaction: &Reaction) -> Result<(), BoxError> {
        if event.tank_id == 7 {
            reaction.execute(Fill { tank_id: 0, millilitres: 1 }).await?;
        }
        if event.millilitres == 13 { Err("unlucky".into()) } else { Ok(()) }
    }
}

struct Fillings;

#[read_model(name = "fillings")]
impl Fillings {
    #[reset]
    async fn reset(&self, sql: &Sql) -> Result<(), BoxError> {
        sql.execute("CREATE TABLE fillings (millilitres BIGINT)", ()).await?;
        Ok(())
    }

    #[on]
    async fn filled(&self, event: &Filled, sql: &Sql) -> Result<(), BoxError> {
        sql.execute("INSERT INTO fillings VALUES ($1)", [event.millilitres]).await?;
        Ok(())
    }
}

pub fn domain() -> Domain {
    factstr::domain![Tank, Sampler, Fillings]
}

fn note() -> Append {
    let note = NewEvent::new("noted", EXACT.parse::<Payload>().unwrap())
        .with_event_id(Uuid::from_u128(1))
        .with_occurred_at("1969-12-31T23:59:59.123456789Z".parse().unwrap())
        .with_metadata(Metadata::new().with_correlation_id("request-1").with("attempt", 2));
    Append::new([note]).idempotency_key("note-1")
}

async fn fill_once(store: &Store) -> factstr::Executed {
    let options = CommandOptions::new().idempotency_key("fill-1");
    store.execute_with(Fill { tank_id: 7, millilitres: 13 }, options).await.unwrap()
}

/// Runs the three subscribers to the head, and gives the events that the stream was handed.
async fn catch_up(store: &Store) -> Vec<u64> {
    let options = ReactorOptions::new().on_failure(OnFailure::Park).retry(RetryPolicy::never());
    let sampler = store.start_reactor(Sampler, options).await.unwrap();
    // The first wait covers the events that it reacts to, the second those that it adds.
    for _ in 0..2 {
        sampler.caught_up().await.unwrap();
    }
    let fillings = store.start_read_model(Fillings, ReadModelOptions::new()).await.unwrap();
    fillings.caught_up().await.unwrap();
    let seen = Arc::new(Mutex::new(Vec::new()));
    let handed = seen.clone();
    let stream = store.stream_all_durable("copier", move |records| {
        handed.lock().unwrap().extend(records.iter().map(|record| record.sequence_number));
        async { Ok(()) }
    });
    for subscription in [stream.await.unwrap(), sampler, fillings] {
        subscription.stop().await.unwrap();
    }
    std::mem::take(&mut seen.lock().unwrap())
}

/// Fills an empty store. Events 1 and 2 are one commit of the old version, 3 is untyped, 4 is a command's, 5 to 7
/// are the reactor's, and 8 comes after every checkpoint and the snapshot.
pub async fn write(store: &Store) {
    store.append_events([FilledV1 { tank: 7, litres: 2 }, FilledV1 { tank: 7, litres: 3 }]).await.unwrap();
    store.append_with(note()).await.unwrap();
    fill_once(store).await;
    store.register_catalog(&domain().catalog().unwrap(), CatalogOptions::new()).await.unwrap();
    catch_up(store).await;
    store.save_snapshot::<Tank>(7).await.unwrap();
    store.append_events(Filled { tank_id: 7, millilitres: 500 }).await.unwrap();
}

/// Holds a copy of that store to what it must contain, and goes on using it.
pub async fn check(store: &Store, catalog_file: &str) {
    let records = store.query(&EventQuery::all()).await.unwrap().event_records;
    let shape: Vec<_> = records.iter().map(|record| (record.schema_version, record.commit_end)).collect();
    assert_eq!(shape, [(1, 2), (1, 2), (1, 3), (2, 4), (2, 5), (2, 6), (2, 7), (2, 8)]);
    let note_record = &records[2];
    assert_eq!((note_record.payload.as_str(), note_record.event_id), (EXACT, Uuid::from_u128(1)));
    assert_eq!(note_record.occurred_at.to_string(), "1969-12-31T23:59:59.123456789Z");
    assert_eq!(note_record.metadata.to_string(), r#"{"attempt":2,"correlation_id":"request-1"}"#);
    assert_eq!(store.verify().await.unwrap().problems, []);
    let indexes: Vec<_> =
        store.indexes().await.unwrap().into_iter().map(|field| (field.name, field.remaining)).collect();
    assert_eq!(indexes, [("tank".into(), 0), ("tank_id".into(), 0)]);

    let tank = store.load::<Tank>(7).await.unwrap();
    assert_eq!((tank.millilitres, tank.version()), (5_513, 4));
    assert_eq!(store.append_with(note()).await.unwrap().first_sequence_number, 3);
    assert_eq!(fill_once(store).await.records(), &records[3..4]);

    assert_eq!(store.catalog().await.unwrap(), Some(Catalog::from_json(catalog_file).unwrap()));
    let unfit = NewEvent::new("filled", r#"{"tank":"seven"}"#.parse::<Payload>().unwrap());
    assert_eq!(store.append([unfit]).await.unwrap_err().kind(), ErrorKind::InvalidEvent);

    // Each subscriber goes on from its checkpoint, and the reactor knows the commands that it has run.
    assert_eq!(catch_up(store).await, [8, 9]);
    store.reset_subscriber("sampler", factstr::ResetTo::Beginning).await.unwrap();
    assert_eq!(catch_up(store).await, [0; 0]);
    assert_eq!(store.load::<Tank>(0).await.unwrap().millilitres, 4);
    let fillings: Vec<(u64, u64)> =
        store.query_sql("SELECT count(*), sum(millilitres) FROM fillings", ()).await.unwrap();
    assert_eq!(fillings, [(8, 5_517)]);
}
