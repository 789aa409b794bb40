//! Giving the keys of a format 1 index their tags, on any backend, while the store is in use.

use futures_util::future::join_all;

use crate::stores::*;

on_every_store![an_upgrade_that_is_interrupted_or_raced_never_changes_an_answer];

const EVENTS: u64 = 13_000;

async fn missing_through(place: &Place) -> Option<u64> {
    let settings = place.backend().await.read(&[]).await.unwrap().settings;
    serde_json::from_str::<Value>(&settings).unwrap()["type_tags"]["missing_through"].as_u64()
}

async fn open_as_it_is(place: &Place) -> Store {
    place.open_with(Store::builder().create(false).cache_capacity(0)).await
}

async fn an_upgrade_that_is_interrupted_or_raced_never_changes_an_answer(place: &Place) {
    // With these settings a store writes the index as format 1 did.
    let backend = place.backend().await;
    eventually("the settings were written", async || {
        let mut transaction = backend.begin().await.unwrap();
        transaction.set_settings(r#"{"fields":{"account":true},"catalog":null}"#).await.unwrap();
        transaction.commit().await.is_ok()
    })
    .await;
    let reader = open_as_it_is(place).await;
    let history = (0..EVENTS).map(|number| posted(&(number % 1300).to_string(), 1));
    reader.append_events(history.collect::<Vec<_>>()).await.unwrap();
    assert_eq!(missing_through(place).await, None);

    // Opening does the first chunk, and closing stops the rest.
    let interrupted = place.open().await;
    eventually("it began", async || missing_through(place).await.is_some()).await;
    interrupted.close().await;
    assert!(missing_through(place).await > Some(0));
    let check = async |postings: u64| {
        assert_eq!(reader.load::<Account>("7").await.unwrap().postings, postings);
        assert_eq!(found(&reader, &having(json!({"account": "7"}))).await.len() as u64, postings);
        reader.execute(post("7", 1)).await.unwrap();
    };
    check(10).await;

    let upgrading =
        join_all((0..2).map(|_| async { place.open().await.add_index("account").await.unwrap() }));
    let using = async {
        for postings in 11..20 {
            check(postings).await;
        }
    };
    let (_, (), meanwhile) = tokio::join!(upgrading, using, reader.verify());
    assert_eq!(meanwhile.unwrap().problems, []);
    assert_eq!(missing_through(place).await, Some(0));
    check(20).await;
    assert_eq!(reader.verify().await.unwrap().problems, []);
}
