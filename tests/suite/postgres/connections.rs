//! What crosses the wire, and what happens when it does not.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use rig::{
    place::{Kind, with},
    proxy::{self, Action, Proxy},
};

use super::{number, run};
use crate::stores::*;

/// A store behind a proxy that applies queued actions, one to each request that `is_target` picks.
struct Wired {
    store: Store,
    proxy: Proxy,
    script: Arc<Mutex<Vec<Action>>>,
    place: Place,
}

async fn wired(parameters: &str, is_target: fn(&[u8]) -> bool) -> Wired {
    let (place, script) = (Place::new(Kind::Postgres).await, Arc::new(Mutex::new(Vec::new())));
    let actions = script.clone();
    let proxy = Proxy::start(&place.location, move |request| {
        is_target(request).then(|| actions.lock().unwrap().pop()).flatten().unwrap_or(Action::Pass)
    })
    .await;
    // The first event of a type changes the settings, and so does not take the usual path.
    place.open().await.execute(post("a", 1)).await.unwrap();
    roll_back(&place, 0).await;
    let store = Store::open(with(&proxy.url, &format!("notifications=false&{parameters}"))).await.unwrap();
    store.execute(post("a", 1)).await.unwrap();
    Wired { store, proxy, script, place }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_load_and_the_usual_appends_take_one_round_trip_each() {
    let Wired { store, proxy, place: _place, .. } = wired("", proxy::is_commit).await;
    // A connection prepares each statement the first time.
    store.load::<Account>("a").await.unwrap();
    store.history::<Account>("a").await.unwrap();
    store.append(vec![NewEvent::new("x", json!(1)); 500]).await.unwrap();
    let mut so_far = proxy.round_trips();
    let mut trips = || proxy.round_trips() - std::mem::replace(&mut so_far, proxy.round_trips());
    store.execute(post("a", 1)).await.unwrap();
    assert_eq!(trips(), 1, "a command on a cached state");
    store.load_many::<Account>(["a", "b", "c"]).await.unwrap();
    assert_eq!(trips(), 1, "a load");
    store.execute(Transfer { from: "a".into(), to: "b".into(), cents: 1 }).await.unwrap();
    assert_eq!(trips(), 1, "a command over two states");
    store
        .append_with(Append::new(vec![NewEvent::new("x", json!(1)); 500]).idempotency_key("k"))
        .await
        .unwrap();
    assert_eq!(trips(), 1, "a plain append");
    store.append(event("x", json!({"account": "z"}))).await.unwrap();
    assert!(trips() > 1, "the first event of a type that has an indexed field changes the settings");
    let query = having(json!({"account": "a"}));
    let seen = store.query(&query).await.unwrap().current_context_version;
    let next = store.append_if(event("x", json!({"account": "a"})), &query, seen).await.unwrap();
    store
        .append_if(event("x", json!({"account": "a"})), &query, Some(next.last_sequence_number))
        .await
        .unwrap();
    assert_eq!(trips(), 3, "a query and two conditional appends");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_whose_connection_is_cut_is_stored_exactly_once() {
    let Wired { store, proxy, script, place: _place } = wired("", proxy::is_commit).await;
    let cuts = [
        vec![Action::CutBefore],
        vec![Action::CutAfter],
        vec![Action::CutAfter, Action::CutBefore],
        vec![Action::Delay(1000)],
    ];
    for (actions, last) in cuts.into_iter().zip(2..) {
        *script.lock().unwrap() = actions;
        assert_eq!(store.execute(post("a", 1)).await.unwrap().last_sequence_number(), Some(last));
        assert!(script.lock().unwrap().is_empty());
    }
    *script.lock().unwrap() = vec![Action::Delay(1000)];
    store.append(event("unconditional", json!(1))).await.unwrap();
    let answered = proxy.round_trips();
    eventually("a delayed request arrived", async || proxy.round_trips() > answered).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(head(&store).await, 6);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_users_sql_shares_the_fate_of_a_cut_commit() {
    let Wired { store, script, place, proxy: _proxy } = wired("", proxy::is_commit).await;
    run(&place.location, "CREATE TABLE notes ()").await;
    let noted = || {
        Append::new(event("a", json!(1))).sql(|sql, _| async move {
            Ok(sql.execute("INSERT INTO notes DEFAULT VALUES", ()).await.map(drop)?)
        })
    };
    script.lock().unwrap().push(Action::CutBefore);
    assert_fails!(store.append_with(noted()).await, Unavailable, "neither");
    script.lock().unwrap().push(Action::CutAfter);
    assert_eq!(store.append_with(noted()).await.unwrap().last_sequence_number, 2);
    assert_eq!((head(&store).await, number(&place.location, "SELECT count(*) FROM notes").await), (2, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_cannot_be_looked_up_is_an_unknown_outcome() {
    let Wired { store, script, place: _place, proxy: _proxy } = wired("connect_timeout=1", |_| true).await;
    *script.lock().unwrap() = [vec![Action::CutBefore; 10_000], vec![Action::CutAfter]].concat();
    let keyed = || Append::new(event("a", json!(1))).idempotency_key("k");
    assert_fails!(store.append_with(keyed()).await, OutcomeUnknown, "outcome unknown", "event id");
    assert_fails!(store.append(event("a", json!(2))).await, Unavailable);
    script.lock().unwrap().clear();
    assert_eq!((store.append_with(keyed()).await.unwrap().last_sequence_number, head(&store).await), (2, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_stalls_with_the_lock_loses_it() {
    // Between two statements, and half way through one.
    type Target = fn(&[u8]) -> bool;
    let stalls: [(Target, _); 2] =
        [(|request| proxy::contains(request, "; COMMIT"), 0), (|request| proxy::binds(request, 12), 40)];
    for (is_target, withheld) in stalls {
        let Wired { store, script, place, proxy: _proxy } = wired("stall_timeout=1", is_target).await;
        script.lock().unwrap().push(Action::Freeze(if withheld == 0 {
            "Q....SELECT 1; COMMIT.".len()
        } else {
            withheld
        }));
        let stalled = tokio::spawn(async move {
            store.append([NewEvent::new("stalled", json!(1)).with_event_id(Uuid::max())]).await
        });
        eventually("the client stalled", async || script.lock().unwrap().is_empty()).await;
        let other = Store::open(with(&place.location, "stall_timeout=1")).await.unwrap();
        other.append(event("other", json!(1))).await.unwrap();
        stalled.await.unwrap().unwrap();
        assert_eq!(head(&other).await, 3);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_stops_answering_is_a_timeout() {
    let Wired { store, script, place: _place, proxy } =
        wired("request_timeout=1&connect_timeout=1", |_| true).await;
    *script.lock().unwrap() = vec![Action::Freeze(5); 2];
    assert_fails!(store.head().await, Unavailable, "did not answer");
    assert_fails!(Store::open(with(&proxy.url, "connect_timeout=1")).await, Unavailable, "cannot connect");
    assert_eq!(head(&store).await, 1);
}

#[tokio::test]
async fn waiting_for_the_lock_has_a_bound() {
    let place = Place::new(Kind::Postgres).await;
    let store =
        Store::builder().lock_timeout(Duration::from_millis(200)).open(&place.location).await.unwrap();
    let _holder = place.backend().await.begin().await.unwrap();
    assert_fails!(store.append(event("a", json!(1))).await, Unavailable, "write lock");
}

async fn listening(place: &Place, url: &str, poll_interval: Duration) -> RecordStream {
    let mut stream = Store::builder()
        .poll_interval(poll_interval)
        .open(url)
        .await
        .unwrap()
        .follow(&EventQuery::for_event_types(["a"]));
    let listeners = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%' AND state = 'idle'";
    tokio::select! {
        _ = stream.next() => panic!("nothing matches yet"),
        () = eventually("it listens", async || number(&place.location, listeners).await == 1) => {}
    }
    _ = tokio::time::timeout(Duration::from_millis(300), stream.next()).await;
    stream
}

#[tokio::test]
async fn a_notification_wakes_a_subscriber_in_another_process() {
    let place = Place::new(Kind::Postgres).await;
    let (mut stream, writer) = (listening(&place, &place.location, PATIENCE * 10).await, place.open().await);
    writer.append(event("a", json!(1))).await.unwrap();
    assert_eq!(
        tokio::time::timeout(PATIENCE, stream.next()).await.unwrap().unwrap().unwrap().sequence_number,
        1
    );
}

#[tokio::test]
async fn polling_delivers_when_the_listen_connection_is_cut() {
    let Wired { script, proxy, place, .. } = wired("", |request| proxy::contains(request, "LISTEN")).await;
    let mut stream = listening(&place, &proxy.url, Duration::from_millis(50)).await;
    *script.lock().unwrap() = vec![Action::CutBefore; 1000];
    run(&place.location, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'").await;
    Store::open(with(&place.location, "notifications=false"))
        .await
        .unwrap()
        .append(event("a", json!(1)))
        .await
        .unwrap();
    assert_eq!(
        tokio::time::timeout(PATIENCE, stream.next()).await.unwrap().unwrap().unwrap().sequence_number,
        2
    );
}

#[tokio::test]
async fn a_statement_that_is_cut_off_frees_the_write_lock() {
    let server = rig::server::Server::start(&[]);
    let by_socket = server.url.replace("127.0.0.1", &server.folder().to_str().unwrap().replace('/', "%2F"));
    for url in [server.url.clone(), by_socket, server.pooler()] {
        cut_off_a_statement(&url).await;
    }
}

pub async fn cut_off_a_statement(url: &str) {
    let store = Store::builder().sql_timeout(Duration::from_millis(500)).open(url).await.unwrap();
    let other = Store::builder().lock_timeout(Duration::from_secs(5)).open(url).await.unwrap();
    let sleep = |sql: Sql, _| async move { Ok(sql.execute("SELECT pg_sleep(100)", ()).await.map(drop)?) };
    assert_fails!(store.append_with(Append::new(event("a", json!(1))).sql(sleep)).await, Timeout);
    other.append(event("b", json!(1))).await.unwrap();
}

#[tokio::test]
async fn a_repeated_statement_follows_a_change_of_its_table() {
    let place = Place::new(Kind::Postgres).await;
    let work = |sql: Sql| async move {
        for (kind, value) in [("bigint", json!(1)), ("text", json!("one"))] {
            sql.execute(&format!("CREATE TABLE notes (note {kind})"), ()).await?;
            for count in 1..=3 {
                sql.execute("INSERT INTO notes VALUES ($1)", [&value]).await?;
                assert_eq!(
                    sql.query::<(Value,)>("SELECT * FROM notes", ()).await?,
                    vec![(value.clone(),); count]
                );
            }
            sql.execute("DROP TABLE notes", ()).await?;
        }
        Ok(())
    };
    place.open().await.sql_transaction(work).await.unwrap();
}
