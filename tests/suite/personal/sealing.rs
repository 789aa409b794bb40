//! Writing personal fields, and reading them back.

use std::collections::BTreeMap;

use super::*;

on_every_store![
    typed_and_raw_appends_are_sealed_and_read_back,
    a_registered_catalog_seals_raw_appends_or_refuses_them_without_the_key,
    a_repeat_compares_equal_before_and_after_an_erasure,
    a_query_or_a_condition_on_a_sealed_field_is_an_error,
    a_restore_seals_history_that_is_in_clear,
    commands_that_queue_behind_one_with_personal_data_lose_its_value_too,
];
on_sql_stores![a_value_that_is_damaged_or_moved_is_an_error];

async fn typed_and_raw_appends_are_sealed_and_read_back(place: &Place) {
    let store = open(place).await;
    let executed = store.execute(Join("a")).await.unwrap();
    assert_eq!(executed.events::<Joined>().unwrap(), [joined("a")]);
    // The store remembers the field, also under its former name.
    store
        .append(raw(
            "joined",
            &format!(r#"{{ "club" : "go", "full_name" : "{SECRET}\u0000" , "member":"b"}}"#),
        ))
        .await
        .unwrap();
    let locked = store
        .unit_of_work()
        .run_locked(PATIENCE, async |work| Ok::<_, BoxError>(work.execute(Join("c")).await?));
    locked.await.unwrap();

    let other = open(place).await;
    let records = log(&other).await;
    assert_eq!(records[0], executed.records()[0]);
    assert_eq!(
        records[1].payload.as_str(),
        format!(r#"{{ "club" : "go", "full_name" : "{SECRET}\u0000" , "member":"b"}}"#)
    );
    assert_eq!(other.find_records(&[records[2].event_id]).await.unwrap(), records[2..]);
    assert_eq!(name_in(&other, "c").await, Some(name_of("c")));
    assert!(sealed_log(&other).await[0].payload.as_str().starts_with(r#"{"member":"a","name":{"$sealed":""#));
    assert_fails!(Joined::from_record(&sealed_log(&other).await[0]), Decode, "still sealed");
    assert!(
        other.verify().await.unwrap().is_clean() && other.audit(&domain![Member]).await.unwrap().is_clean()
    );
    assert_nothing_in_clear(place).await;
}

async fn a_registered_catalog_seals_raw_appends_or_refuses_them_without_the_key(place: &Place) {
    let keyless = place.open().await;
    register_catalog(&keyless).await;
    assert_fails!(keyless.append(raw_joined("a")).await, MissingKey, "FACTSTR_MASTER_KEY");
    assert_fails!(keyless.validate_events(&raw_joined("a")).await.unwrap().remove(0), MissingKey);
    keyless.append_events(Paid { member: "a".into(), has_name: false }).await.unwrap();

    let store = open(place).await;
    let with_name = |name: Value| event("joined", json!({"member": "a", "name": name, "club": "go"}));
    assert_fails!(store.append(with_name(json!(""))).await, InvalidEvent, "/name", "minLength");
    assert_fails!(store.append(with_name(json!(7))).await, InvalidEvent, "/name");
    assert_fails!(
        store.append_events(Joined { name: "".into(), ..joined("a") }).await,
        InvalidEvent,
        "minLength"
    );
    assert_fails!(
        store.append_events(Introduced { guest: None, ..introduced("a", "b") }).await,
        InvalidEvent,
        "no subject"
    );
    store.import([raw_joined("a").into(), raw_joined("b").into()]).await.unwrap();
    store.append(with_name(json!({"$erased": true}))).await.unwrap();
    assert_eq!(name_in(&store, "b").await, Some(name_of("b")));

    assert_fails!(keyless.import([raw_joined("c").into()]).await, MissingKey);
    let found = keyless.verify().await.unwrap();
    assert!(found.is_clean() && found.warnings[0].contains("master key"), "{found}");
    assert_nothing_in_clear(place).await;
}

async fn a_repeat_compares_equal_before_and_after_an_erasure(place: &Place) {
    let store = open(place).await;
    register_catalog(&store).await;
    let append = |events: [NewEvent; 1]| store.append_with(Append::new(events).idempotency_key("k"));
    let first = append(raw_joined("a")).await.unwrap();
    assert_eq!(append(raw_joined("a")).await.unwrap(), first);
    let renamed = event("joined", json!({"member": "a", "name": "other", "club": "chess"}));
    assert_fails!(append(renamed).await, IdempotencyMismatch);
    let execute = || store.execute_with(Join("a"), CommandOptions::new().idempotency_key("c"));
    assert_eq!(execute().await.unwrap().records(), execute().await.unwrap().records());

    erase(&store, "a").await;
    assert_eq!(append(raw_joined("a")).await.unwrap(), first);
    assert_fails!(append(raw_joined("b")).await, IdempotencyMismatch);
    assert!(execute().await.unwrap().events::<Joined>().unwrap()[0].name.is_erased());
}

async fn a_query_or_a_condition_on_a_sealed_field_is_an_error(place: &Place) {
    let store = open(place).await;
    let by_name = having(json!({"name": name_of("a")}));
    store.append_if(joined("a").into_new_events().unwrap(), &by_name, None).await.unwrap();
    assert_fails!(store.query(&by_name).await, InvalidInput, "\"name\" of \"joined\" is personal");
    assert_fails!(store.append_if(event("other", json!({})), &by_name, None).await, InvalidInput, "personal");
    let of_other_type =
        EventFilter::for_event_types(["other"]).with_payload_predicates([json!({"name": "x"})]);
    assert!(found(&store, &of_other_type.into()).await.is_empty());
}

async fn a_restore_seals_history_that_is_in_clear(place: &Place) {
    let old = with_keys(&[1]).open("memory:").await.unwrap();
    old.import([raw_joined("a").into(), raw_joined("b").into()]).await.unwrap();
    register_catalog(&old).await;
    old.append_events(joined("c")).await.unwrap();
    assert_eq!(
        old.verify().await.unwrap().problems.iter().map(|problem| problem.kind).collect::<Vec<_>>(),
        [ProblemKind::Personal; 2]
    );
    assert_fails!(old.personal_data().erase("member", "a").await, Incompatible, "event 1", "in clear");

    let new = open(place).await;
    register_catalog(&new).await;
    let keys = old.personal_data().back_up_keys(None).await.unwrap().unwrap();
    assert!(old.personal_data().back_up_keys(Some(&keys)).await.unwrap().is_none());
    new.personal_data().restore_keys(keys.clone()).await.unwrap();
    new.restore(sealed_log(&old).await).await.unwrap();
    assert_eq!(
        [name_in(&new, "a").await, name_in(&new, "b").await, name_in(&new, "c").await],
        [None, Some(name_of("b")), Some(name_of("c"))]
    );
    assert!(erase(&new, "a").await.is_repeat && new.verify().await.unwrap().is_clean());
    assert_nothing_in_clear(place).await;

    erase(&new, "c").await;
    new.personal_data().restore_keys(keys).await.unwrap();
    assert_eq!(name_in(&open(place).await, "c").await, None);
}

async fn commands_that_queue_behind_one_with_personal_data_lose_its_value_too(place: &Place) {
    let store = open(place).await;
    store.execute(Pay("a")).await.unwrap();
    let (first, second, third) =
        tokio::join!(store.execute(Join("a")), store.execute(Pay("a")), store.execute(Pay("a")));
    let results = [first.unwrap(), second.unwrap(), third.unwrap()];
    assert!(results[2].events::<Paid>().unwrap()[0].has_name);
    erase(&open(place).await, "a").await;
    for executed in results {
        assert_eq!(executed.state::<Member>("a").await.unwrap().name, None);
    }
    assert_eq!((name_in(&store, "a").await, store.load::<Member>("a").await.unwrap().payments), (None, 3));
}

async fn a_value_that_is_damaged_or_moved_is_an_error(place: &Place) {
    let store = open(place).await;
    store.append_events((joined("a"), joined("b"), introduced("c", "c"), joined("d"))).await.unwrap();
    let mut payloads: Vec<Value> =
        sealed_log(&store).await.iter().map(|record| record.payload.to_value().unwrap()).collect();
    payloads[1]["name"] = payloads[0]["name"].clone();
    payloads[2]["guest_says"] = payloads[2]["host_says"].clone();
    payloads[3]["name"]["$sealed"] = payloads[3]["name"]["$sealed"].as_str().unwrap()[4..].into();
    for (payload, number) in payloads.iter().zip(1..) {
        place
            .tamper(&format!("UPDATE @events SET payload = '{payload}' WHERE sequence_number = {number}"))
            .await;
    }
    assert_eq!(name_in(&store, "a").await, Some(name_of("a")));
    for (member, place) in
        [("b", "\"name\" of event 2"), ("c", "\"guest_says\" of event 3"), ("d", "of event 4")]
    {
        assert_fails!(store.load::<Member>(member).await, Corrupt, place);
    }
    let problems = store.verify().await.unwrap().problems;
    assert_eq!(
        problems.iter().map(|problem| problem.sequence_number.unwrap()).collect::<Vec<_>>(),
        [2, 3, 4]
    );

    place.tamper("DELETE FROM @entries WHERE space = 'key' AND key NOT LIKE '%master'").await;
    assert_fails!(open(place).await.load::<Member>("a").await, Corrupt, "has lost its key");
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
struct Measures {
    big: u128,
    by_year: BTreeMap<u16, f64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
#[serde(tag = "type", rename_all_fields = "camelCase")]
enum Study {
    Measured {
        #[id]
        person_id: u64,
        #[personal(person_id)]
        all_measures: Personal<Measures>,
    },
    Noted {
        #[id]
        person_id: u64,
        #[personal(person_id)]
        note: Personal<Option<String>>,
    },
}

#[tokio::test]
async fn any_value_is_read_back_exactly_and_a_number_names_its_subject() {
    let store = with_keys(&[1]).open("memory:").await.unwrap();
    let measures = Measures { big: u128::MAX, by_year: [(2026, 0.1 + 0.2)].into() };
    let events = [
        Study::Measured { person_id: 700, all_measures: measures.into() },
        Study::Noted { person_id: 700, note: None.into() },
        Study::Noted { person_id: 700, note: Some(SECRET.to_owned()).into() },
    ];
    store.append_events(events.clone()).await.unwrap();
    let read = async || {
        log(&store).await[..3].iter().map(|record| Study::from_record(record).unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(read().await, events);
    assert!(store.personal_data().erase("person_id", "700").await.unwrap().had_key);
    assert!(store.personal_data().erase("person_id", &700).await.unwrap().is_repeat);

    // Nothing is sealed for a null, and the enum's own tagged form reads a `Personal` too.
    let erased = Study::Noted { person_id: 700, note: Personal::erased() };
    assert_eq!(read().await[1..], [events[1].clone(), erased.clone()]);
    for event in [&events[2], &erased] {
        assert_eq!(&serde_json::from_str::<Study>(&serde_json::to_string(event).unwrap()).unwrap(), event);
    }
    store.append_events(erased).await.unwrap();
}

#[tokio::test]
async fn a_personal_value_that_would_not_be_sealed_is_refused() {
    #[derive(Serialize, Deserialize, JsonSchema)]
    struct Address {
        street: Personal<String>,
    }

    #[derive(Serialize, Deserialize, JsonSchema, Event)]
    struct Moved {
        address: Address,
    }

    let store = with_keys(&[1]).open("memory:").await.unwrap();
    assert_fails!(
        store.append_events(Moved { address: Address { street: SECRET.into() } }).await,
        Definition,
        "`Moved`"
    );
    assert_fails!(domain![Moved].catalog(), Definition, "inside another value");

    store.append_events(joined("a")).await.unwrap();
    let copied = NewEvent::new("joined", sealed_log(&store).await.remove(0).payload);
    assert_fails!(store.append([copied]).await, InvalidEvent, "sealed already");
    let for_club = schema::EventSchema::new("joined", 1, json!({})).with_personal("name", "club");
    store
        .register_catalog(&schema::Catalog::new([for_club], []).unwrap(), CatalogOptions::new())
        .await
        .unwrap();
    assert_fails!(store.append(raw_joined("b")).await, Definition, "two subjects");
}

#[test]
fn a_catalog_lists_personal_fields_beside_their_plain_schemas() {
    let catalog: Value = serde_json::from_str(&domain![Joined].catalog().unwrap().to_json()).unwrap();
    let entry = &catalog["events"][0];
    assert_eq!(entry["personal"], json!([{"field": "name", "subject": "member"}]));
    assert_eq!(entry["schema"]["properties"]["name"], json!({"type": "string", "minLength": 1}));
    assert!(!format!("{:?}", joined("a")).contains(SECRET));
}
