//! A state of few events, whose id very many events of other types have too.

use std::sync::Arc;

use crate::{spy::Spy, stores::*};

on_every_store![
    a_small_state_reads_only_its_own_events,
    a_query_without_types_finds_the_types_that_another_process_has_begun_to_write,
];

async fn a_small_state_reads_only_its_own_events(place: &Place) {
    let writer = place.open().await;
    writer.execute(post("a", 5)).await.unwrap();
    let noise = |number: u32| {
        [event("clicked", json!({"account": "a"})), event("posted", json!({"account": number.to_string()}))]
    };
    writer.append((0..300).flat_map(noise).flatten()).await.unwrap();

    let spy = Arc::new(Spy::new(place.backend().await));
    let store = Store::builder().open_backend(spy.clone()).await.unwrap();
    let query = Account::query_for("a").unwrap();
    assert_eq!(store.load::<Account>("a").await.unwrap().cents, 5);
    assert_eq!(found(&store, &query).await, [1]);
    // A condition is checked with this same read.
    assert_eq!(store.context_version(&query).await.unwrap(), Some(1));
    assert_eq!(spy.records_read(), 3);
    assert_eq!(found(&store, &having(json!({"account": "a"}))).await.len(), 301);
}

async fn a_query_without_types_finds_the_types_that_another_process_has_begun_to_write(place: &Place) {
    let store = place.open().await;
    let other = place.open().await;
    store.add_index("account").await.unwrap();
    let untyped = having(json!({"account": "a"}));
    let typed = EventQuery::from(
        EventFilter::for_event_types(["late"]).with_payload_predicates([json!({"account": "a"})]),
    );
    assert_eq!(store.context_version(&untyped).await.unwrap(), None);
    for (number, name, query) in [(1, "early", &untyped), (2, "late", &typed)] {
        other.append(event(name, json!({"account": "a"}))).await.unwrap();
        assert_fails!(store.append_if(event("x", json!(1)), query, None).await, Conflict);
        assert_eq!(found(&store, &untyped).await, (1..=number).collect::<Vec<_>>());
    }
    assert_eq!(store.verify().await.unwrap().problems, []);
}
