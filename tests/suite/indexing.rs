use crate::stores::*;

on_every_store![
    an_id_declared_during_writes_sees_every_event,
    an_interrupted_backfill_resumes_and_never_changes_an_answer,
    a_colliding_key_changes_no_answer,
    the_index_and_the_cache_spare_reads,
];

fn old_process_posts(count: usize) -> Vec<NewEvent> {
    (0..count)
        .map(|n| NewEvent::new("posted", json!({"account": format!("a{}", n % 3), "cents": 1, "saw": 0})))
        .collect()
}

async fn an_id_declared_during_writes_sees_every_event(place: &Place) {
    let (old, new) = (place.open().await, place.open().await);
    old.import([old_process_posts(6000), old_process_posts(3000)]).await.unwrap();
    let writing = async {
        for _ in 0..50 {
            old.append(old_process_posts(3)).await.unwrap();
        }
    };
    let (first, ()) = tokio::join!(new.load::<Account>("a0"), writing);
    assert!(first.unwrap().cents >= 3000);
    eventually("the backfill ended", async || new.indexes().await.unwrap()[0].remaining == 0).await;

    assert_eq!(place.open().await.load::<Account>("a1").await.unwrap().cents, 3050);
    let cached = new.load::<Account>("a0").await.unwrap();
    assert_eq!(cached.cents, 3050);
    let seen = cached.context_version();
    old.append(old_process_posts(1)).await.unwrap();
    assert_fails!(
        new.append_if(event("x", json!({})), &Account::query_for("a0").unwrap(), seen).await,
        Conflict
    );
    assert_eq!(new.verify().await.unwrap().problems, []);
}

async fn an_interrupted_backfill_resumes_and_never_changes_an_answer(place: &Place) {
    let store = place.open().await;
    store.append(old_process_posts(15_000)).await.unwrap();
    let declared = eventually("the field was declared", async || !store.indexes().await.unwrap().is_empty());
    tokio::select! { biased; () = declared => {}, _ = store.add_index("account") => panic!("it was not interrupted") }
    store.close().await;

    let (store, query) = (place.open().await, having(json!({"account": "a2"})));
    assert!(store.indexes().await.unwrap()[0].remaining > 0);
    let matches = found(&store, &query).await;
    assert_eq!(matches.len(), 5000);
    for stale in [None, Some(matches[4998])] {
        assert_fails!(store.append_if(event("x", json!({})), &query, stale).await, Conflict);
    }
    store.append_if(event("x", json!({})), &query, Some(matches[4999])).await.unwrap();
    assert_eq!(store.verify().await.unwrap().problems, []);
    store.add_index("account").await.unwrap();
    assert_eq!((store.indexes().await.unwrap()[0].remaining, found(&store, &query).await.len()), (0, 5000));
}

async fn a_colliding_key_changes_no_answer(place: &Place) {
    let (store, backend, query) = (place.open().await, place.backend().await, having(json!({"id": 1})));
    store.add_index("id").await.unwrap();
    store.append([event("a", json!({"id": 1})), event("b", json!({"id": 2}))].concat()).await.unwrap();
    let mut rows = backend.index_rows(backend::IndexRow::START, 10).await.unwrap();
    rows.iter_mut().for_each(|row| row.sequence_number = 2);
    let mut transaction = backend.begin().await.unwrap();
    transaction.insert(&[], &rows).await.unwrap();
    transaction.commit().await.unwrap();

    assert_fails!(store.append_if(event("c", json!({})), &query, Some(2)).await, Conflict, "it is 1");
    store.append_if(event("c", json!({})), &query, Some(1)).await.unwrap();
    assert_eq!(found(&store, &query).await, [1]);
}

async fn the_index_and_the_cache_spare_reads(place: &Place) {
    let spy = std::sync::Arc::new(crate::spy::Spy::new(place.backend().await));
    let store = Store::builder().cache_capacity(1).open_backend(spy.clone()).await.unwrap();
    store.load::<Account>("none").await.unwrap();
    store.append(old_process_posts(300)).await.unwrap();
    for (account, read_so_far) in [("a0", 100), ("a0", 100), ("a1", 200), ("a0", 302)] {
        store.execute(post(account, 1)).await.unwrap();
        assert_eq!(spy.records_read(), read_so_far);
    }
}

/// Keys are stored, so a release that computed others would miss every earlier event.
#[tokio::test]
async fn index_keys_are_those_of_the_stored_formats() {
    let keys_with = async |settings: &str| {
        let place = Place::new(rig::place::Kind::Memory).await;
        let backend = place.backend().await;
        let mut transaction = backend.begin().await.unwrap();
        transaction.set_settings(settings).await.unwrap();
        transaction.commit().await.unwrap();
        let store = place.open_with(Store::builder().create(false)).await;
        store.add_index("id").await.unwrap();
        let noted = event("noted", json!({"id": ["é", 1500, true, null]}));
        store.append_with(Append::new(noted).idempotency_key("k")).await.unwrap();
        let rows = backend.index_rows(backend::IndexRow::START, 10).await.unwrap();
        rows.iter().map(|row| row.key).collect::<Vec<_>>()
    };
    assert_eq!(
        keys_with(r#"{"fields": {"id": true}}"#).await,
        [
            -8867227953271128549,
            -8500017047481260036,
            -3981385061128612658,
            1361109242542875602,
            3053296679491945251
        ]
    );
    assert_eq!(
        keys_with("").await,
        [
            -8867227953271131182,
            -8500017047481260036,
            -3981385061128612910,
            1361109242542875602,
            3053296679491945426
        ]
    );
}
