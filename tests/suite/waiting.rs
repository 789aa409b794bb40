//! What waiting costs: for a lock that does not come, for events that do not come, and for a subscriber.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::join_all;

use crate::{spy::Spy, stores::*};

// This needs a lock that another handle can hold.
on_stores!(a_call_that_is_cancelled_leaves_the_queue: memory = Memory, sqlite = Sqlite, #[cfg(feature = "server-tests")] postgres = Postgres);

on_every_store![waiting_past_an_event_that_a_subscriber_does_not_read_takes_no_poll,];

on_sql_stores![a_lock_timeout_counts_from_each_call, waiting_behind_the_stores_own_work_is_no_timeout];

fn with_sql(work: Duration) -> Append {
    Append::new(event("a", json!(1))).sql(move |_, _| async move {
        tokio::time::sleep(work).await;
        Ok(())
    })
}

async fn a_lock_timeout_counts_from_each_call(place: &Place) {
    let timeout = Duration::from_secs(1);
    let store = Store::builder().lock_timeout(timeout).open(&place.location).await.unwrap();
    store.execute(post("a", 1)).await.unwrap();
    let _holder = place.backend().await.begin().await.unwrap();
    let call = async |number: u32| {
        tokio::time::sleep(timeout / 20 * number).await;
        let started = Instant::now();
        match number % 3 {
            0 => assert_fails!(store.append_with(with_sql(Duration::ZERO)).await, Unavailable, "write lock"),
            1 => assert_fails!(store.append(event("a", json!(1))).await, Unavailable, "write lock"),
            _ => assert!(matches!(store.execute(post("a", 1)).await, Err(CommandError::Store(_)))),
        }
        started.elapsed()
    };
    // One after the other they would take 30 timeouts. The bound leaves room for a busy machine.
    let waits = join_all((0..30).map(call)).await;
    assert!(waits.iter().all(|&wait| wait > timeout / 2 && wait < timeout * 8), "{waits:?}");
}

async fn waiting_behind_the_stores_own_work_is_no_timeout(place: &Place) {
    let store = Store::builder().lock_timeout(Duration::from_millis(50)).open(&place.location).await.unwrap();
    for result in join_all((0..5).map(|_| store.append_with(with_sql(Duration::from_millis(60))))).await {
        result.unwrap();
    }
}

async fn a_call_that_is_cancelled_leaves_the_queue(place: &Place) {
    let store = place.open().await;
    let holder = place.backend().await.begin().await.unwrap();
    let held = Arc::new(());
    for _ in 0..20 {
        let kept = held.clone();
        let append = Append::new(event("a", json!(1))).sql(move |_, _| async move {
            drop(kept);
            Ok(())
        });
        assert!(tokio::time::timeout(Duration::from_millis(5), store.append_with(append)).await.is_err());
    }
    // The writer may have taken one before it was cancelled.
    assert!(Arc::strong_count(&held) <= 2, "{} are still queued", Arc::strong_count(&held) - 1);
    drop(holder);
    assert!(store.append(event("a", json!(1))).await.unwrap().last_sequence_number <= 2);
}

struct Listener(Seen<u64>);

#[reactor(name = "listener")]
impl Listener {
    #[on]
    fn posted(&self, _: &Posted, record: &EventRecord) {
        self.0.push(record.sequence_number);
    }
}

async fn waiting_past_an_event_that_a_subscriber_does_not_read_takes_no_poll(place: &Place) {
    let never_polling = || place.open_with(Store::builder().poll_interval(PATIENCE * 10));
    let (store, other, seen) = (never_polling().await, never_polling().await, Seen::default());
    let running = store.start_reactor(Listener(seen.clone()), ReactorOptions::new()).await.unwrap();
    for waiter in [&store, &other, &store] {
        let last = store.append(event("unread", json!(1))).await.unwrap().last_sequence_number;
        waiter.wait_for_subscriber("listener", last, PATIENCE).await.unwrap();
        assert_eq!(waiter.subscribers().await.unwrap()[0].lag, 0);
    }
    store.append_events(posted("a", 1)).await.unwrap();
    running.caught_up().await.unwrap();
    store.append(event("unread", json!(1))).await.unwrap();
    running.caught_up().await.unwrap();
    assert_eq!((seen.all(), running.position()), (vec![4], 5));
}

#[tokio::test(flavor = "multi_thread")]
async fn idle_subscribers_share_one_poll() {
    let memory = backend::MemoryBackend::new();
    let spy = Arc::new(Spy::new(Arc::new(memory.clone())));
    let interval = Duration::from_millis(20);
    let store = Store::builder().poll_interval(interval).open_backend(spy.clone()).await.unwrap();
    let changes = Seen::default();
    for number in 0..100 {
        let mut watch = store.watch::<Account>("a").await.unwrap();
        let seen = changes.clone();
        tokio::spawn(async move {
            while let Some(Ok(account)) = watch.next().await {
                seen.push(account.cents);
            }
        });
        let options = ReactorOptions::new().name(number.to_string()).lease_duration(PATIENCE);
        store.start_reactor(Listener(Seen::default()), options).await.unwrap();
    }
    let queries = || spy.reads() + spy.entry_reads();
    eventually("the store fell idle", async || {
        let (started, before) = (Instant::now(), queries());
        tokio::time::sleep(interval * 10).await;
        // The head and the checkpoints are each read once in an interval.
        queries() - before <= 3 * (started.elapsed().as_millis() / interval.as_millis()) as usize
    })
    .await;
    Store::builder().open_backend(Arc::new(memory)).await.unwrap().execute(post("a", 7)).await.unwrap();
    eventually("every watch woke", async || changes.all().iter().filter(|&&cents| cents == 7).count() == 100)
        .await;
    store.close().await;
}
