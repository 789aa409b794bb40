//! Choosing among servers, and outlasting their troubles.

use std::time::Duration;

use rig::{
    place::{Kind, host_of, with, with_hosts},
    server::Server,
};

use super::{number, run};
use crate::stores::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_writes_is_never_served_by_a_standby() {
    let [primary, standby] = Server::start_with_standby();
    let both = with(&with_hosts(&standby.url, &primary.url), "connect_timeout=1");
    let store = Store::open(&both).await.unwrap();
    store.execute(post("a", 1)).await.unwrap();

    // A store that is only given a standby reads from it.
    let reader = Store::open(&standby.url).await.unwrap();
    eventually("it was replicated", async || reader.load::<Account>("a").await.unwrap().cents == 1).await;
    assert_fails!(reader.append(event("a", json!(1))).await, Unavailable, "read-only");
    for (target, is_standby) in [
        ("primary", false),
        ("read-write", false),
        ("standby", true),
        ("read-only", true),
        ("prefer-standby", true),
    ] {
        let chosen = Store::open(with(&both, &format!("target_session_attrs={target}"))).await.unwrap();
        assert_eq!(
            chosen.query_sql::<bool>("SELECT pg_is_in_recovery()", ()).await.unwrap(),
            [is_standby],
            "{target}"
        );
    }

    primary.kill().await;
    assert_fails!(store.load::<Account>("a").await, Unavailable, "host 1: the server is read-only");
    assert_fails!(store.append(event("a", json!(1))).await, Unavailable);
    assert_fails!(Store::open(&both).await, Unavailable);
    primary.restart("fast").await;
    store.execute(post("a", 1)).await.unwrap();

    primary.kill().await;
    standby.promote().await;
    primary.follow(&standby).await;
    assert_eq!(store.execute(post("a", 1)).await.unwrap().last_sequence_number(), Some(3));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pooler_that_moves_a_connection_to_a_standby_is_noticed() {
    let [primary, standby] = Server::start_with_standby();
    let store = Store::open(with(&primary.pooler(), "connect_timeout=1&notifications=false")).await.unwrap();
    store.execute(post("a", 1)).await.unwrap();

    // PgBouncer reads its settings again, and keeps its clients.
    let repoint = r#"sed -i "s/ port=$(cat port)/ port=$(cat "$0/port")/" pgbouncer.ini && kill -HUP "$(cat pgbouncer.pid)""#;
    let mut shell = std::process::Command::new("bash");
    shell.args(["-c", repoint]).arg(standby.folder()).current_dir(primary.folder());
    assert!(shell.status().unwrap().success());
    let is_refused = async || store.head().await.is_err_and(|error| error.kind() == ErrorKind::Unavailable);
    eventually("reads were refused", is_refused).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_is_read_only_for_a_moment_is_unavailable_for_that_moment() {
    let server = Server::start(&[]);
    let store = Store::open(with(&server.url, "connect_timeout=1")).await.unwrap();
    store.execute(post("a", 1)).await.unwrap();
    let set_read_only = async |value: &str| {
        run(&server.url, &format!("ALTER SYSTEM SET default_transaction_read_only = {value}")).await;
        run(&server.url, "SELECT pg_reload_conf()").await;
        let applies = format!("SELECT count(*) WHERE current_setting('transaction_read_only') = '{value}'");
        eventually("the setting applies", async || number(&server.url, &applies).await == 1).await;
    };
    set_read_only("on").await;
    assert_fails!(store.append(event("a", json!(1))).await, Unavailable, "read-only");
    assert_fails!(store.sql_transaction(|_| async { Ok(()) }).await, Unavailable, "read-only");
    set_read_only("off").await;
    assert_eq!(store.append(event("a", json!(1))).await.unwrap().last_sequence_number, 2);
}

#[tokio::test]
async fn a_host_that_accepts_and_says_nothing_is_passed_over() {
    let place = Place::new(Kind::Postgres).await;
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let silent =
        place.location.replace(host_of(&place.location), &listener.local_addr().unwrap().to_string());
    let store = Store::open(with(&with_hosts(&silent, &place.location), "connect_timeout=2")).await.unwrap();
    store.execute(post("a", 1)).await.unwrap();
}

#[tokio::test]
async fn urls_that_psql_takes_are_taken() {
    let place = Place::new(Kind::Postgres).await;
    let (host, port) = host_of(&place.location).rsplit_once(':').unwrap();
    let at = |hosts: &str| place.location.replace(host_of(&place.location), hosts);
    for url in [
        with(&at(&format!("{host}:1")), &format!("port={port}")),
        with(&at(host), &format!("port={port}")),
        with(&at(""), &format!("host={host},{host}&port=1,{port}")),
        with(&at(&format!(":{port}")), &format!("hostaddr={host}")),
        with(&place.location, "target_session_attrs=primary&gssencmode=disable"),
        with(
            &place.location,
            "target_session_attrs=prefer-standby&client_encoding=UTF8&keepalives_count=3&sslsni=1",
        ),
        with(&place.location, "application_name=me@work&options=&fallback_application_name=x"),
    ] {
        Store::open(&url).await.unwrap().append(event("a", json!(1))).await.unwrap();
    }
    for (parameter, named) in [
        ("gssencmode=require", "gssencmode"),
        ("sslcrl=x", "sslcrl"),
        ("port=1,2", "port"),
        ("colour=red", "colour"),
    ] {
        assert_fails!(Store::open(with(&place.location, parameter)).await, InvalidInput, named);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn subscribers_wait_out_a_table_lock_that_outlasts_the_statement_timeout() {
    let place = Place::new(Kind::Postgres).await;
    let writer = place.open().await;
    let store = Store::open(with(&place.location, "options=-cstatement_timeout%3D300")).await.unwrap();
    let seen = Seen::default();
    let noted = seen.clone();
    let note = move |commit: Vec<EventRecord>| {
        noted.push(commit.len());
        async { Ok(()) }
    };
    store.stream_all(note).await.unwrap();
    let mut watch = store.watch::<Account>("a").await.unwrap();
    watch.next().await.unwrap().unwrap();
    let mut follower = store.follow(&EventQuery::all());

    // The event wakes the subscribers, and the lock follows it at once.
    let locker = factstr::__private::connect(&place.location).await.unwrap();
    writer.execute(post("a", 1)).await.unwrap();
    locker.batch_execute("BEGIN; LOCK factstr.factstr_events").await.unwrap();
    let unlock = async {
        assert_fails!(store.head().await, Unavailable, "statement timeout");
        tokio::time::sleep(Duration::from_secs(1)).await;
        locker.batch_execute("COMMIT").await.unwrap();
    };
    let (account, record, ()) = tokio::join!(watch.next(), follower.next(), unlock);
    assert_eq!((account.unwrap().unwrap().cents, record.unwrap().unwrap().sequence_number), (1, 1));
    writer.execute(post("a", 1)).await.unwrap();
    eventually("the stream went on", async || seen.count() == 2).await;
}
