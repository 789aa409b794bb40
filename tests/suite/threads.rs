//! Stores share their threads, and still do not hold each other up.

use std::sync::{Arc, Barrier};

use futures_util::future::try_join_all;

use crate::{spy::Spy, stores::*};

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_thousand_stores_add_few_threads_and_do_nothing_while_idle() {
    let place = Place::new(rig::place::Kind::Memory).await;
    for kind in ["memory", "sqlite", "blocking"] {
        // Each SQLite store keeps several files open.
        let script = r#"ulimit -n "$(ulimit -Hn)" && exec "$0" threads "$1""#;
        let mut command = std::process::Command::new("sh");
        command.args(["-c", script]).arg(rig_program()).arg(kind);
        let lines = rig::process::Process::start(&mut command, place.file(kind)).finish().await;
        let [threads, wake_ups] = [0, 1].map(|line| lines[line].parse::<u32>().unwrap());
        assert!(threads <= 16 && wake_ups < 20, "{kind}: {threads} threads, {wake_ups} wake-ups");
    }
}

#[tokio::test]
async fn more_stores_can_block_at_once_than_there_are_shared_threads() {
    let all_blocked = Arc::new(Barrier::new(20));
    let append = async |_| {
        let all_blocked = all_blocked.clone();
        let store = Store::builder().after_commit(move |_| _ = all_blocked.wait()).open("memory:").await?;
        store.append(event("a", json!(1))).await
    };
    tokio::time::timeout(PATIENCE, try_join_all((0..20).map(append))).await.unwrap().unwrap();
}

#[tokio::test]
async fn the_holder_of_a_sqlite_lock_is_not_starved_by_stores_that_wait_for_it() {
    let place = Place::new(rig::place::Kind::Sqlite).await;
    let append = async |_| {
        let pause = |_, _| async {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
            Ok(())
        };
        place.open().await.append_with(Append::new(event("a", json!(1))).sql(pause)).await
    };
    tokio::time::timeout(PATIENCE, try_join_all((0..30).map(append))).await.unwrap().unwrap();
    assert_eq!(head(&place.open().await).await, 30);
}

#[tokio::test]
async fn each_store_on_a_users_backend_has_a_thread_of_its_own() {
    let seen = Seen::default();
    let mut stores = Vec::new();
    for _ in 0..12 {
        let seen = seen.clone();
        let builder = Store::builder().after_commit(move |_| seen.push(std::thread::current().id()));
        stores.push(
            builder.open_backend(Arc::new(Spy::new(Arc::new(backend::MemoryBackend::new())))).await.unwrap(),
        );
    }
    for store in stores.iter().chain(&stores) {
        store.append(event("a", json!(1))).await.unwrap();
    }
    let threads = seen.all();
    assert_eq!(threads[..12], threads[12..]);
    assert_eq!(threads.iter().collect::<std::collections::HashSet<_>>().len(), 12);
}

#[tokio::test]
async fn code_inside_one_stores_transaction_can_write_to_another_store() {
    let (first, second) = (memory().await, memory().await);
    let (own, other) = (first.clone(), second.clone());
    let write_both = |_, _| async move {
        assert_fails!(own.append(event("a", json!(1))).await, InvalidInput, "inside the store's transaction");
        other.append(event("a", json!(1))).await?;
        Ok(())
    };
    first.append_with(Append::new(event("a", json!(1))).sql(write_both)).await.unwrap();
    assert_eq!((head(&first).await, head(&second).await), (1, 1));
}

#[tokio::test]
async fn the_subscribers_of_a_blocking_store_end_with_it() {
    let store = blocking::Store::open("memory:").unwrap();
    let stream = store.block_on(store.as_async().stream_all(|_| async { Ok(()) })).unwrap();
    drop(store);
    tokio::time::timeout(PATIENCE, stream.ended()).await.unwrap().unwrap();
}
