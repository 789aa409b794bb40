use crate::stores::*;

on_every_store![
    a_hook_enriches_or_refuses_on_every_write_path,
    a_hooks_read_can_be_made_a_condition,
    committed_events_are_observed_in_order,
];

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("frozen")]
struct Frozen;

async fn a_hook_enriches_or_refuses_on_every_write_path(place: &Place) {
    let hook = |mut draft: Draft| async move {
        if draft.load::<Account>("freeze").await?.version() > 0 {
            return Err(Frozen.into());
        }
        draft.events_mut().iter_mut().for_each(|event| event.metadata.insert("by", "hook"));
        Ok(draft)
    };
    let store = place.open_with(Store::builder().before_append(hook)).await;
    let mut work = store.unit_of_work();
    work.execute(post("u", 1)).await.unwrap();
    work.commit().await.unwrap();
    store.append(event("raw", json!(1))).await.unwrap();
    store.import([event("imported", json!(1)).to_vec()]).await.unwrap();
    store.execute(post("freeze", 1)).await.unwrap();
    assert_eq!(
        log(&store).await.iter().filter(|record| record.metadata.get_str("by") == Some("hook")).count(),
        4
    );

    assert_eq!(store.append(event("raw", json!(1))).await.unwrap_err().downcast_ref(), Some(&Frozen));
    assert!(
        matches!(store.execute(post("a", 1)).await, Err(CommandError::Invalid(error)) if error.kind() == ErrorKind::Refused)
    );
    assert_eq!(head(&store).await, 4);
}

#[tokio::test]
async fn a_hooks_edit_is_validated_and_its_panic_is_contained() {
    let hook = |mut draft: Draft| async move {
        assert!(draft.events()[0].event_type != "boom");
        draft.events_mut()[0].payload = json!({"account": "a"}).into();
        Ok(draft)
    };
    let store = Store::builder()
        .before_append(hook)
        .after_commit(|_| panic!("observer"))
        .open("memory:")
        .await
        .unwrap();
    assert_fails!(store.append_events(posted("a", 1)).await, InvalidEvent, "required");
    assert_fails!(store.append(event("boom", json!(1))).await, Panicked);
    assert_eq!(store.append(event("fine", json!(1))).await.unwrap().last_sequence_number, 1);
}

#[tokio::test]
async fn a_repeat_gets_the_first_result_although_a_hook_would_now_refuse_it() {
    let only_once = |draft: Draft| async move {
        if draft.query(&EventQuery::all()).await?.event_records.is_empty() {
            Ok(draft)
        } else {
            Err(Frozen.into())
        }
    };
    let store = Store::builder().before_append(only_once).open("memory:").await.unwrap();
    let keyed = |key: &str, n: u8| store.append_with(Append::new(event("a", json!(n))).idempotency_key(key));
    assert_eq!(keyed("k", 1).await.unwrap(), keyed("k", 1).await.unwrap());
    assert_fails!(keyed("k", 2).await, IdempotencyMismatch);
    assert_fails!(keyed("other", 1).await, Refused);
}

async fn a_hooks_read_can_be_made_a_condition(place: &Place) {
    let other = place.open().await;
    let hook = move |mut draft: Draft| {
        let other = other.clone();
        async move {
            let freezes = EventQuery::for_event_types(["frozen"]);
            let seen = draft.query(&freezes).await?.current_context_version;
            other.append(event("frozen", json!({}))).await?;
            draft.add_condition(&freezes, seen)?;
            Ok(draft)
        }
    };
    assert_fails!(
        place.open_with(Store::builder().before_append(hook)).await.append(event("a", json!(1))).await,
        Conflict
    );
}

async fn committed_events_are_observed_in_order(place: &Place) {
    let commits = Seen::default();
    let seen = commits.clone();
    let store =
        place.open_with(Store::builder().after_commit(move |records| seen.push(numbers(records)))).await;
    let pair = || Append::new([event("a", json!(1)), event("a", json!(2))].concat());
    let appends = [
        pair().idempotency_key("k"),
        pair().idempotency_key("k"),
        pair().condition(&EventQuery::all(), None),
        pair(),
    ];
    futures_util::future::join_all(appends.map(|append| store.append_with(append))).await;
    assert_eq!(commits.all(), [[1, 2], [3, 4]]);
}

#[tokio::test]
async fn a_hooks_condition_sees_the_earlier_commits_of_an_import() {
    let unique = |mut draft: Draft| async move {
        draft.add_condition(&having(draft.events()[0].payload.clone()), None)?;
        Ok(draft)
    };
    let store = Store::builder().before_append(unique).open("memory:").await.unwrap();
    let claim = |name: &str| event("claimed", json!({"name": name})).to_vec();
    assert_fails!(store.import([claim("ada"), claim("ada")]).await, InvalidInput, "earlier commit");
    store.import([claim("ada"), claim("bob")]).await.unwrap();
}
