//! Habits of the driver that the store must keep from its users.

use std::sync::Mutex;

use rig::{
    place::{Kind, with},
    server::Server,
};

use super::{number, run};
use crate::stores::*;

#[tokio::test(flavor = "multi_thread")]
async fn many_rows_of_a_type_that_the_driver_must_look_up_arrive() {
    let server = Server::start(&[]);
    let types = "CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('calm'); CREATE TYPE size AS ENUM ('small'); \
                 CREATE TABLE people AS SELECT repeat('N', 200)::citext AS name, 'calm'::mood AS mood, 'small'::size AS size \
                 FROM generate_series(1, 5000)";
    run(&server.url, types).await;
    for url in [server.url.clone(), server.pooler()] {
        let store = Store::open(with(&url, "request_timeout=20&connect_timeout=5")).await.unwrap();
        for columns in ["name, name", "mood, name", "size, name"] {
            let rows =
                store.query_sql::<(String, String)>(&format!("SELECT {columns} FROM people"), ()).await;
            assert_eq!(rows.unwrap().len(), 5000);
        }
        let update = "UPDATE people SET name = name WHERE mood = $1 RETURNING mood, name";
        let rows = store.sql_transaction(move |sql| async move {
            Ok(sql.query::<(String, String)>(update, ("calm",)).await?)
        });
        assert_eq!(rows.await.unwrap()[4999].0, "calm");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn connections_that_stay_idle_are_closed() {
    let place = Place::new(Kind::Postgres).await;
    let store = Store::open(with(&place.location, "idle_timeout=1")).await.unwrap();
    store.execute(post("a", 1)).await.unwrap();
    let slow = || store.query_sql::<Value>("SELECT pg_sleep(0.2)", ());
    futures_util::future::try_join_all((0..10).map(|_| slow())).await.unwrap();
    let open = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid() \
                AND backend_type = 'client backend'";
    eventually("they were closed", async || number(&place.location, open).await == 0).await;
    store.execute(post("a", 1)).await.unwrap();
}

static LINES: Mutex<Vec<String>> = Mutex::new(Vec::new());

struct Capture;

impl ::log::Log for Capture {
    fn enabled(&self, _: &::log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &::log::Record<'_>) {
        LINES.lock().unwrap().push(record.args().to_string());
    }

    fn flush(&self) {}
}

#[tokio::test]
async fn a_logger_at_debug_sees_no_payload_or_parameter() {
    let place = Place::new(Kind::Postgres).await;
    ::log::set_logger(&Capture).unwrap();
    ::log::set_max_level(::log::LevelFilter::Debug);
    let secret = "a-secret-in-a-payload";
    let store = place.open().await;
    store.start_read_model(InlineBalances, ReadModelOptions::new().inline(true)).await.unwrap();
    store.append_events([posted(secret, 1), posted(secret, 1), posted(secret, 1)]).await.unwrap();
    place.open().await.execute(post(secret, 1)).await.unwrap();
    store.query_sql::<String>("SELECT $1", (secret,)).await.unwrap();
    ::log::set_max_level(::log::LevelFilter::Off);
    let lines = std::mem::take(&mut *LINES.lock().unwrap());
    assert!(lines.iter().any(|line| line.starts_with("executing statement")));
    assert_eq!(lines.iter().find(|line| line.contains(secret)), None);
}

#[tokio::test]
async fn the_settings_for_the_stores_own_plans_never_reach_the_users_sql() {
    let place = Place::new(Kind::Postgres).await;
    let store =
        Store::open(with(&place.location, "pool_size=1&options=-cenable_memoize%3Doff")).await.unwrap();
    for _ in 0..3 {
        store.execute(post("a", 1)).await.unwrap();
    }
    const CHANGED: &str =
        "SELECT name::text FROM pg_settings WHERE setting <> boot_val AND category LIKE 'Query Tuning%'";
    assert_eq!(store.query_sql::<String>(CHANGED, ()).await.unwrap(), ["enable_memoize"]);
    let append = Append::new(event("x", json!(1))).sql(|sql, _| async move {
        assert_eq!(sql.query::<String>(CHANGED, ()).await?, ["enable_memoize"]);
        Ok(())
    });
    store.append_with(append).await.unwrap();
}
