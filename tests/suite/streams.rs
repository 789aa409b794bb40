//! Raw streams.

use std::{sync::Arc, time::Duration};

use tokio::sync::Semaphore;

use crate::stores::*;

on_every_store![
    a_live_stream_gets_future_commits_filtered_and_outlasts_a_failure,
    a_durable_stream_replays_returns_and_goes_on_live,
    a_failure_keeps_the_cursor_and_the_event_comes_again,
    unsubscribing_lets_the_delivery_in_flight_finish,
    a_name_keeps_its_query_and_runs_once,
    stopping_and_resuming_under_a_live_writer_delivers_the_log,
    the_checkpoint_passes_events_that_do_not_match,
    a_burst_at_a_stuck_handler_holds_up_no_writer,
    a_plain_stream_follows_from_a_sequence_number,
    following_refuses_what_only_a_read_can_do,
    checkpoints_move_to_another_store,
    a_handler_can_append_and_close,
    a_handler_can_leave_without_handling_or_failing,
    a_removed_stream_does_not_take_over_its_namesake,
];
on_sql_stores![a_slow_commit_is_not_overtaken, a_cursor_from_before_a_restore_is_refused];

type Handled = std::future::Ready<Result<(), BoxError>>;

fn recording(commits: &Seen<Vec<u64>>) -> impl FnMut(Vec<EventRecord>) -> Handled + use<> {
    let commits = commits.clone();
    move |commit| {
        commits.push(numbers(&commit));
        std::future::ready(if commit[0].payload == json!("fail") { Err("told to".into()) } else { Ok(()) })
    }
}

async fn append(store: &Store, types: &[&str]) {
    store.append(types.iter().map(|name| NewEvent::new(*name, json!({})))).await.unwrap();
}

fn only_a() -> EventQuery {
    EventQuery::for_event_types(["a"])
}

async fn a_live_stream_gets_future_commits_filtered_and_outlasts_a_failure(place: &Place) {
    let (store, other, commits) = (place.open().await, place.open().await, Seen::default());
    append(&store, &["a"]).await;
    let stream = store.stream_to(&only_a(), recording(&commits)).await.unwrap();
    append(&store, &["a", "b", "a"]).await;
    append(&other, &["b"]).await;
    other.append(event("a", json!("fail"))).await.unwrap();
    append(&other, &["a"]).await;
    stream.caught_up().await.unwrap();
    assert!(stream.last_error().unwrap().to_string().contains("at event 6"));
    stream.stop().await.unwrap();
    append(&store, &["a"]).await;
    store.close().await;
    assert_eq!(commits.all(), [vec![2, 4], vec![6], vec![7]]);
}

async fn a_durable_stream_replays_returns_and_goes_on_live(place: &Place) {
    let (store, commits) = (place.open().await, Seen::default());
    append(&store, &["a", "b", "a"]).await;
    append(&store, &["a"]).await;
    let stream = store.stream_to_durable("s", &only_a(), recording(&commits)).await.unwrap();
    assert_eq!(commits.all(), [vec![1, 3], vec![4]]);
    append(&store, &["a"]).await;
    stream.caught_up().await.unwrap();
    store.close().await;

    let store = place.open().await;
    append(&store, &["a"]).await;
    store.stream_to_durable("s", &only_a(), recording(&commits)).await.unwrap();
    assert_eq!(commits.all()[2..], [[5], [6]]);
}

async fn a_failure_keeps_the_cursor_and_the_event_comes_again(place: &Place) {
    let store = place.open().await;
    store.import((1..=45).map(|n| event("a", json!(n)).to_vec())).await.unwrap();
    let failing = |commit: Vec<EventRecord>| async move {
        if commit[0].sequence_number == 40 { Err("no".into()) } else { Ok(()) }
    };
    assert_fails!(store.stream_all_durable("s", failing).await, Handler, "at event 40");
    let panicking = |commit: Vec<EventRecord>| async move { panic!("at {}", commit[0].sequence_number) };
    assert_fails!(store.stream_all_durable("s", panicking).await, Panicked, "at 40");
    let status = store.subscribers().await.unwrap().remove(0);
    assert_eq!(
        (status.position, status.lag, status.owner, status.last_error.unwrap().contains("at 40")),
        (39, 6, None, true)
    );

    let commits = Seen::default();
    let stream = store.stream_all_durable("s", recording(&commits)).await.unwrap();
    assert_eq!(commits.all().concat(), [40, 41, 42, 43, 44, 45]);
    store.append(event("a", json!("fail"))).await.unwrap();
    assert_fails!(stream.ended().await, Handler, "at event 46");
    assert_eq!((head(&store).await, store.subscribers().await.unwrap()[0].position), (46, 45));
}

/// A handler that records a commit and then waits for a permit.
fn gated(
    commits: &Seen<Vec<u64>>,
    gate: &Arc<Semaphore>,
) -> impl FnMut(Vec<EventRecord>) -> futures_util::future::BoxFuture<'static, Result<(), BoxError>> + use<> {
    let (commits, gate) = (commits.clone(), gate.clone());
    move |commit| {
        commits.push(numbers(&commit));
        let gate = gate.clone();
        Box::pin(async move { Ok(gate.acquire().await.map(drop)?) })
    }
}

async fn unsubscribing_lets_the_delivery_in_flight_finish(place: &Place) {
    let (store, commits, gate) = (place.open().await, Seen::default(), Arc::new(Semaphore::new(0)));
    let stream = store.stream_all_durable("s", gated(&commits, &gate)).await.unwrap();
    store.import([event("a", json!(1)).to_vec(), event("a", json!(2)).to_vec()]).await.unwrap();
    eventually("a delivery began", async || commits.count() == 1).await;
    stream.unsubscribe();
    assert_eq!(store.subscribers().await.unwrap()[0].position, 0);
    gate.add_permits(1);
    stream.ended().await.unwrap();
    assert_eq!((commits.all(), store.subscribers().await.unwrap()[0].position), (vec![vec![1]], 1));
}

async fn a_name_keeps_its_query_and_runs_once(place: &Place) {
    let (store, other, first, second) =
        (place.open().await, place.open().await, Seen::default(), Seen::default());
    store.stream_to_durable("s", &only_a(), recording(&first)).await.unwrap();
    assert_fails!(
        store.stream_to_durable("s", &only_a(), recording(&first)).await,
        InvalidInput,
        "already running"
    );
    assert_fails!(other.stream_all_durable("s", recording(&second)).await, Definition, "another query");
    let successor = other.stream_to_durable("s", &only_a(), recording(&second)).await.unwrap();
    append(&other, &["a"]).await;
    successor.caught_up().await.unwrap();
    successor.stop().await.unwrap();
    append(&other, &["a"]).await;
    other.wait_for_subscriber("s", 2, PATIENCE).await.unwrap();
    assert_eq!((second.all(), first.all().pop()), (vec![vec![1]], Some(vec![2])));
}

async fn stopping_and_resuming_under_a_live_writer_delivers_the_log(place: &Place) {
    let (store, writer, commits) = (place.open().await, place.open().await, Seen::default());
    writer
        .import(
            (0..1500).map(|n| [event("a", json!(n)), event("b", json!(n)), event("a", json!(n))].concat()),
        )
        .await
        .unwrap();
    let writing = tokio::spawn(async move {
        loop {
            append(&writer, &["a", "a", "b"]).await;
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    });
    for _ in 0..100 {
        // Each run is stopped while its handler is busy.
        let (gate, mut record) = (Arc::new(tokio::sync::Mutex::new(())), recording(&commits));
        let waiting = gate.clone();
        let handler = move |commit| {
            let (recorded, gate) = (record(commit), waiting.clone());
            async move { (gate.lock().await, recorded.await).1 }
        };
        let stream = store.stream_to_durable("s", &only_a(), handler).await.unwrap();
        let (_closed, before) = (gate.lock().await, commits.count());
        _ = tokio::time::timeout(
            Duration::from_millis(50),
            eventually("a delivery began", async || commits.count() > before),
        )
        .await;
        stream.unsubscribe();
    }
    writing.abort();
    _ = writing.await;
    let last = store.stream_to_durable("s", &only_a(), recording(&commits)).await.unwrap();
    last.caught_up().await.unwrap();
    last.stop().await.unwrap();
    assert_eq!(
        commits.all().concat(),
        found(&store, &only_a().with_max_sequence_number(last.position())).await
    );
    assert!(commits.count() > 1500 && commits.all().iter().all(|commit| commit.len() == 2));
}

async fn the_checkpoint_passes_events_that_do_not_match(place: &Place) {
    let (store, other, commits) = (place.open().await, place.open().await, Seen::default());
    store.stream_to_durable("s", &only_a(), recording(&commits)).await.unwrap();
    append(&other, &["a"]).await;
    other.wait_for_subscriber("s", 1, PATIENCE).await.unwrap();
    append(&other, &["b"; 50_000]).await;
    other.wait_for_subscriber("s", 50_001, PATIENCE).await.unwrap();
    assert_eq!((commits.all(), other.subscribers().await.unwrap()[0].lag), (vec![vec![1]], 0));
    assert_fails!(
        other.wait_for_subscriber("s", 50_002, Duration::from_millis(30)).await,
        Timeout,
        "it is at 50001"
    );
    assert_fails!(other.wait_for_subscriber("t", 1, Duration::ZERO).await, Timeout, "never been started");
}

async fn a_burst_at_a_stuck_handler_holds_up_no_writer(place: &Place) {
    let (backend, commits, gate) =
        (Arc::new(crate::spy::Spy::new(place.backend().await)), Seen::default(), Arc::new(Semaphore::new(0)));
    let store = Store::builder().open_backend(backend.clone()).await.unwrap();
    let stream = store.stream_all_durable("s", gated(&commits, &gate)).await.unwrap();
    for _ in 0..10 {
        store.import(vec![vec![NewEvent::new("a", json!(1)); 10]; 1000]).await.unwrap();
    }
    eventually("a delivery began", async || commits.count() == 1).await;
    assert!(backend.records_read() < 3000, "{} events wait in memory", backend.records_read());
    gate.add_permits(1);
    stream.caught_up().await.unwrap();
    assert!(commits.all().concat().into_iter().eq(1..=100_000));
}

async fn a_plain_stream_follows_from_a_sequence_number(place: &Place) {
    let (store, other) = (place.open().await, place.open().await);
    append(&store, &["a", "a", "b"]).await;
    let mut stream = store.follow(&only_a().with_min_sequence_number(1));
    let second = stream.next().await.unwrap().unwrap();
    let (live, ()) = tokio::join!(stream.next(), append(&other, &["b", "a"]));
    assert_eq!((second.sequence_number, live.unwrap().unwrap().sequence_number), (2, 5));
    assert_eq!(
        store.follow_from(&only_a(), second.cursor()).next().await.unwrap().unwrap().sequence_number,
        5
    );
    assert_fails!(
        store.follow(&only_a().with_min_sequence_number(6)).next().await.unwrap(),
        NotFound,
        "ends at 5"
    );
    store.close().await;
    assert!(stream.next().await.is_none());
}

async fn following_refuses_what_only_a_read_can_do(place: &Place) {
    let store = place.open().await;
    store.append(event("a", json!(1))).await.unwrap();
    let all = EventQuery::all;
    for (query, reason) in [
        (all().with_limit(1), "a limit"),
        (all().with_max_sequence_number(1), "an upper bound"),
        (all().with_since(time(0)), "a time range"),
        (all().with_until(time(9)), "a time range"),
        (all().with_backwards(true), "backwards"),
    ] {
        for mut stream in [store.follow(&query), store.follow_from(&query, Cursor::BEGINNING)] {
            assert_fails!(stream.next().await.unwrap(), InvalidInput, reason);
            assert!(stream.next().await.is_none());
        }
    }
    assert!(store.follow(&all().with_backwards(false)).next().await.unwrap().is_ok());
}

async fn checkpoints_move_to_another_store(place: &Place) {
    let (source, store, commits) = (memory().await, place.open().await, Seen::default());
    append(&source, &["a"]).await;
    source.stream_to_durable("s", &only_a(), recording(&commits)).await.unwrap().stop().await.unwrap();
    append(&source, &["a"]).await;
    let backup: SubscriberBackup =
        serde_json::from_value(json!(source.back_up_subscribers().await.unwrap()[0])).unwrap();
    assert_fails!(store.restore_subscriber(backup.clone()).await, Diverged);
    store.restore(log(&source).await).await.unwrap();
    assert_eq!(
        [
            store.restore_subscriber(backup.clone()).await.unwrap(),
            store.restore_subscriber(backup.clone()).await.unwrap()
        ],
        [true, false]
    );
    store.restore_subscriber(SubscriberBackup::imported("bookmark", None, backup.cursor())).await.unwrap();
    for name in ["s", "bookmark"] {
        store.stream_to_durable(name, &only_a(), recording(&commits)).await.unwrap();
    }
    assert_eq!(commits.all().concat(), [1, 2, 2]);
}

async fn a_handler_can_append_and_close(place: &Place) {
    let store = place.open().await;
    let inner = store.clone();
    let answer = move |_| {
        let store = inner.clone();
        async move {
            store.close().await;
            Ok(store.append(event("answer", json!(1))).await.map(drop)?)
        }
    };
    let stream = store.stream_to_durable("s", &only_a(), answer).await.unwrap();
    append(&store, &["a"]).await;
    stream.ended().await.unwrap();
    let other = place.open().await;
    assert_eq!((head(&other).await, other.subscribers().await.unwrap()[0].position), (2, 1));
}

async fn a_handler_can_leave_without_handling_or_failing(place: &Place) {
    let store = place.open().await;
    let stream = store.stream_all_durable("s", |_| async { Err(Unsubscribe.into()) }).await.unwrap();
    append(&store, &["a"]).await;
    stream.ended().await.unwrap();
    let status = store.subscribers().await.unwrap().remove(0);
    assert_eq!((status.position, status.last_error), (0, None));
}

async fn a_slow_commit_is_not_overtaken(place: &Place) {
    let (slow, quick, commits, started) =
        (place.open().await, place.open().await, Seen::default(), Arc::new(tokio::sync::Notify::new()));
    let stream = place.open().await.stream_all(recording(&commits)).await.unwrap();
    let signal = started.clone();
    let dawdle = move |_, _| async move {
        signal.notify_one();
        tokio::time::sleep(Duration::from_millis(300)).await;
        Ok(())
    };
    let overtaking = async {
        started.notified().await;
        append(&quick, &["a"]).await;
    };
    tokio::join!(slow.append_with(Append::new(event("slow", json!(1))).sql(dawdle)), overtaking).0.unwrap();
    stream.caught_up().await.unwrap();
    assert_eq!((commits.all().concat(), &*log(&quick).await[0].event_type), (vec![1, 2], "slow"));
}

async fn a_cursor_from_before_a_restore_is_refused(place: &Place) {
    let (store, commits) = (place.open().await, Seen::default());
    append(&store, &["a"]).await;
    append(&store, &["a"]).await;
    let (running, outside) =
        (store.stream_all_durable("s", recording(&commits)).await.unwrap(), store.head().await.unwrap());
    roll_back(place, 1).await;
    append(&store, &["a", "a"]).await;
    assert_fails!(store.follow_from(&only_a(), outside).next().await.unwrap(), Diverged, "sequence number 2");
    assert_fails!(running.ended().await, Diverged);
    assert_fails!(store.stream_all_durable("s", recording(&commits)).await, Diverged);
    store.reset_subscriber("s", ResetTo::After(1)).await.unwrap();
    store.stream_all_durable("s", recording(&commits)).await.unwrap();
    assert_eq!(commits.all(), [vec![1], vec![2], vec![2, 3]]);
}

async fn a_removed_stream_does_not_take_over_its_namesake(place: &Place) {
    let (store, other, commits, gate) =
        (place.open().await, place.open().await, Seen::default(), Arc::new(Semaphore::new(0)));
    let removed = store.stream_to_durable("s", &only_a(), gated(&commits, &gate)).await.unwrap();
    append(&store, &["a"]).await;
    eventually("a delivery began", async || commits.count() == 1).await;
    other.remove_subscriber("s").await.unwrap();
    other.stream_all_durable("s", |_| async { Ok(()) }).await.unwrap().stop().await.unwrap();
    append(&store, &["b"]).await;
    gate.add_permits(1);
    tokio::select! {
        ended = removed.ended() => assert_fails!(ended, Definition, "another kind, version or query"),
        _ = other.wait_for_subscriber("s", 2, PATIENCE) => panic!("the checkpoint passed an event that nobody handled"),
    }
}
