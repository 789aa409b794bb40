//! Races between real processes.

use futures_util::future::{join_all, try_join_all};
use rig::process::Process;

use crate::stores::*;

on_sql_stores![
    sixteen_processes_open_one_new_store_at_once,
    sixteen_writers_fill_each_capacity_exactly,
    a_counter_that_two_processes_fight_over_equals_the_successes,
];

async fn run(place: &Place, job: &str, processes: u64) -> Vec<String> {
    let start =
        |n: u64| Process::worker(rig_program(), job, &place.location, n, place.file(&format!("{n}.log")));
    join_all((0..processes).map(start).collect::<Vec<_>>().into_iter().map(Process::finish)).await.concat()
}

async fn sixteen_processes_open_one_new_store_at_once(place: &Place) {
    run(place, "open", 16).await;
    assert_eq!(head(&place.open().await).await, 16);
    // Processes take so long to start that they seldom collide. Stores in one process do.
    for _ in 0..3 {
        let place = Place::new(place.kind).await;
        try_join_all((0..16).map(|_| Store::open(&place.location))).await.unwrap();
    }
}

async fn sixteen_writers_fill_each_capacity_exactly(place: &Place) {
    let (accepted, store) = (run(place, "book", 4).await, place.open().await);
    for show in 0..20 {
        assert_eq!(accepted.iter().filter(|line| **line == show.to_string()).count(), 10);
        assert_eq!(found(&store, &having(json!({"show": show}))).await.len(), 10);
    }
}

async fn a_counter_that_two_processes_fight_over_equals_the_successes(place: &Place) {
    let outcomes = run(place, "count", 2).await;
    let successes = outcomes.iter().filter(|line| *line == "ok").count();
    assert_eq!(outcomes.len(), 640);
    assert_eq!(place.open().await.load::<Account>("counter").await.unwrap().cents, successes as i64);
    let seen =
        log(&place.open().await).await.into_iter().map(|record| Posted::from_record(&record).unwrap().saw);
    assert!(seen.eq(0..successes as u64), "an increment was decided on a stale count");
    assert!(successes > 600, "one process starved the other: {successes}");
}

/// Fills the disk from a process that starts after the shell commands in `prelude`, and checks what is left.
pub async fn assert_a_full_disk_loses_nothing(prelude: &str, location: &str, scratch: &Place) {
    let mut command = std::process::Command::new("bash");
    command
        .args(["-c", &format!("{prelude}\nexec \"$0\" worker fill \"$1\" 0")])
        .arg(rig_program())
        .arg(location);
    let acknowledged = Process::start(&mut command, scratch.file("fill.log")).finish().await;
    let store = Store::open(location).await.unwrap();
    assert!(acknowledged.len() > 3);
    assert_eq!(head(&store).await.to_string(), *acknowledged.last().unwrap());
    assert_eq!(head(&store).await, 2 * acknowledged.len() as u64);
    assert_eq!(store.verify().await.unwrap().problems, []);
    store.append(event("small", json!(1))).await.unwrap();
}
