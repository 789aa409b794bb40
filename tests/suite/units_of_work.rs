use crate::stores::*;

on_every_store![
    each_command_sees_the_ones_before_and_all_commit_together,
    a_change_to_any_state_that_was_read_commits_nothing,
    a_rejection_rests_on_current_states,
    a_repeated_unit_gives_the_first_result,
];

async fn each_command_sees_the_ones_before_and_all_commit_together(place: &Place) {
    let store = place.open().await;
    let mut work = store.unit_of_work();
    work.execute(post("a", 5)).await.unwrap();
    work.execute(Transfer { from: "a".into(), to: "b".into(), cents: 3 }).await.unwrap();
    assert!(matches!(work.execute(post("b", -4)).await, Err(CommandError::Rejected(Insufficient(3)))));
    assert!(matches!(work.execute(post("b", 2_000_000)).await, Err(CommandError::Invalid(_))));
    assert_eq!(work.load::<Account>("b").await.unwrap().cents, 3);
    assert_eq!((head(&store).await, store.load::<Account>("a").await.unwrap().version()), (0, 0));
    let executed = work.commit().await.unwrap();
    assert_eq!(executed.records().iter().map(|record| record.commit_end).collect::<Vec<_>>(), [3, 3, 3]);
    assert_eq!(store.load::<Account>("a").await.unwrap().cents, 2);
}

async fn a_change_to_any_state_that_was_read_commits_nothing(place: &Place) {
    let store = place.open().await;
    for (victim, cents) in [("a", 1), ("looked-at", 1), ("a", 0)] {
        let mut work = store.unit_of_work();
        work.execute(post("a", cents)).await.unwrap();
        work.load::<Account>("looked-at").await.unwrap();
        store.execute(post(victim, 1)).await.unwrap();
        assert_fails!(work.commit().await, Conflict);
    }
    assert_eq!(head(&store).await, 3);
}

async fn a_rejection_rests_on_current_states(place: &Place) {
    let store = place.open().await;
    let mut work = store.unit_of_work();
    work.execute(post("a", 1)).await.unwrap();
    store.execute(post("a", 100)).await.unwrap();
    assert!(matches!(work.execute(post("a", -50)).await, Err(CommandError::Conflict(_))));
}

async fn a_repeated_unit_gives_the_first_result(place: &Place) {
    let store = place.open().await;
    store.execute(post("a", 5)).await.unwrap();
    for repeated in [false, true] {
        let mut work =
            store.unit_of_work_with(CommandOptions::new().idempotency_key("k").expected_version(1));
        work.execute(post("a", -2)).await.unwrap();
        work.execute(post("a", -3)).await.unwrap();
        let executed = work.commit().await.unwrap();
        assert_eq!((numbers(executed.records()), executed.is_repeat()), (vec![2, 3], repeated));
    }
}
