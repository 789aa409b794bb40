use crate::stores::*;

on_every_store![
    a_state_loads_now_or_as_of_a_sequence_number_or_a_time,
    many_states_load_as_of_one_sequence_number,
    a_watch_yields_the_current_state_and_then_each_commit,
];
on_sql_stores![a_log_restored_under_a_live_cache_is_noticed];

async fn a_state_loads_now_or_as_of_a_sequence_number_or_a_time(place: &Place) {
    let store = place.open().await;
    let at = |account, cents, seconds| {
        posted(account, cents).into_new_event().unwrap().with_occurred_at(time(seconds))
    };
    store.append([at("a", 1, 10), at("b", 5, 10), at("a", 2, 30), at("a", 4, 20)]).await.unwrap();
    let now = store.load::<Account>("a").await.unwrap();
    assert_eq!((now.cents, now.version(), now.context_version()), (7, 3, Some(4)));
    for (moment, cents) in [
        (AsOf::SequenceNumber(0), 0),
        (AsOf::SequenceNumber(3), 3),
        (AsOf::SequenceNumber(99), 7),
        (time(10).into(), 1),
        (time(25).into(), 1),
        (time(30).into(), 7),
    ] {
        assert_eq!(store.load_as_of::<Account>("a", moment).await.unwrap().cents, cents, "{moment:?}");
    }
    let history = store.history::<Account>("a").await.unwrap();
    assert_eq!(history.iter().map(|entry| entry.record.sequence_number).collect::<Vec<_>>(), [1, 3, 4]);
    assert_eq!(history[1].event, AccountEvent::Posted(posted("a", 2)));
}

async fn many_states_load_as_of_one_sequence_number(place: &Place) {
    let (reader, writer, ids) =
        (place.open().await, place.open().await, (0..300).map(|n| n.to_string()).collect::<Vec<_>>());
    writer.append_events(vec![posted("0", 1); 1500]).await.unwrap();
    let moving = tokio::spawn(async move {
        for _ in 0..100 {
            writer.execute(Transfer { from: "0".into(), to: "299".into(), cents: 1 }).await.unwrap();
        }
    });
    loop {
        let accounts = reader.load_many::<Account>(&ids).await.unwrap();
        assert_eq!(accounts.iter().map(|account| account.cents).sum::<i64>(), 1500);
        if accounts[299].cents == 100 {
            break moving.await.unwrap();
        }
    }
}

async fn a_watch_yields_the_current_state_and_then_each_commit(place: &Place) {
    let (store, other) = (place.open().await, place.open().await);
    other.append_events(posted("a", 1)).await.unwrap();
    let mut watch = store.watch::<Account>("a").await.unwrap();
    other.append_events(vec![posted("a", 1); 3000]).await.unwrap();
    other.append_events(posted("b", 1)).await.unwrap();
    other.append_events(posted("a", 1)).await.unwrap();
    for cents in [1, 3001, 3002] {
        assert_eq!(watch.next().await.unwrap().unwrap().cents, cents);
    }
    let (live, _) = tokio::join!(watch.next(), other.execute(post("a", 1)));
    assert_eq!(live.unwrap().unwrap().version(), 3003);
    store.close().await;
    assert!(watch.next().await.is_none());
}

async fn a_log_restored_under_a_live_cache_is_noticed(place: &Place) {
    let (store, loader, raw_user) = (place.open().await, place.open().await, place.open().await);
    store.execute(post("a", 1)).await.unwrap();
    store.execute(post("a", 100)).await.unwrap();
    loader.load::<Account>("a").await.unwrap();
    let seen = raw_user.context_version(&EventQuery::all()).await.unwrap();
    roll_back(place, 1).await;
    // The account gets the same context version as before, from another event.
    place.open().await.execute(post("a", 2)).await.unwrap();

    assert_eq!(loader.load::<Account>("a").await.unwrap().cents, 3);
    assert!(matches!(store.execute(post("a", -50)).await, Err(CommandError::Rejected(Insufficient(3)))));
    assert_fails!(
        raw_user.append_if(event("a", json!(1)), &EventQuery::all(), seen).await,
        Diverged,
        "backup"
    );
}
