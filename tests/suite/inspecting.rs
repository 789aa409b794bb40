//! Damage done behind the store's back.

use crate::stores::*;

on_sql_stores![
    verify_names_each_kind_of_damage,
    a_damaged_log_fails_reads_instead_of_skipping,
    rebuilding_corrects_the_index
];

async fn filled(place: &Place) -> Store {
    let store = place.open().await;
    store.add_index("n").await.unwrap();
    store.import((1..=2100).map(|n| event("a", json!({"n": n})).to_vec())).await.unwrap();
    store
}

async fn problems(store: &Store) -> Vec<(ProblemKind, u64)> {
    let mut problems: Vec<_> = store
        .verify()
        .await
        .unwrap()
        .problems
        .iter()
        .map(|problem| (problem.kind, problem.sequence_number.unwrap()))
        .collect();
    problems.sort_by_key(|problem| problem.1);
    problems.dedup();
    problems
}

async fn verify_names_each_kind_of_damage(place: &Place) {
    let store = filled(place).await;
    store.stream_all_durable("s", |_| async { Ok(()) }).await.unwrap().stop().await.unwrap();
    let mut progress = Vec::new();
    let options = VerifyOptions::new().progress(|done, total| progress.push((done, total)));
    assert!(store.verify_with(options).await.unwrap().is_clean());
    assert_eq!(progress.last(), Some(&(2100, 2100)));
    roll_back(place, 2099).await;
    place.tamper("DELETE FROM @events WHERE sequence_number = 5").await;
    place.tamper("UPDATE @events SET payload = '{\"n\":' WHERE sequence_number = 10").await;
    place.tamper("UPDATE @events SET metadata = 'x' WHERE sequence_number = 1024").await;
    place.tamper("UPDATE @events SET commit_end = 7 WHERE sequence_number = 1500").await;
    place.tamper("DELETE FROM @index WHERE sequence_number = 2000").await;
    place.tamper("INSERT INTO @index VALUES (1, 2048)").await;
    use ProblemKind::*;
    let expected = [
        (Gap, 5),
        (Index, 5),
        (Unreadable, 10),
        (Unreadable, 1024),
        (Commit, 1500),
        (Index, 2000),
        (Index, 2048),
        (Checkpoint, 2100),
    ];
    assert_eq!(problems(&store).await, expected);
}

async fn a_damaged_log_fails_reads_instead_of_skipping(place: &Place) {
    let store = filled(place).await;
    place.tamper("DELETE FROM @events WHERE sequence_number = 1030").await;
    place.tamper("UPDATE @events SET payload = '{' WHERE sequence_number = 3").await;
    for query in [
        EventQuery::all(),
        EventQuery::all().with_backwards(true),
        EventQuery::for_event_types(["a"]),
        having(json!({"n": 1030})),
    ] {
        assert_fails!(store.query(&query).await, Corrupt, "event 1030");
    }
    assert_fails!(store.query(&having(json!({"n": 3}))).await, Corrupt, "event 3", "not JSON");
    assert_fails!(store.stream_all_durable("s", |_| async { Ok(()) }).await, Corrupt, "event 1030");
}

async fn rebuilding_corrects_the_index(place: &Place) {
    let store = filled(place).await;
    place.tamper("DELETE FROM @index WHERE sequence_number BETWEEN 1000 AND 1099").await;
    place.tamper("INSERT INTO @index VALUES (1, 0), (1, 7), (1, 999999)").await;
    let (repair, _) = tokio::join!(store.rebuild_index(), store.append(event("a", json!({"n": 1050}))));
    let repair = repair.unwrap();
    // PostgreSQL keeps the rows for the events' types in runs, in another table.
    let deleted = if place.kind == rig::place::Kind::Postgres { 101 } else { 200 };
    assert_eq!((repair.added, repair.removed, problems(&store).await), (deleted, 3, vec![]));
    assert_eq!(found(&store, &having(json!({"n": 1050}))).await, [1050, 2101]);
}
