//! What a release of format 1 stored. These files must open in every later one.

use std::sync::Arc;

use rig::{pinned, place::Kind};

use crate::{spy::Spy, stores::*};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-1");
pub const CATALOG: &str = include_str!("../format-1/catalog.json");

async fn check(place: &Place) {
    let spy = Arc::new(Spy::new(place.backend().await));
    let store = Store::builder().open_backend(spy.clone()).await.unwrap();
    let read_by_the_migration = spy.records_read();
    let letters = store.dead_letters("sampler").await.unwrap();
    assert!(
        matches!(&letters[..], [letter] if letter.sequence_number == 4 && letter.error.contains("unlucky"))
    );
    let snapshots = store.snapshots().await.unwrap();
    assert!(matches!(&snapshots[..], [set] if set.name == "tank" && set.count == 1));
    // A new fingerprint, as after an update of schemars, would rightly cost a replay here instead.
    store.load::<pinned::Tank>(7).await.unwrap();
    assert_eq!(spy.records_read() - read_by_the_migration, 1, "only the event after the snapshot is read");
    pinned::check(&place.open().await, CATALOG).await;
}

#[tokio::test]
async fn a_sqlite_store_opens_whole() {
    let place = Place::new(Kind::Sqlite).await;
    std::fs::write(&place.location, std::fs::read(format!("{FOLDER}/store.sqlite")).unwrap()).unwrap();
    check(&place).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sqlite_store_is_used_as_it_is_until_stores_that_may_create_it_race_to_migrate() {
    let place = Place::new(Kind::Sqlite).await;
    std::fs::write(&place.location, std::fs::read(format!("{FOLDER}/store.sqlite")).unwrap()).unwrap();
    let store = Store::builder().create(false).open(&place.location).await.unwrap();
    pinned::check(&store, CATALOG).await;
    let format = async || {
        let sql = "SELECT format, settings ->> '$.type_tags.missing_through' FROM factstr_store";
        store.query_sql::<(u8, Option<u64>)>(sql, ()).await.unwrap()
    };
    assert_eq!(format().await, [(1, None)]);
    let view = store.view::<rig::faults::receipts::Statement>();
    assert_fails!(view.start(ViewOptions::new()).await, Incompatible, "factstr migrate");
    futures_util::future::try_join_all((0..8).map(|_| Store::open(&place.location))).await.unwrap();
    eventually("the index was upgraded", async || format().await == [(2, Some(0))]).await;
    assert_eq!(store.verify().await.unwrap().problems, []);
}

#[cfg(feature = "server-tests")]
#[tokio::test]
async fn a_postgres_dump_opens_whole() {
    let place = Place::new(Kind::Postgres).await;
    let client = factstr::__private::connect(&place.location).await.unwrap();
    client.batch_execute(&std::fs::read_to_string(format!("{FOLDER}/postgres.sql")).unwrap()).await.unwrap();
    check(&place).await;
}

#[test]
fn a_catalog_is_read_whole_and_the_code_still_reads_its_events() {
    let catalog = schema::Catalog::from_json(CATALOG).unwrap();
    assert_eq!((catalog.events().len(), catalog.components().len()), (2, 4));
    assert_eq!(schema::check(&catalog, &pinned::domain().catalog().unwrap()).findings(), []);
}
