//! Subscribers that are started once, sleep with their tenants, and are woken.

use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use rig::faults::receipts::{Receipt, Statement};

use super::*;

on_every_store![
    a_reactor_serves_present_and_future_tenants_and_another_process_wakes_them,
    no_commit_is_missed_while_tenants_fall_asleep_and_wake,
    a_sleeping_tenant_is_woken_for_its_timer,
    requests_of_an_operator_wake_a_tenant,
    starting_at_the_end_passes_over_only_what_was_there,
];

async fn a_reactor_serves_present_and_future_tenants_and_another_process_wakes_them(place: &Place) {
    let writer = builder(place).placement(|name| SERVERS[name.len() % 2]).open().await.unwrap();
    let north = writer.create("north").await.unwrap();
    north.execute(post("a", 1)).await.unwrap();
    let notes = Notes::default();
    let worker = open(place).await;
    let running = worker.start_reactor(notes.clone(), ReactorOptions::new()).await.unwrap();
    assert_fails!(worker.start_reactor(notes.clone(), ReactorOptions::new()).await, InvalidInput, "already");
    writer.create("west").await.unwrap().execute(post("a", 2)).await.unwrap();
    notes.wait_for("west", &[2]).await;
    wait_until_asleep(&north, 1).await;
    north.execute(post("a", 3)).await.unwrap();
    notes.wait_for("north", &[1, 3]).await;
    writer.drop("west").await.unwrap();
    running.caught_up().await.unwrap();

    // What comes while nothing runs the reactor is found when it is started again.
    running.stop().await;
    north.execute(post("a", 4)).await.unwrap();
    assert_fails!(running.caught_up().await, Closed);
    worker.start_reactor(notes.clone(), ReactorOptions::new()).await.unwrap().caught_up().await.unwrap();
    assert_eq!(notes.of("north"), [1, 3, 4]);
}

async fn no_commit_is_missed_while_tenants_fall_asleep_and_wake(place: &Place) {
    let notes = Notes::default();
    for _ in 0..2 {
        let worker = builder(place).sleep_after(Duration::ZERO).open().await.unwrap();
        worker.start_reactor(notes.clone(), ReactorOptions::new()).await.unwrap();
    }
    let writer = open(place).await;
    let write = async |name: &str| {
        let store = writer.create(name).await.unwrap();
        let mut random = fastrand::Rng::with_seed(name.len() as u64);
        for number in 1..=12 {
            store.execute(post("a", number)).await.unwrap();
            store.wait_for_subscriber("notes", number as u64, PATIENCE).await.unwrap();
            tokio::time::sleep(Duration::from_micros(random.u64(..30_000))).await;
        }
        // A checkpoint whose answer is lost may bring an event twice.
        let mut seen = notes.of(name);
        seen.dedup();
        assert!(seen.into_iter().eq(1..=12));
    };
    join_all(["a", "bb"].map(write)).await;
}

async fn a_sleeping_tenant_is_woken_for_its_timer(place: &Place) {
    let now = Arc::new(Mutex::new(time(0)));
    let clock = now.clone();
    let worker =
        builder(place).stores(settings().clock(move || *clock.lock().unwrap())).open().await.unwrap();
    worker.start_timers::<Statement>(TimerOptions::new()).await.unwrap();
    let writer = builder(place).stores(settings().clock(|| time(1000))).open().await.unwrap();
    let north = writer.create("north").await.unwrap();
    north.execute(post("a", 1)).await.unwrap();
    wait_until_asleep(&north, 1).await;
    assert_eq!(head(&north).await, 1);

    *now.lock().unwrap() = time(2000);
    eventually("the timer fired", async || head(&north).await == 2).await;
    assert_eq!(found(&north, &Receipt::query()).await, [2]);
}

async fn requests_of_an_operator_wake_a_tenant(place: &Place) {
    let notes = Notes::default();
    let worker = open(place).await;
    let running =
        worker.start_reactor(notes.clone(), ReactorOptions::new().on_failure(OnFailure::Park)).await.unwrap();
    let north = open(place).await.create("north").await.unwrap();
    north.append_events((posted("a", 13), posted("a", 1))).await.unwrap();
    wait_until_asleep(&north, 1).await;
    north.retry_dead_letter("notes", 1).await.unwrap();
    notes.wait_for("north", &[13, 1, 13]).await;
    wait_until_asleep(&north, 1).await;
    north.reset_subscriber("notes", ResetTo::After(1)).await.unwrap();
    notes.wait_for("north", &[13, 1, 13, 1]).await;

    // It does not start over, and repeat its side effects, after it has been removed.
    wait_until_asleep(&north, 1).await;
    north.remove_subscriber("notes").await.unwrap();
    north.append_events(posted("a", 2)).await.unwrap();
    eventually("it ended", async || !running.failures().is_empty()).await;
    assert!(running.caught_up().await.unwrap_err().to_string().contains("\"north\""));
    assert_eq!(notes.of("north").len(), 4);
}

async fn starting_at_the_end_passes_over_only_what_was_there(place: &Place) {
    let tenants = open(place).await;
    let north = tenants.create("north").await.unwrap();
    north.execute(post("a", 1)).await.unwrap();
    let notes = Notes::default();
    let start = async |at| tenants.start_reactor(notes.clone(), ReactorOptions::new().start(at)).await;
    assert_fails!(start(StartAt::EndEveryTime).await, InvalidInput, "pass over");
    start(StartAt::End).await.unwrap().stop().await;
    north.execute(post("a", 2)).await.unwrap();
    tenants.create("south").await.unwrap().execute(post("a", 3)).await.unwrap();
    start(StartAt::End).await.unwrap().caught_up().await.unwrap();
    assert_eq!([notes.of("north"), notes.of("south")], [[2], [3]]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenant_that_is_asleep_is_never_read() {
    let place = &Place::new(Kind::Memory).await;
    let tenants = open(place).await;
    tenants.start_reactor(Notes::default(), ReactorOptions::new()).await.unwrap();
    tenants.start_view::<Statement>(ViewOptions::new()).await.unwrap();
    let north = tenants.create("north").await.unwrap();
    north.execute(post("a", 1)).await.unwrap();
    wait_until_asleep(&north, 2).await;
    eventually("the reads ended", async || {
        let before = host::reads_of_tenants(&location(place, "first"));
        tokio::time::sleep(POLL * 30).await;
        before > 0 && host::reads_of_tenants(&location(place, "first")) == before
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn tenants_that_fail_or_hang_hold_up_no_other() {
    let tenants = Tenants::builder().server("only", "memory:").sleep_after(POLL).open().await.unwrap();
    for number in 0..40 {
        let store = tenants.create(&number.to_string()).await.unwrap();
        store.execute(post("a", if number % 2 == 0 { 13 } else { 99 })).await.unwrap();
    }
    let notes = Notes::default();
    let running = tenants.start_reactor(notes.clone(), ReactorOptions::new()).await.unwrap();
    eventually("each had its turn", async || running.failures().len() == 20 && notes.of("39") == [99]).await;
    assert_eq!(
        running.failures()[0].to_string(),
        "the tenant \"0\": at event 1: the reactor failed: unlucky"
    );
    tenants.create("healthy").await.unwrap().execute(post("a", 1)).await.unwrap();
    notes.wait_for("healthy", &[1]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reactor_that_has_stopped_itself_stays_stopped_for_that_tenant() {
    let tenants = Tenants::builder().server("only", "memory:").sleep_after(POLL).open().await.unwrap();
    let notes = Notes::default();
    let running = tenants
        .start_reactor(notes.clone(), ReactorOptions::new().on_failure(OnFailure::Stop))
        .await
        .unwrap();
    let view = tenants.start_view::<Statement>(ViewOptions::new()).await.unwrap();
    let north = tenants.create("north").await.unwrap();
    north.execute(post("a", 13)).await.unwrap();
    assert_fails!(running.caught_up().await, Handler, "north", "unlucky");
    north.execute(post("a", 1)).await.unwrap();
    // After a failure that may pass, it would be started again within 100 ms.
    tokio::time::sleep(Duration::from_millis(500)).await;
    north.execute(post("a", 2)).await.unwrap();
    view.caught_up().await.unwrap();
    assert_eq!(notes.of("north"), [13]);
}
