//! Tests that need a server to themselves.

use rig::{
    place::{Kind, with},
    server::Server,
};

use super::postgres;
use crate::stores::*;

#[tokio::test(flavor = "multi_thread")]
async fn the_contract_and_read_models_hold_through_pgbouncer() {
    let (server, mut schemas) = (Server::start(&[]), 0..);
    let pooler = server.pooler();
    factstr::testing::conformance::run(async || {
        backend::open(with(&pooler, &format!("schema=s{}", schemas.next().unwrap())), &Default::default())
            .await
            .unwrap()
    })
    .await;
    let store = Store::open(&pooler).await.unwrap();
    store.start_read_model(InlineBalances, ReadModelOptions::new().inline(true)).await.unwrap();
    let background = store.start_read_model(Balances, ReadModelOptions::new()).await.unwrap();
    store.execute(post("a", 5)).await.unwrap();
    background.caught_up().await.unwrap();
    assert_eq!([table(&store, "balances").await[0].1, table(&store, "inline_balances").await[0].1], [5, 5]);
    crate::queued_sql::assert_queued_statements_keep_their_order(&store).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_and_its_subscribers_outlast_restarts() {
    let server = Server::start(&[]);
    let store = Store::open(with(&server.url, "connect_timeout=60")).await.unwrap();
    let (model, mut stream) = (
        store.start_read_model(Balances, ReadModelOptions::new()).await.unwrap(),
        store.follow(&EventQuery::all()),
    );
    for (mode, cents) in [("fast", 1), ("immediate", 2)] {
        server.restart(mode).await;
        store.execute(post("a", 1)).await.unwrap();
        model.caught_up().await.unwrap();
        assert_eq!(
            (table(&store, "balances").await[0].1, stream.next().await.unwrap().unwrap().sequence_number),
            (cents, cents as u64)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dump_restores_to_a_working_store_and_a_unix_socket_reaches_it() {
    let server = Server::start(&[]);
    let (store, dump) = (Store::open(&server.url).await.unwrap(), server.folder().join("dump.sql"));
    store.execute_with(post("a\0\\", 5), CommandOptions::new().idempotency_key("k")).await.unwrap();
    store.stream_all_durable("s", |_| async { Ok(()) }).await.unwrap().stop().await.unwrap();
    let copy = postgres::bootstrap(&server.url, "copy").await.unwrap();
    assert!(server.program("pg_dump").arg("-f").arg(&dump).arg(&server.url).status().unwrap().success());
    assert!(
        server
            .program("psql")
            .args(["-v", "ON_ERROR_STOP=1", "-f"])
            .arg(&dump)
            .arg(&copy)
            .output()
            .unwrap()
            .status
            .success()
    );

    let socket = server.folder().to_str().unwrap().replace('/', "%2F");
    let restored = Store::open(with(&copy.replace("127.0.0.1", &socket), "sslmode=require")).await.unwrap();
    assert_eq!(
        (log(&restored).await, restored.subscribers().await.unwrap()),
        (log(&store).await, store.subscribers().await.unwrap())
    );
    assert!(
        restored
            .execute_with(post("a\0\\", 5), CommandOptions::new().idempotency_key("k"))
            .await
            .unwrap()
            .is_repeat()
    );
    assert_eq!(restored.execute(post("a\0\\", -5)).await.unwrap().last_sequence_number(), Some(2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_loses_nothing() {
    // No file may outgrow a WAL segment, so a table stops growing at 17 MB.
    let server = Server::start_after("ulimit -f 17000", &[]);
    crate::processes::assert_a_full_disk_loses_nothing("", &server.url, &Place::new(Kind::Memory).await)
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn statements_are_prepared_on_a_server_but_never_through_a_pooler() {
    let server = Server::start(&[]);
    let pooler = server.pooler();
    for (url, prepares) in
        [(server.url.clone(), true), (with(&server.url, "prepare=false"), false), (pooler, false)]
    {
        let store = Store::open(with(&url, "pool_size=1")).await.unwrap();
        let count = "SELECT count(*) FROM pg_prepared_statements";
        assert_eq!(store.query_sql::<u32>(count, ()).await.unwrap()[0] > 0, prepares);
        let repeat = move |sql: Sql| async move {
            sql.query::<u32>(count, ()).await?;
            Ok(sql.query::<u32>(count, ()).await?)
        };
        assert_eq!(store.sql_transaction(repeat).await.unwrap()[0] > 0, prepares);
    }
}
