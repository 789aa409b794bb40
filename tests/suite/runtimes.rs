//! A store does not depend on the runtime that opened it.

use std::time::Duration;

use rig::place::Kind;
use tokio::runtime::Builder;

use crate::stores::*;

const KINDS: &[Kind] = &[
    Kind::Memory,
    Kind::Sqlite,
    #[cfg(feature = "server-tests")]
    Kind::Postgres,
];

async fn use_in_every_way(store: &Store, kind: Kind) {
    let mut watch = store.watch::<Account>("a").await.unwrap();
    let before = watch.next().await.unwrap().unwrap().cents;
    store.execute(post("a", 1)).await.unwrap();
    assert_eq!(watch.next().await.unwrap().unwrap().cents, before + 1);
    assert_eq!(store.load::<Account>("a").await.unwrap().cents, before + 1);
    if kind != Kind::Memory {
        store.sql_transaction(|sql| async move { Ok(sql.query::<u8>("SELECT 1", ()).await?) }).await.unwrap();
        assert_eq!(store.query_sql::<u8>("SELECT 1", ()).await.unwrap(), [1]);
    }
}

#[test]
fn a_store_works_after_the_runtime_that_opened_it_has_gone_idle() {
    let runtime = || Builder::new_current_thread().enable_all().build().unwrap();
    for &kind in KINDS {
        let first = runtime();
        let place = first.block_on(Place::new(kind));
        let store = first.block_on(place.open());
        first.block_on(use_in_every_way(&store, kind));
        runtime().block_on(async {
            tokio::time::timeout(PATIENCE, use_in_every_way(&store, kind)).await.unwrap();
            tokio::time::timeout(PATIENCE, store.close()).await.unwrap();
        });
    }
}

#[tokio::test]
async fn a_store_works_while_time_is_paused() {
    for &kind in KINDS {
        let place = Place::new(kind).await;
        tokio::time::pause();
        let store = place.open().await;
        use_in_every_way(&store, kind).await;
        store.stream_all_durable("s", |_| async { Ok(()) }).await.unwrap();
        let last = store.append(event("a", json!(1))).await.unwrap().last_sequence_number;
        store.wait_for_subscriber("s", last, Duration::from_secs(60)).await.unwrap();
        store.close().await;
        tokio::time::resume();
    }
}

/// Callers keep these on their stack, which in a debug build holds several copies of each.
#[tokio::test]
async fn the_futures_of_common_calls_are_small() {
    let store = memory().await;
    let sizes = [
        size_of_val(&store.append(event("a", json!(1)))),
        size_of_val(&store.execute(post("a", 1))),
        size_of_val(&store.load::<Account>("a")),
        size_of_val(&store.query(&EventQuery::all())),
        size_of_val(&store.start_read_model(Balances, ReadModelOptions::new())),
        size_of_val(&store.stream_all_durable("s", |_| async { Ok(()) })),
        size_of_val(&store.wait_for_subscriber("s", 1, PATIENCE)),
    ];
    println!("{sizes:?}");
    assert!(sizes.iter().all(|&size| size < 16_000), "{sizes:?}");
}
