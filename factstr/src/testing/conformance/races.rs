//! Writers and readers at the same time, through two handles.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{join, try_join, try_join_all},
};
use serde_json::json;

use super::{
    CheckResult, Rig, checks, event, having,
    storage::{record, row},
};
use crate::{
    EventQuery, NewEvent, Store,
    backend::{Scan, Selection},
    error::Result,
    platform,
};

checks![
    racing_commits_get_whole_ranges_without_a_gap,
    a_reading_is_one_snapshot,
    an_open_transaction_shows_nothing_to_others,
    of_two_transactions_that_continue_one_head_only_one_commits,
    an_index_that_is_added_during_writes_finds_every_event,
    dropped_appends_leave_whole_commits_and_a_free_lock,
];

/// A commit of three events that say which commit they belong to.
fn triple(commit: u32) -> Vec<NewEvent> {
    (0..3).flat_map(|part| event("part", json!({"commit": commit, "part": part}))).collect()
}

/// Appends the commits 0 to 59 from six writers, and returns where each was said to begin.
async fn append_triples(rig: &Rig) -> Result<Vec<u64>> {
    let write = async |store: &Store, first: u32| {
        let mut starts = Vec::new();
        for commit in first..first + 10 {
            starts.push(store.append(triple(commit)).await?.first_sequence_number);
        }
        Ok(starts)
    };
    let mut writers = Vec::new();
    for (store, first) in [&rig.store, &rig.other].repeat(3).into_iter().zip((0..).step_by(10)) {
        writers.push(write(store, first));
    }
    try_join_all(writers).await.map(|starts| starts.concat())
}

/// Fails unless the log holds only whole triples. Returns their numbers in its order.
async fn triples_in(store: &Store) -> Result<Vec<u32>> {
    let mut commits = Vec::new();
    for records in store.query(&EventQuery::all()).await?.event_records.chunks(3) {
        let commit = records[0].payload.to_value()?["commit"].as_u64().unwrap_or_default() as u32;
        let payloads = records.iter().map(|record| record.payload.clone());
        assert!(
            payloads.eq(triple(commit).into_iter().map(|event| event.payload)),
            "commit {commit} is not whole"
        );
        commits.push(commit);
    }
    assert_eq!(store.verify().await?.problems, []);
    Ok(commits)
}

async fn racing_commits_get_whole_ranges_without_a_gap(rig: &Rig) -> CheckResult {
    let starts = append_triples(rig).await?;
    let commits = triples_in(&rig.other).await?;
    assert_eq!(commits.len(), 60, "the log has another number of commits than were acknowledged");
    for (start, commit) in starts.into_iter().zip(0..) {
        assert_eq!(commits[start as usize / 3], commit, "the commit is not where its result says");
    }
    Ok(())
}

async fn a_reading_is_one_snapshot(rig: &Rig) -> CheckResult {
    let is_writing = AtomicBool::new(true);
    let write = append_triples(rig).inspect(|_| is_writing.store(false, Ordering::Relaxed));
    let read = async {
        let by_type = Scan::new(Selection::Keys(vec![crate::log::keys::of_type("part")]));
        while is_writing.load(Ordering::Relaxed) {
            let reading = rig.other_backend.read(&[Scan::new(Selection::All), by_type.clone()]).await?;
            let head = reading.head.sequence_number();
            assert!(head.is_multiple_of(3), "the head {head} is inside a commit");
            assert_eq!(reading.pages[0].len() as u64, head, "the events do not end at the head");
            assert!(reading.pages[0] == reading.pages[1], "the index and the log differ at the head {head}");
            platform::sleep(Duration::from_micros(100)).await;
        }
        Ok(())
    };
    try_join(write, read).await?;
    Ok(())
}

async fn an_open_transaction_shows_nothing_to_others(rig: &Rig) -> CheckResult {
    let mut transaction = rig.backend.begin().await?;
    transaction.insert(&[record(1)], &[row(1, 1)]).await?;
    transaction.set_entry("s", "k", Some("v")).await?;
    // A backend may make readers wait for the end of the transaction.
    let roll_back = async {
        platform::sleep(Duration::from_millis(50)).await;
        transaction.rollback().await;
    };
    let scans = [Scan::new(Selection::Keys(vec![1]))];
    let reads = try_join(rig.other_backend.read(&scans), rig.other_backend.entries("s", "k"..="k", 1));
    let (reading, entries) = join(reads, roll_back).await.0?;
    assert_eq!((reading.head.sequence_number(), reading.pages, entries), (0, vec![vec![]], vec![]));
    Ok(())
}

/// The second must wait for the first. A backend without a lock must refuse the commit of whichever comes later.
async fn of_two_transactions_that_continue_one_head_only_one_commits(rig: &Rig) -> CheckResult {
    let mut first = rig.backend.begin().await?;
    first.read(&[]).await?;
    first.insert(&[record(1)], &[]).await?;
    let commit_later = async {
        platform::sleep(Duration::from_millis(100)).await;
        first.commit().await
    };
    let (committed, second) = join(commit_later, rig.other.append(event("second", json!({})))).await;
    let log = rig.store.query(&EventQuery::all()).await?.event_records;
    let types: Vec<_> = log.iter().map(|record| record.event_type.as_str()).collect();
    let expected: &[&str] = if committed.is_ok() { &["noted", "second"] } else { &["second"] };
    assert_eq!((&*types, second?.last_sequence_number), (expected, expected.len() as u64));
    Ok(())
}

async fn an_index_that_is_added_during_writes_finds_every_event(rig: &Rig) -> CheckResult {
    rig.store.append(triple(60)).await?;
    try_join(append_triples(rig), try_join(rig.other.add_index("part"), rig.store.add_index("commit")))
        .await?;
    assert_eq!(rig.store.indexes().await?.len(), 2, "one of two changes to the settings was lost");
    assert_eq!(rig.store.query(&having(json!({"part": 1}))).await?.event_records.len(), 61);
    assert_eq!(triples_in(&rig.store).await?.len(), 61);
    Ok(())
}

async fn dropped_appends_leave_whole_commits_and_a_free_lock(rig: &Rig) -> CheckResult {
    for (store, commit) in [&rig.store, &rig.other].repeat(15).into_iter().zip(1..) {
        platform::timeout(Duration::from_micros(u64::from(commit) * 40), store.append(triple(commit))).await;
    }
    try_join(rig.store.append(triple(100)), rig.other.append(triple(101))).await?;
    let commits = triples_in(&rig.store).await?;
    assert!(commits.contains(&100) && commits.contains(&101));
    Ok(())
}
