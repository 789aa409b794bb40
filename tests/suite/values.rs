use std::collections::BTreeMap;

use crate::stores::*;

on_every_store![
    awkward_values_read_back_exactly,
    payload_text_is_kept_byte_for_byte,
    metadata_is_as_exact_as_a_payload,
    nan_and_infinity_are_refused_with_their_field,
    json_that_readers_would_disagree_on_is_refused,
    quotes_and_sql_in_names_are_plain_data,
    a_payload_that_does_not_decode_is_an_error_with_its_place,
];

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
struct Awkward {
    #[id]
    text: String,
    by_text: BTreeMap<String, u64>,
    by_number: BTreeMap<i64, u8>,
    huge: u128,
    tiny: i128,
    floats: Vec<f64>,
    single: f32,
    double: f64,
    maybe: Option<f64>,
}

async fn awkward_values_read_back_exactly(place: &Place) {
    let mut random = fastrand::Rng::with_seed(7);
    let random_floats = std::iter::repeat_with(|| f64::from_bits(random.u64(..)))
        .filter(|float| float.is_finite())
        .take(2000);
    let written = Awkward {
        text: "nul\0 🎉".into(),
        by_text: [("k\0".into(), u64::MAX), ("odd".into(), (1 << 53) + 1)].into(),
        by_number: [(i64::MIN, 1), (7, 2)].into(),
        huge: u128::MAX,
        tiny: i128::MIN,
        double: f64::MIN_POSITIVE,
        floats: [2.5e16, -0.0, f64::MAX, f64::MIN_POSITIVE, 5e-324]
            .into_iter()
            .chain(random_floats)
            .collect(),
        single: f32::MAX,
        maybe: None,
    };
    let store = place.open().await;
    store.add_index("text").await.unwrap();
    store.append_events(written.clone()).await.unwrap();
    let records = place
        .open()
        .await
        .query(&having(json!({"text": "nul\0 🎉", "by_text": {"k\0": u64::MAX}})))
        .await
        .unwrap()
        .event_records;
    let read = Awkward::from_record(&records[0]).unwrap();
    assert_eq!(read, written);
    assert!(
        read.floats.iter().zip(&written.floats).all(|(read, written)| read.to_bits() == written.to_bits())
    );
}

async fn payload_text_is_kept_byte_for_byte(place: &Place) {
    let texts = ["{ \"b\":1.10,\n\"a\": 1E+2 }", "0.1000000000000000000000000001", "\"\\u00e9\\/\"", "null"];
    let store = place.open().await;
    store.append(texts.map(|text| raw("a", text)).concat()).await.unwrap();
    assert_eq!(log(&store).await.iter().map(|record| record.payload.as_str()).collect::<Vec<_>>(), texts);
}

async fn metadata_is_as_exact_as_a_payload(place: &Place) {
    let exact = r#"{"big":340282366920938463463374607431768211455,"text":["a \" b\\"," "]}"#;
    let metadata = exact.replace(',', " ,\n ").parse::<Metadata>().unwrap();
    place.open().await.append([NewEvent::new("a", json!(1)).with_metadata(metadata)]).await.unwrap();
    let read = log(&place.open().await).await.remove(0).metadata;
    assert_eq!(read.to_string(), exact);
}

async fn nan_and_infinity_are_refused_with_their_field(place: &Place) {
    let store = place.open().await;
    assert_fails!(
        store.append_events(Awkward { maybe: Some(f64::NAN), ..Awkward::default() }).await,
        InvalidEvent,
        "Awkward",
        "`maybe`",
        "NaN"
    );
    assert_fails!(
        store.append_events(Awkward { floats: vec![1.0, f64::INFINITY], ..Awkward::default() }).await,
        InvalidEvent,
        "`floats[1]`"
    );
    assert_fails!(
        store.append_events(Awkward { single: f32::NEG_INFINITY, ..Awkward::default() }).await,
        InvalidEvent,
        "`single`"
    );
    for value in [f64::NAN, f64::INFINITY] {
        let plain = Awkward { double: value, ..Awkward::default() };
        assert_fails!(store.append_events(plain).await, InvalidEvent, "`double`");
        let optional = Awkward { maybe: Some(value), ..Awkward::default() };
        assert_fails!(store.append_events(optional).await, InvalidEvent, "`maybe`");
    }
    assert_eq!(head(&store).await, 0);
}

async fn json_that_readers_would_disagree_on_is_refused(place: &Place) {
    let store = place.open().await;
    assert_fails!(
        store.append(raw("a", r#"[{"id": 1, "\u0069d": 2}]"#)).await,
        InvalidEvent,
        "\"id\" appears twice"
    );
    assert_fails!(store.append(raw("a", r#""\ud800""#)).await, InvalidEvent, "column");
    assert_fails!(
        store.append(event("a", json!([{"$serde_json::private::RawValue": "5"}]))).await,
        InvalidEvent,
        "reserves"
    );
    assert_fails!(store.append(raw("a", "1e999")).await, InvalidEvent, "out of range");
    assert_fails!(store.append([NewEvent::new("a", Payload::from_json_unchecked("{"))]).await, InvalidEvent);
    assert_fails!(store.append(event("nul\0", json!(1))).await, InvalidEvent, "NUL");
}

async fn quotes_and_sql_in_names_are_plain_data(place: &Place) {
    let store = place.open().await;
    let names = ["'; DROP TABLE factstr_events; --", "a\"b", "%", "_", "a.b", "$1", "{}", "back\\slash"];
    for name in names {
        store.add_index(name).await.unwrap();
        store.append_with(Append::new(event(name, json!({name: name}))).idempotency_key(name)).await.unwrap();
        store.execute(post(name, 1)).await.unwrap();
    }
    for (name, number) in names.into_iter().zip((1..).step_by(2)) {
        let query = EventQuery::from(
            EventFilter::for_event_types([name]).with_payload_predicates([json!({name: name})]),
        );
        assert_eq!(found(&store, &query).await, [number]);
        assert_eq!(
            place.open().await.load::<Account>(name).await.unwrap().context_version(),
            Some(number + 1)
        );
        store.stream_to_durable(name, &query, |_| async { Ok(()) }).await.unwrap().stop().await.unwrap();
    }
    let mut sorted = names.map(String::from);
    sorted.sort();
    assert_eq!(
        store.subscribers().await.unwrap().into_iter().map(|subscriber| subscriber.name).collect::<Vec<_>>(),
        sorted
    );
}

async fn a_payload_that_does_not_decode_is_an_error_with_its_place(place: &Place) {
    let store = place.open().await;
    store.execute(post("a", 1)).await.unwrap();
    store.append(event("posted", json!({"account": "a", "cents": "many", "saw": 0}))).await.unwrap();
    assert_fails!(store.load::<Account>("a").await, Decode, "event 2", "\"posted\"", "`cents`");
    assert_fails!(store.history::<Account>("a").await, Decode, "event 2");
    assert!(
        matches!(store.execute(post("a", 1)).await, Err(CommandError::Store(error)) if error.kind() == ErrorKind::Decode)
    );
    store.execute(post("b", 1)).await.unwrap();
}
