//! Long histories, which are read ahead and in a leaner form, and loads that share a read.

use std::sync::Arc;

use futures_util::{FutureExt, future::join_all};

use crate::{spy::Spy, stores::*};

on_every_store![a_long_replay_folds_exactly_its_events_in_order, a_load_that_is_not_polled_holds_up_no_other];
on_sql_stores![
    a_long_replay_reports_a_missing_or_unreadable_event,
    loads_share_reads_and_one_damaged_event_fails_only_its_own,
    a_page_of_large_payloads_is_cut_by_its_bytes,
];

/// Changes if an event is left out, repeated or moved.
fn mix(digest: u64, value: u64) -> u64 {
    digest.wrapping_mul(31).wrapping_add(value)
}

#[derive(Default, Clone)]
struct Trail(u64);

#[projection]
impl Trail {
    #[apply]
    fn posted(&mut self, event: &Posted) {
        self.0 = mix(self.0, event.saw);
    }
}

#[derive(Default, Clone)]
struct Times(u64);

#[projection]
impl Times {
    #[apply]
    fn posted(&mut self, _: &Posted, time: Timestamp) {
        self.0 = mix(self.0, time.unix_seconds() as u64);
    }
}

fn numbered(account: &str, number: u64) -> NewEvent {
    let event = Posted { saw: number, ..posted(account, 1) };
    event.into_new_event().unwrap().with_occurred_at(time(number as i64))
}

async fn a_long_replay_folds_exactly_its_events_in_order(place: &Place) {
    // Dense but for a few others, then one large event, a sparse stretch, and dense again.
    let is_posted = |number: &u64| {
        if (9_000..12_000).contains(number) { number.is_multiple_of(50) } else { !number.is_multiple_of(7) }
    };
    let account =
        |number: u64| if number == 8_500 { "é".repeat(3_000) } else { format!("é{}", number % 2) };
    let events = (1..=15_000).map(|number| match is_posted(&number) {
        true => numbered(&account(number), number),
        false => NewEvent::new("other", json!({"account": "é0"})),
    });
    let store = place.open().await;
    store.add_index("account").await.unwrap();
    store.append(events).await.unwrap();

    let expected = || (1..=15_000).filter(is_posted);
    let trail = store.load::<Trail>(()).await.unwrap();
    assert_eq!((trail.0, trail.context_version()), (expected().fold(0, mix), Some(15_000)));
    assert_eq!(store.load::<Times>(()).await.unwrap().0, trail.0);
    let own = expected().filter(|&number| account(number) == "é0").count();
    assert_eq!(store.load::<Account>("é0").await.unwrap().postings, own as u64);
    assert_eq!(
        found(&store, &Posted::query().with_backwards(true)).await,
        expected().rev().collect::<Vec<_>>()
    );
}

async fn a_long_replay_reports_a_missing_or_unreadable_event(place: &Place) {
    let store = place.open().await;
    store.append((1..=6_000).map(|number| numbered("a", number))).await.unwrap();
    place.tamper("DELETE FROM @events WHERE sequence_number = 5000").await;
    assert_fails!(store.load::<Trail>(()).await, Corrupt, "event 5000", "missing");
    place.tamper("UPDATE @events SET schema_version = 2 WHERE sequence_number = 4000").await;
    assert_fails!(store.load::<Trail>(()).await, Decode, "event 4000", "newer");
    place.tamper("UPDATE @events SET payload = '{}' WHERE sequence_number = 2000").await;
    assert_fails!(store.load::<Trail>(()).await, Decode, "event 2000", "missing field");
}

async fn loads_share_reads_and_one_damaged_event_fails_only_its_own(place: &Place) {
    let spy = Arc::new(Spy::new(place.backend().await));
    let store = Store::builder().cache_capacity(0).open_backend(spy.clone()).await.unwrap();
    store.load::<Account>("0").await.unwrap();
    store.append_events((1..=64).map(|id| posted(&id.to_string(), id)).collect::<Vec<_>>()).await.unwrap();
    let load_all = || join_all((1..=64).map(|id| store.load::<Account>(id.to_string())));

    spy.hold();
    let (before, mut loads) = (spy.reads(), Box::pin(tokio::task::unconstrained(load_all())));
    while (&mut loads).now_or_never().is_none() && spy.reads() < before + 2 {
        tokio::task::yield_now().await;
    }
    spy.release();
    assert!(loads.await.into_iter().map(|account| account.unwrap().cents).eq(1..=64));
    assert!(spy.reads() - before < 64, "each load had a read of its own");

    place.tamper("UPDATE @events SET schema_version = -1 WHERE sequence_number = 40").await;
    for (account, id) in load_all().await.into_iter().zip(1..) {
        match id {
            40 => assert_fails!(account, Corrupt, "event 40"),
            _ => assert_eq!(account.unwrap().cents, id),
        }
    }
}

async fn a_load_that_is_not_polled_holds_up_no_other(place: &Place) {
    let spy = Arc::new(Spy::new(place.backend().await));
    let store = Store::builder().open_backend(spy.clone()).await.unwrap();
    store.execute(post("a", 1)).await.unwrap();
    spy.hold();
    let mut stalled = Box::pin(store.load::<Account>("a"));
    assert!((&mut stalled).now_or_never().is_none());
    spy.release();
    place.open().await.execute(post("a", 1)).await.unwrap();
    assert_eq!(store.load::<Account>("a").await.unwrap().cents, 2);
}

async fn a_page_of_large_payloads_is_cut_by_its_bytes(place: &Place) {
    let store = place.open().await;
    store.append(vec![NewEvent::new("large", json!("x".repeat(100_000))); 20]).await.unwrap();
    let backend = place.backend().await;
    let key = backend.index_rows(backend::IndexRow::START, 1).await.unwrap()[0].key;
    let mut scan = backend::Scan::new(backend::Selection::Keys(vec![key]));
    scan.max_bytes = 250_000;
    let page = backend.read(&[scan]).await.unwrap().pages.remove(0);
    assert_eq!(page, log(&store).await[..3]);
}
