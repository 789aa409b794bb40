//! Queries and indexes by paths, and by combinations of values.

use crate::{spy::Spy, stores::*};

on_every_store![
    no_index_on_paths_changes_an_answer,
    a_name_with_a_dot_and_the_path_that_looks_like_it_are_two_indexes,
    an_event_with_very_many_combinations_is_found_and_gets_few_rows,
];

fn path(text: &str) -> FieldPath {
    text.parse().unwrap()
}

fn at<const N: usize>(values: [(&str, Value); N]) -> EventQuery {
    EventFilter::all().with_values_at(values.map(|(text, value)| (path(text), value))).unwrap().into()
}

fn random_value(random: &mut fastrand::Rng, depth: u32) -> Value {
    match random.u32(..if depth == 0 { 3 } else { 8 }) {
        0 => Value::Null,
        1 | 2 => random.u32(..2).into(),
        3 | 4 => (0..random.u32(1..3)).map(|_| random_value(random, depth - 1)).collect(),
        _ => random_object(random, depth - 1),
    }
}

fn random_object(random: &mut fastrand::Rng, depth: u32) -> Value {
    let names = [&["a"][..], &["b"], &["a", "b"]][random.usize(..3)];
    Value::Object(names.iter().map(|&name| (name.to_owned(), random_value(random, depth))).collect())
}

async fn no_index_on_paths_changes_an_answer(place: &Place) {
    let mut random = fastrand::Rng::with_seed(3);
    let events: Vec<_> = (0..300).map(|_| NewEvent::new("e", random_object(&mut random, 3))).collect();
    let plain = memory().await;
    plain.append(events.clone()).await.unwrap();
    let store = place.open().await;
    store.append(events[..150].to_vec()).await.unwrap();
    for index in [&["a.a"][..], &["a", "b"], &["a.a", "a.b"], &["a.b", "b.a.a"], &["b.b.a"]] {
        store.add_index_on(index.iter().copied().map(path)).await.unwrap();
    }
    store.append(events[150..].to_vec()).await.unwrap();
    let mut matches = 0;
    // Each payload is a predicate that matches at least itself.
    for event in events.iter().step_by(2) {
        let query = having(event.payload.clone());
        let expected = found(&plain, &query).await;
        matches += expected.len();
        assert_eq!(found(&store, &query).await, expected, "{query:?}");
    }
    assert!(matches > 300);
    assert_eq!(store.verify().await.unwrap().problems, []);
    assert_eq!(store.rebuild_index().await.unwrap(), Default::default());
}

async fn a_name_with_a_dot_and_the_path_that_looks_like_it_are_two_indexes(place: &Place) {
    let (store, spy) = Spy::store(place).await;
    let payloads = [
        json!({"a.b": 1}),
        json!({"a": {"b": 1}}),
        json!({"a": [{"b": 2}, {"b": [1]}]}),
        json!({"a": {"b": 2}}),
    ];
    store.append(payloads.map(|payload| NewEvent::new("e", payload))).await.unwrap();
    store.add_index("a.b").await.unwrap();
    store.add_index_on([path("a.b")]).await.unwrap();
    let indexes = store.indexes().await.unwrap();
    assert_eq!(indexes.iter().map(|index| index.paths[0].to_string()).collect::<Vec<_>>(), ["a.b", r"a\.b"]);

    let reads_before = spy.records_read();
    assert_eq!(found(&store, &at([("a.b", json!(1))])).await, [2, 3]);
    assert_eq!(found(&store, &at([(r"a\.b", json!(1))])).await, [1]);
    assert_eq!(spy.records_read() - reads_before, 3);
}

async fn an_event_with_very_many_combinations_is_found_and_gets_few_rows(place: &Place) {
    let store = place.open().await;
    let other = place.open().await;
    store.add_index_on([path("a"), path("b")]).await.unwrap();
    store.append(event("e", json!({"a": 5, "b": 6}))).await.unwrap();
    let query = at([("a", json!(5)), ("b", json!(6))]);
    assert_eq!(store.context_version(&query).await.unwrap(), Some(1));
    let many: Vec<u32> = (0..1000).collect();
    other.append(event("e", json!({"a": many, "b": many}))).await.unwrap();
    assert_fails!(store.append_if(event("x", json!(1)), &query, Some(1)).await, Conflict, "it is 2");
    assert_eq!(found(&store, &query).await, [1, 2]);
    assert_eq!(place.backend().await.index_rows(backend::IndexRow::START, 100).await.unwrap().len(), 4);
    assert_eq!(store.verify().await.unwrap().problems, []);
}

#[tokio::test]
async fn a_bad_path_is_refused() {
    for text in ["", "a..b", ".a", "a\\", "a\\b"] {
        assert_fails!(text.parse::<FieldPath>(), InvalidInput, "the path");
    }
    let odd = FieldPath::field("a.\\").then("é b");
    assert_eq!(path(&odd.to_string()), odd);
    assert!(serde_json::from_str::<FieldPath>("[]").is_err());
    let store = memory().await;
    assert_fails!(store.add_index_on([]).await, InvalidInput, "at least one path");
    assert_fails!(store.add_index_on([path("a.b"), path("a")]).await, InvalidInput, "overlap");
    assert_fails!(store.add_index_on([path("a").then("\0")]).await, InvalidInput, "NUL");
    assert_fails!(
        EventFilter::all().with_values_at([(path("a"), json!(1)), (path("a"), json!(2))]),
        InvalidInput,
        "overlap"
    );
    assert_fails!(
        EventFilter::all().with_values_at([(path("a.a.a.a.a.a.a.a.a.a.a"), json!(1))]),
        InvalidInput,
        "11 names"
    );
}
