//! No error that answers a commit is taken as proof that it failed.

use std::sync::{Arc, Mutex};

use rig::{
    place::{Kind, with},
    proxy::{self, Action, ERROR_CODES, Proxy},
    server::Server,
};

use super::{number, run};
use crate::stores::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_stored_commit_that_a_pooler_answers_with_any_error_is_stored_once() {
    let place = Place::new(Kind::Postgres).await;
    let next = Arc::new(Mutex::new(None));
    let action = next.clone();
    let rule =
        move |request: &[u8]| proxy::is_commit(request).then(|| action.lock().unwrap().take()).flatten();
    let proxy = Proxy::start(&place.location, move |request| rule(request).unwrap_or(Action::Pass)).await;
    let store = Store::open(with(&proxy.url, "notifications=false")).await.unwrap();
    run(&place.location, "CREATE TABLE notes ()").await;
    store.load::<Account>("a").await.unwrap();
    let note =
        |sql: Sql| async move { Ok(sql.execute("INSERT INTO notes DEFAULT VALUES", ()).await.map(drop)?) };

    let mut stored = 0;
    for (code, is_fatal) in ERROR_CODES.into_iter().flat_map(|code| [(code, false), (code, true)]) {
        // The first way takes one round trip, and the second a transaction.
        for options in [CommandOptions::new(), CommandOptions::new().sql(move |sql, _| note(sql))] {
            *next.lock().unwrap() = Some(Action::FailAfter { code, is_fatal });
            stored += 1;
            let executed = store.execute_with(post("a", 500), options).await;
            assert_eq!(executed.unwrap().last_sequence_number(), Some(stored), "{code}");
            assert!(next.lock().unwrap().is_none());
        }
    }
    assert_eq!((head(&store).await, number(&place.location, "SELECT count(*) FROM notes").await), (200, 100));

    // Without events there is nothing to look for.
    for code in ["23505", "25P02", "40001", "XX000"] {
        *next.lock().unwrap() = Some(Action::FailAfter { code, is_fatal: false });
        assert_fails!(store.sql_transaction(note).await, OutcomeUnknown, code);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_that_a_pooler_fails_is_tried_again() {
    let place = Place::new(Kind::Postgres).await;
    let next = Arc::new(Mutex::new(None));
    let action = next.clone();
    let proxy =
        Proxy::start(&place.location, move |_| action.lock().unwrap().take().unwrap_or(Action::Pass)).await;
    let store = Store::open(&proxy.url).await.unwrap();
    for is_fatal in [true, false] {
        *next.lock().unwrap() = Some(Action::FailAfter { code: "XX000", is_fatal });
        assert_eq!(head(&store).await, 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_whose_wait_for_the_standby_is_cancelled_is_not_acknowledged_until_it_is_there() {
    let [primary, standby] = Server::start_with_standby();
    let store = Store::open(&primary.url).await.unwrap();
    standby.kill().await;
    let append = tokio::spawn(async move { store.append(event("a", json!(1))).await });
    let cancel = "SELECT count(pg_cancel_backend(pid)) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    eventually("the wait was cancelled", async || number(&primary.url, cancel).await > 0).await;
    let waiting =
        "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query LIKE '%COMMIT'";
    eventually("it waits again", async || append.is_finished() || number(&primary.url, waiting).await > 0)
        .await;
    assert!(!append.is_finished());
    standby.follow(&primary).await;
    assert_eq!(append.await.unwrap().unwrap().last_sequence_number, 1);
}
