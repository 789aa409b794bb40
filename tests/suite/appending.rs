use std::time::Duration;

use futures_util::{
    FutureExt,
    future::{join, join_all},
};

use crate::stores::*;

on_every_store![
    a_record_has_what_was_given_and_what_the_store_adds,
    the_clock_and_the_ids_can_be_replaced,
    no_match_slips_between_a_condition_and_its_commit,
    writers_on_different_ids_never_conflict,
    waiting_appends_share_one_transaction,
    an_idempotency_key_gives_the_first_result_after_a_restart,
    one_bad_append_in_a_group_fails_alone,
    huge_commits_events_and_ids_are_stored_and_delivered,
    dropped_futures_leave_whole_commits_and_no_lock,
    what_is_beyond_a_limit_is_refused_and_what_is_at_it_is_stored,
    closing_commits_what_is_waiting_and_then_refuses,
    an_import_keeps_its_commits_and_is_all_or_nothing,
    a_restore_reproduces_the_records_exactly,
];

async fn a_record_has_what_was_given_and_what_the_store_adds(place: &Place) {
    let (store, metadata, before) =
        (place.open().await, Metadata::new().with_causation_id("c").with("n", 1), Timestamp::now());
    let given = NewEvent::new("b", json!(2))
        .with_schema_version(3)
        .with_metadata(metadata.clone())
        .with_occurred_at(time(-5))
        .with_event_id(Uuid::max());
    let result = store.append([NewEvent::new("a", json!(1)), given]).await.unwrap();
    assert_eq!(
        (result.first_sequence_number, result.last_sequence_number, result.committed_count),
        (1, 2, 2)
    );
    let [plain, given] = &log(&place.open().await).await[..] else { panic!() };
    assert_eq!(
        (plain.event_id.get_version_num(), plain.schema_version, plain.commit_end, plain.metadata.is_empty()),
        (7, 1, 2, true)
    );
    assert!((before..=Timestamp::now()).contains(&plain.occurred_at));
    assert_eq!(
        (given.event_id, given.occurred_at, given.schema_version, &given.metadata),
        (Uuid::max(), time(-5), 3, &metadata)
    );
    assert_fails!(store.append([]).await, InvalidInput, "at least one event");
}

async fn the_clock_and_the_ids_can_be_replaced(place: &Place) {
    let store =
        place.open_with(Store::builder().clock(|| time(42)).id_generator(|| Uuid::from_u128(7))).await;
    store.execute(post("a", 1)).await.unwrap();
    assert_eq!(
        log(&store)
            .await
            .iter()
            .map(|record| (record.occurred_at, record.event_id.as_u128()))
            .collect::<Vec<_>>(),
        [(time(42), 7)]
    );
    assert_fails!(store.append(event("a", json!({}))).await, DuplicateEventId, "event 1");
}

async fn no_match_slips_between_a_condition_and_its_commit(place: &Place) {
    let (careful, careless) = (place.open().await, place.open().await);
    careful.add_index("id").await.unwrap();
    for query in [having(json!({"id": 1})), EventQuery::for_event_types(["noise"]), EventQuery::all()] {
        let mut passed = Vec::new();
        for round in 0..60 {
            let seen = careful.context_version(&query).await.unwrap();
            let noise = async {
                tokio::time::sleep(Duration::from_millis(round % 3)).await;
                careless.append(event("noise", json!({"id": 1}))).await.unwrap()
            };
            let decided = async {
                tokio::time::sleep(Duration::from_millis(round % 2)).await;
                careful.append_if(event("decided", json!({})), &query, seen).await
            };
            match join(noise, decided).await.1 {
                Ok(done) => passed.push((seen.unwrap_or(0), done.first_sequence_number)),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Conflict),
            }
        }
        let matches = found(&careful, &query).await;
        assert!(
            passed.iter().all(|&(version, commit)| !matches.iter().any(|&n| version < n && n < commit)),
            "{query:?}"
        );
    }
}

async fn writers_on_different_ids_never_conflict(place: &Place) {
    let stores = [place.open().await, place.open().await];
    let write = |(id, store): (usize, &Store)| {
        let (store, once) = (store.clone(), CommandOptions::new().retry(RetryPolicy::never()));
        tokio::spawn(async move {
            for _ in 0..10 {
                store.execute_with(post(&id.to_string(), 1), once.clone()).await.unwrap();
            }
        })
    };
    join_all(stores.iter().cycle().take(32).enumerate().map(write))
        .await
        .into_iter()
        .for_each(Result::unwrap);
    assert_eq!(head(&stores[0]).await, 320);
}

async fn waiting_appends_share_one_transaction(place: &Place) {
    let spy = std::sync::Arc::new(crate::spy::Spy::new(place.backend().await));
    let store = Store::builder().open_backend(spy.clone()).await.unwrap();
    spy.hold();
    let mut appends =
        join_all((0..25).map(|n| tokio::task::unconstrained(store.append(event("a", json!(n))))));
    assert!((&mut appends).now_or_never().is_none());
    spy.release();
    assert!(appends.await.into_iter().map(|done| done.unwrap().last_sequence_number).eq(1..=25));
    assert!(spy.transactions() <= 2, "{}", spy.transactions());
}

async fn an_idempotency_key_gives_the_first_result_after_a_restart(place: &Place) {
    let keyed = |text: &str| {
        Append::new([raw("a", text), raw("b", "2")].concat())
            .condition(&EventQuery::all(), None)
            .idempotency_key("k")
    };
    let store = place.open().await;
    let twins = join_all((0..8).map(|_| store.append_with(keyed(r#"{"x":1,"y":2}"#)))).await;
    store.append(event("other", json!({}))).await.unwrap();
    store.close().await;

    let store = place.open().await;
    let again = store.append_with(keyed(r#"{"y":2, "x":1.0}"#)).await.unwrap();
    assert!(again.last_sequence_number == 2 && twins.into_iter().all(|twin| twin.unwrap() == again));
    assert_fails!(store.append_with(keyed(r#"{"x":1}"#)).await, IdempotencyMismatch, "\"k\"");
    assert_eq!(head(&store).await, 3);
}

async fn one_bad_append_in_a_group_fails_alone(place: &Place) {
    let store = place.open().await;
    store.register_catalog(&domain![Account].catalog().unwrap(), CatalogOptions::new()).await.unwrap();
    let with_id = || [NewEvent::new("a", json!({})).with_event_id(Uuid::max())];
    let group = [
        event("a", json!(1)),
        event("posted", json!({})),
        with_id(),
        with_id(),
        event("", json!(1)),
        event("a", json!(2)),
    ];
    let results = join_all(group.map(|events| store.append(events))).await;
    let results: Vec<_> = results
        .into_iter()
        .map(|result| result.map(|done| done.last_sequence_number).map_err(|error| error.kind()))
        .collect();
    let (invalid, duplicate) = (Err(ErrorKind::InvalidEvent), Err(ErrorKind::DuplicateEventId));
    assert_eq!(results, [Ok(1), invalid, Ok(2), duplicate, invalid, Ok(3)]);
}

async fn huge_commits_events_and_ids_are_stored_and_delivered(place: &Place) {
    let (store, sizes, big, id) =
        (place.open().await, Seen::default(), "x".repeat(5_000_000), "i".repeat(10_000));
    let seen = sizes.clone();
    let note = move |commit: Vec<EventRecord>| {
        seen.push((commit.len(), commit[0].payload.as_str().len()));
        async { Ok(()) }
    };
    let stream = store.stream_all(note).await.unwrap();
    let many = store.limits().get_commit_events().min(100_000);
    store.append((0..many).map(|n| NewEvent::new("many", json!(n)))).await.unwrap();
    store.append(event("big", json!(big))).await.unwrap();
    stream.caught_up().await.unwrap();
    assert_eq!(sizes.all(), [(many, 1), (1, 5_000_002)]);

    store.execute(post(&id, 7)).await.unwrap();
    let other = place.open().await;
    assert_eq!(other.load::<Account>(&id).await.unwrap().cents, 7);
    assert_eq!(other.load::<Account>(&id[1..]).await.unwrap().version(), 0);
}

async fn dropped_futures_leave_whole_commits_and_no_lock(place: &Place) {
    let (store, mut random, mut acknowledged) = (place.open().await, fastrand::Rng::with_seed(1), Vec::new());
    store.append_events((posted("a", 1_000_000), posted("b", 0))).await.unwrap();
    for round in 0..1000 {
        let key = round.to_string();
        let pair = Append::new([event("pair", json!(1)), event("pair", json!(2))].concat());
        let transfer = Transfer { from: "a".into(), to: "b".into(), cents: 1 };
        let mut work = match random.bool() {
            true => store
                .append_with(pair.idempotency_key(&key))
                .map(|done| done.unwrap().last_sequence_number)
                .boxed(),
            false => store
                .execute_with(transfer, CommandOptions::new().idempotency_key(&key))
                .map(|done| done.unwrap().last_sequence_number().unwrap())
                .boxed(),
        };
        for _ in 0..random.u8(1..6) {
            if let Some(last) = (&mut work).now_or_never() {
                acknowledged.push((last, key.clone()));
                break;
            }
            tokio::time::sleep(Duration::from_micros(random.u64(..2) * 500)).await;
        }
    }
    store.execute(Transfer { from: "a".into(), to: "b".into(), cents: 1 }).await.unwrap();
    let other = place.open().await;
    other.execute(Transfer { from: "b".into(), to: "a".into(), cents: 1 }).await.unwrap();
    let records = log(&other).await;
    assert!(records.len() / 2 > acknowledged.len() + 3, "no future was dropped in flight");
    assert!(records.chunks(2).all(
        |pair| pair[0].commit_end == pair[1].sequence_number && pair[0].event_type == pair[1].event_type
    ));
    for (last, key) in acknowledged {
        assert_eq!(records[last as usize - 2].idempotency_key, Some(key));
    }
    for id in ["a", "b"] {
        assert_eq!(*store.load::<Account>(id).await.unwrap(), *other.load::<Account>(id).await.unwrap());
    }
}

async fn what_is_beyond_a_limit_is_refused_and_what_is_at_it_is_stored(place: &Place) {
    let store = place.open().await;
    let nested = |depth: usize| raw("deep", &format!("{}{}", "[".repeat(depth), "]".repeat(depth)));
    let sized = |bytes: usize| {
        [NewEvent::new("big", Payload::from_json_unchecked(&format!("\"{}\"", "x".repeat(bytes - 2))))]
    };
    assert_fails!(store.append(nested(101)).await, LimitExceeded, "deep", "100");
    assert_fails!(store.append(nested(200_000)).await, LimitExceeded, "100");
    assert_fails!(store.append(sized(limits::MAX_PAYLOAD_BYTES + 1)).await, LimitExceeded, "big", "16777216");
    assert_fails!(
        store.append(std::iter::repeat(event("a", json!(1))).flatten()).await,
        LimitExceeded,
        "1000000 events"
    );
    assert_fails!(store.append(event(&"t".repeat(1025), json!(1))).await, LimitExceeded, "event type");
    let laden = NewEvent::new("a", json!(1))
        .with_metadata(Metadata::new().with("k", "x".repeat(limits::MAX_METADATA_BYTES)));
    assert_fails!(store.append([laden]).await, LimitExceeded, "metadata");
    assert_fails!(
        store.query(&having(nested(101)[0].payload.clone())).await,
        InvalidInput,
        "predicate",
        "100"
    );

    store.append([nested(100), sized(store.limits().get_payload_bytes())].concat()).await.unwrap();
    assert_eq!(found(&store, &having(nested(100)[0].payload.clone())).await, [1]);
}

#[tokio::test]
async fn a_commit_of_too_many_bytes_is_refused() {
    let big = NewEvent::new("big", json!("x".repeat(15 << 20)));
    assert_fails!(memory().await.append(vec![big; 18]).await, LimitExceeded, "268435456 bytes");
}

async fn closing_commits_what_is_waiting_and_then_refuses(place: &Place) {
    let store = place.open().await;
    let (appends, ()) =
        join(join_all((0..20).map(|n| store.append(event("a", json!(n))))), store.close()).await;
    assert!(appends.iter().all(Result::is_ok), "{appends:?}");
    assert_fails!(store.append(event("a", json!(1))).await, Closed);
    assert_fails!(store.load::<Account>("a").await, Closed);
    assert_fails!(store.stream_all(|_| async { Ok(()) }).await, Closed);
    store.close().await;
    assert_eq!(head(&place.open().await).await, 20);
}

async fn an_import_keeps_its_commits_and_is_all_or_nothing(place: &Place) {
    let store = place.open().await;
    let with_id = |id| NewEvent::new("a", json!(id)).with_event_id(Uuid::from_u128(id));
    store.import([vec![with_id(1), with_id(2)], vec![with_id(3)]]).await.unwrap();
    assert_fails!(store.import([vec![with_id(4)], vec![with_id(2)]]).await, DuplicateEventId);
    assert_eq!(log(&store).await.iter().map(|record| record.commit_end).collect::<Vec<_>>(), [2, 2, 3]);
}

async fn a_restore_reproduces_the_records_exactly(place: &Place) {
    let (source, store) = (memory().await, place.open().await);
    let keyed = || Append::new([raw("a", "{ \"n\" : 1.50 }"), raw("b", "2")].concat()).idempotency_key("k");
    let first = source.append_with(keyed()).await.unwrap();
    source.execute(post("a", 1)).await.unwrap();
    let records = log(&source).await;
    assert_fails!(store.restore(records[..1].to_vec()).await, InvalidInput, "not whole");
    assert_fails!(store.restore(records[2..].to_vec()).await, Conflict);
    store.restore(records[..2].to_vec()).await.unwrap();
    store.restore(records[2..].to_vec()).await.unwrap();
    assert_eq!(serde_json::to_string(&log(&store).await).unwrap(), serde_json::to_string(&records).unwrap());
    assert_eq!(store.append_with(keyed()).await.unwrap(), first);
}
