use crate::stores::*;

on_every_store![
    absent_lists_allow_anything_and_empty_lists_nothing,
    a_predicate_matches_as_a_subset,
    numbers_compare_by_exact_value,
    ranges_order_and_limit_shape_the_rows_but_not_the_version,
    a_stream_ends_at_the_head_it_started_from,
];

async fn absent_lists_allow_anything_and_empty_lists_nothing(place: &Place) {
    let store = place.open().await;
    store
        .append(
            [event("a", json!({"n": 1})), event("b", json!({"n": 1})), event("b", json!({"n": 2}))].concat(),
        )
        .await
        .unwrap();
    for (text, expected) in [
        (r#"{}"#, &[1, 2, 3][..]),
        (r#"{"filters": []}"#, &[1, 2, 3]),
        (
            r#"{"filters": [{"event_types": null, "payload_predicates": null}], "min_sequence_number": null}"#,
            &[1, 2, 3],
        ),
        (r#"{"filters": [{"event_types": []}]}"#, &[]),
        (r#"{"filters": [{"payload_predicates": []}]}"#, &[]),
        (r#"{"filters": [{"event_types": ["b"], "payload_predicates": [{"n": 1}]}]}"#, &[2]),
        (r#"{"filters": [{"event_types": ["a"]}, {"payload_predicates": [{"n": 2}, {"n": 3}]}]}"#, &[1, 3]),
    ] {
        assert_eq!(found(&store, &text.parse().unwrap()).await, expected, "{text}");
    }
}

async fn a_predicate_matches_as_a_subset(place: &Place) {
    let store = place.open().await;
    store
        .append(event("a", json!({"by": {"id": 1, "x": 2}, "tags": ["p", {"q": 1, "r": 2}], "none": null})))
        .await
        .unwrap();
    for (predicate, matches) in [
        (json!({"by": {"id": 1}}), true),
        (json!({"tags": [{"q": 1}, "p", "p"]}), true),
        (json!({"tags": [], "by": {}, "none": null}), true),
        (json!({"tags": "p"}), false),
        (json!({"by.id": 1}), false),
        (json!({"absent": null}), false),
        (json!({"by": {"id": "1"}}), false),
    ] {
        assert_eq!(!found(&store, &having(&predicate)).await.is_empty(), matches, "{predicate}");
    }
}

async fn numbers_compare_by_exact_value(place: &Place) {
    let store = place.open().await;
    let spellings = [
        ["1", "1.0"],
        ["9007199254740992", "9.007199254740992e15"],
        ["9007199254740993", "9007199254740993.0"],
        ["0", "-0.0"],
    ];
    let more = [
        ["340282366920938463463374607431768211455", "340282366920938463463374607431768211455.0"],
        ["3.402823669209385e38", "3402823669209385e23"],
    ];
    let holding = |number: &str| format!(r#"{{"n": {number}}}"#).parse::<Payload>().unwrap();
    store
        .append(spellings.iter().chain(&more).map(|[stored, _]| NewEvent::new("a", holding(stored))))
        .await
        .unwrap();
    for _ in ["scanned", "indexed"] {
        for ([_, asked], number) in spellings.iter().chain(&more).zip(1..) {
            assert_eq!(found(&store, &having(holding(asked))).await, [number], "{asked}");
        }
        store.add_index("n").await.unwrap();
    }
}

async fn ranges_order_and_limit_shape_the_rows_but_not_the_version(place: &Place) {
    let store = place.open().await;
    store
        .append(
            (1..=8)
                .map(|n| NewEvent::new(["even", "odd"][n as usize % 2], json!({})).with_occurred_at(time(n))),
        )
        .await
        .unwrap();
    let odd = || EventQuery::for_event_types(["odd"]);
    for (query, rows) in [
        (odd().with_min_sequence_number(3), &[5, 7][..]),
        (odd().with_min_sequence_number(7), &[]),
        (odd().with_min_sequence_number(u64::MAX), &[]),
        (odd().with_max_sequence_number(3), &[1, 3]),
        (odd().with_since(time(3)).with_until(time(7)), &[3, 5]),
        (odd().with_backwards(true).with_limit(3), &[7, 5, 3]),
        (odd().with_limit(1), &[1]),
        (odd().with_limit(0), &[]),
    ] {
        let result = store.query(&query).await.unwrap();
        assert_eq!(numbers(&result.event_records), rows, "{query:?}");
        assert_eq!(
            (result.last_returned_sequence_number, result.current_context_version),
            (rows.last().copied(), Some(7)),
            "{query:?}"
        );
    }
}

async fn a_stream_ends_at_the_head_it_started_from(place: &Place) {
    let store = place.open().await;
    store.append((0..2500).map(|n| NewEvent::new("a", json!(n)))).await.unwrap();
    let (mut stream, mut count) = (store.read(&EventQuery::all()), 0);
    while let Some(record) = stream.next().await {
        count += 1;
        assert_eq!(record.unwrap().sequence_number, count);
        if count % 1000 == 1 {
            store.append(event("a", json!("late"))).await.unwrap();
        }
    }
    assert_eq!(count, 2500);
}

#[test]
fn a_malformed_query_names_the_place() {
    assert_fails!(
        r#"{"filters": [{"event_type": ["a"]}]}"#.parse::<EventQuery>(),
        InvalidInput,
        "filters[0]",
        "event_type"
    );
    assert_fails!(
        r#"{"min_sequence_number": -1}"#.parse::<EventQuery>(),
        InvalidInput,
        "min_sequence_number"
    );
    assert_fails!("[]".parse::<EventQuery>(), InvalidInput, "object");
}

#[tokio::test]
async fn on_sqlite_a_damaged_event_of_another_type_before_the_last_match_is_not_read() {
    let place = Place::new(rig::place::Kind::Sqlite).await;
    let store = place.open().await;
    store.append([event("a", json!(1)), event("b", json!(2))].concat()).await.unwrap();
    place.tamper("UPDATE @events SET metadata = '{' WHERE sequence_number = 1").await;
    let query = EventQuery::for_event_types(["a", "b"]);
    assert_eq!(store.context_version(&query).await.unwrap(), Some(2));
    assert_fails!(store.query(&query).await, Corrupt, "event 1");
}
