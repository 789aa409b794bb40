//! What can happen to a SQLite store's files while it is open.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use rig::{place::Kind, process::Process};

use crate::stores::*;

/// Has another process open the store, add one event and close it.
async fn visit(place: &Place) {
    Process::worker(rig_program(), "open", &place.location, 1, place.file("visitor.log")).finish().await;
}

#[tokio::test]
async fn a_commit_into_a_wal_that_another_process_has_removed_is_refused() {
    let place = Place::new(Kind::Sqlite).await;
    let store = place.open().await;
    store.execute(post("a", 1)).await.unwrap();
    for suffix in ["", "-wal", "-shm"] {
        fs::copy(place.file(&format!("store.db{suffix}")), place.file(&format!("copy.db{suffix}"))).unwrap();
    }
    visit(&place).await;
    assert_fails!(store.append(event("lost", json!(1))).await, Storage, "store.db-wal", "factstr copy");
    assert_fails!(store.head().await, Storage, "was removed");
    assert_fails!(Store::open(&place.location).await, Storage, "close every store");

    // Closing must not move the stale WAL over what others have written since.
    visit(&place).await;
    store.close().await;
    let reopened = place.open().await;
    assert_eq!((head(&reopened).await, reopened.verify().await.unwrap().problems), (3, vec![]));
}

#[tokio::test]
async fn a_store_whose_file_was_deleted_acknowledges_nothing() {
    let place = Place::new(Kind::Sqlite).await;
    let store = place.open().await;
    let file = place.location.clone();
    let deleting = Append::new(event("a", json!(1))).sql(|_, _| async { Ok(fs::remove_file(file)?) });
    assert_fails!(store.append_with(deleting).await, OutcomeUnknown, "was removed");
    assert_fails!(store.append(event("a", json!(1))).await, Storage, "was removed");
}

#[tokio::test]
async fn closing_saves_the_commits_of_a_wal_that_was_deleted_by_hand() {
    let place = Place::new(Kind::Sqlite).await;
    let store = place.open().await;
    store.execute(post("a", 1)).await.unwrap();
    fs::remove_file(place.file("store.db-wal")).unwrap();
    assert_fails!(store.append(event("a", json!(1))).await, Storage, "was removed");
    store.close().await;
    assert_eq!(head(&place.open().await).await, 1);
}

#[tokio::test]
async fn a_copy_of_an_open_store_is_whole_and_leaves_it_its_locks() {
    let place = Place::new(Kind::Sqlite).await;
    let store = place.open().await;
    store.start_read_model(InlineBalances, ReadModelOptions::new().inline(true)).await.unwrap();
    store.execute(post("a", 5)).await.unwrap();
    let target = place.file("copy.db");
    backend::sqlite::copy(&place.location, &target).await.unwrap();
    assert_fails!(backend::sqlite::copy(&place.location, &target).await, InvalidInput, "exists already");
    assert_fails!(
        backend::sqlite::copy(&place.location, place.file("no/copy.db")).await,
        Storage,
        "cannot copy"
    );
    assert_fails!(backend::sqlite::copy(place.file("absent.db"), place.file("x.db")).await, NotFound);
    visit(&place).await;
    assert_eq!(store.execute(post("a", 1)).await.unwrap().last_sequence_number(), Some(3));

    let copy = Store::open(target).await.unwrap();
    assert_eq!((head(&copy).await, table(&copy, "inline_balances").await), (1, vec![("a".into(), 5, 1)]));
}

#[tokio::test(flavor = "multi_thread")]
async fn readers_that_overlap_do_not_let_the_wal_grow() {
    let place = Place::new(Kind::Sqlite).await;
    let store = place.open().await;
    store.append(event("first", json!(1))).await.unwrap();
    let is_done = Arc::new(AtomicBool::new(false));
    let readers = [30_000, 47_000].map(|steps| {
        let (store, is_done) = (store.clone(), is_done.clone());
        let slow = "WITH RECURSIVE n(i) AS (SELECT min(sequence_number) FROM factstr_events UNION ALL \
                    SELECT i + 1 FROM n WHERE i < $1) SELECT count(*) FROM n";
        tokio::spawn(async move {
            while !is_done.load(Ordering::SeqCst) {
                store.query_sql::<u32>(slow, (steps,)).await.unwrap();
            }
        })
    });
    let large = event("large", json!("x".repeat(200_000)));
    let mut largest = 0;
    for _ in 0..400 {
        store.append(large.clone()).await.unwrap();
        largest = largest.max(fs::metadata(place.file("store.db-wal")).unwrap().len());
    }
    is_done.store(true, Ordering::SeqCst);
    futures_util::future::try_join_all(readers).await.unwrap();
    assert!(largest < 40_000_000, "the WAL grew to {largest} bytes");
}
