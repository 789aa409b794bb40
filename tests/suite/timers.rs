//! Timers: when they run, that they commit once, and what happens when they fail.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, Ordering},
    },
    time::Duration,
};

use factstr::testing::Scenario;

use crate::{spy::Spy, stores::*};

on_sql_stores![a_damaged_timer_is_reported_and_stops_no_other];
on_every_store![
    overdue_timers_run_oldest_first_and_none_runs_early_or_after_it_has_moved,
    two_versions_of_the_code_commit_each_timer_once,
    a_timer_that_fails_backs_off_and_becomes_a_dead_letter,
    a_timer_that_stays_due_or_hangs_holds_up_no_other,
    a_state_that_cannot_be_folded_stops_only_its_own_timers,
];

/// An alarm does what its name says when it rings.
#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "set")]
struct Set {
    #[id]
    alarm: String,
    at: Option<Timestamp>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "rang")]
struct Rang {
    #[id]
    alarm: String,
    next: Option<Timestamp>,
}

fn set(alarm: &str, seconds: i64) -> Set {
    Set { alarm: alarm.into(), at: Some(time(seconds)) }
}

fn time_of(set_for: Option<Timestamp>, alarm: &str) -> Option<Timestamp> {
    static EVALUATIONS: AtomicI64 = AtomicI64::new(0);
    assert!(set_for != Some(time(14)), "no time");
    match alarm {
        "muted" => None,
        "is unstable" => Some(time(-EVALUATIONS.fetch_add(1, Ordering::Relaxed))),
        _ => set_for,
    }
}

#[derive(Clone, Default)]
struct World {
    seconds: Arc<AtomicI64>,
    is_mended: Arc<AtomicBool>,
    calls: Seen<String>,
}

macro_rules! alarm {
    ($state:ident) => {
        #[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
        struct $state(Option<Timestamp>);

        #[aggregate(name = "alarm", id = alarm)]
        impl $state {
            #[apply]
            fn set(&mut self, event: &Set) {
                assert!(event.at != Some(time(13)), "unlucky");
                self.0 = event.at;
            }

            #[apply]
            fn rang(&mut self, event: &Rang) {
                self.0 = event.next;
            }

            #[timer(at = time_of(self.0, id))]
            async fn ring(
                &self,
                #[id] id: &str,
                #[service] world: &World,
                now: Timestamp,
            ) -> Result<Option<Rang>, &'static str> {
                world.calls.push(id.into());
                let next = match id {
                    "fails" | "fails too" if !world.is_mended.load(Ordering::SeqCst) => {
                        return Err("no bell");
                    }
                    "is silent" => return Ok(None),
                    "fails and then hangs" if world.calls_of(id) == 1 => return Err("no bell"),
                    "fails and then hangs" => std::future::pending().await,
                    "follows the clock slowly" => {
                        tokio::time::sleep(Duration::from_millis(2 + 5 * world.calls_of(id) as u64)).await;
                        Some(now)
                    }
                    "hangs" => std::future::pending().await,
                    "stays" => self.0,
                    "follows the clock" => now.checked_sub(Duration::from_millis(500)),
                    "repeats" => self.0.and_then(|at| at.checked_add(Duration::from_secs(10))),
                    _ => None,
                };
                Ok(Some(Rang { alarm: id.into(), next }))
            }
        }
    };
}

alarm!(Alarm);
alarm!(NewerAlarm);

impl World {
    fn builder(&self) -> StoreBuilder {
        let seconds = self.seconds.clone();
        let builder =
            Store::builder().clock(move || time(seconds.load(Ordering::SeqCst))).service(self.clone());
        builder.poll_interval(Duration::from_millis(10))
    }

    fn move_to(&self, seconds: i64) {
        self.seconds.store(seconds, Ordering::SeqCst);
    }

    fn calls_of(&self, alarm: &str) -> usize {
        self.calls.all().iter().filter(|call| *call == alarm).count()
    }
}

async fn rung(store: &Store) -> Vec<String> {
    let records = store.query(&Rang::query()).await.unwrap().event_records;
    records.iter().map(|record| Rang::from_record(record).unwrap().alarm).collect()
}

async fn until_rung(store: &Store, alarm: &str) {
    eventually("an alarm rang", async || rung(store).await.iter().any(|rung| rung == alarm)).await;
}

fn attempts(count: u32) -> TimerOptions {
    let pause = Duration::from_secs(10);
    TimerOptions::new().retry(RetryPolicy::attempts(count).with_backoff(pause, pause))
}

async fn overdue_timers_run_oldest_first_and_none_runs_early_or_after_it_has_moved(place: &Place) {
    let world = World::default();
    world.move_to(30);
    let store = place.open_with(world.builder()).await;
    let alarms =
        [("c", 30), ("a", -5), ("muted", 1), ("b", 20), ("moved", 31), ("cleared", 31), ("later", 32)];
    store.append_events(alarms.map(|(alarm, at)| set(alarm, at))).await.unwrap();
    let running = store.timers::<Alarm>().start(TimerOptions::new()).await.unwrap();
    until_rung(&store, "c").await;
    running.caught_up().await.unwrap();
    assert_eq!(rung(&store).await, ["a", "b", "c"]);

    let other = place.open().await;
    other.append_events([set("moved", 40), Set { alarm: "cleared".into(), at: None }]).await.unwrap();
    world.move_to(39);
    until_rung(&store, "later").await;
    assert_eq!(rung(&store).await[3..], ["later"]);
    world.move_to(40);
    until_rung(&store, "moved").await;

    store.append_events(set("repeats", 20)).await.unwrap();
    eventually("it caught up", async || store.load::<Alarm>("repeats").await.unwrap().0 == Some(time(50)))
        .await;
    running.stop().await.unwrap();
    assert_eq!(rung(&store).await[4..], ["moved", "repeats", "repeats", "repeats"]);
    assert_eq!(store.subscribers().await.unwrap()[0].kind, SubscriberKind::Timers);
}

async fn two_versions_of_the_code_commit_each_timer_once(place: &Place) {
    let world = World::default();
    let old = place.open_with(world.builder()).await;
    let new = place.open_with(world.builder()).await;
    let mut names: Vec<_> = (0..30).map(|number| format!("a{number:02}")).collect();
    old.append_events(names.iter().map(|name| set(name, 1)).collect::<Vec<_>>()).await.unwrap();
    let running = [
        old.timers::<Alarm>().start(attempts(1)).await.unwrap(),
        new.timers::<NewerAlarm>().start(attempts(1).concurrency(4)).await.unwrap(),
    ];
    for timers in &running {
        timers.caught_up().await.unwrap();
    }
    world.move_to(1);
    eventually("all rang", async || rung(&old).await.len() >= 30).await;
    for timers in running {
        timers.stop().await.unwrap();
        assert!(timers.last_error().is_none(), "{:?}", timers.last_error());
    }
    let mut rung = rung(&old).await;
    rung.sort();
    names.sort();
    assert_eq!((rung, old.subscribers().await.unwrap().len()), (names, 2));
}

async fn a_timer_that_fails_backs_off_and_becomes_a_dead_letter(place: &Place) {
    let world = World::default();
    let store = place.open_with(world.builder()).await;
    let name = store.timers::<Alarm>().subscriber_name().unwrap();
    let letters = async || store.dead_letters(&name).await.unwrap();
    store.append_events([set("fails", -2), set("fails too", -1), set("a", 0), set("b", 4)]).await.unwrap();
    let running = store.timers::<Alarm>().start(attempts(2)).await.unwrap();
    until_rung(&store, "a").await;
    // The pause outlasts a restart, and lasts at least five seconds by the store's clock.
    running.stop().await.unwrap();
    store.timers::<Alarm>().start(attempts(2)).await.unwrap();
    world.move_to(4);
    until_rung(&store, "b").await;
    assert_eq!((world.calls_of("fails"), letters().await.len()), (1, 0));

    world.move_to(10);
    eventually("both were given up on", async || letters().await.len() == 2).await;
    let letter = letters().await.remove(0);
    assert_eq!((letter.sequence_number, letter.attempts, letter.timer.as_deref()), (1, 2, Some("ring")));
    assert!(
        letter.error.contains("no bell") && letter.state_id.unwrap() == json!("fails"),
        "{}",
        letter.error
    );

    store.retry_dead_letter(&name, 1).await.unwrap();
    eventually("it failed again", async || letters().await.iter().any(|letter| letter.attempts == 3)).await;
    world.is_mended.store(true, Ordering::SeqCst);
    store.retry_dead_letter(&name, 1).await.unwrap();
    until_rung(&store, "fails").await;
    // Another time ends the other letter.
    store.append_events(set("fails too", 99)).await.unwrap();
    eventually("the letters were gone", async || letters().await.is_empty()).await;
    assert_eq!(world.calls_of("fails too"), 2);
}

async fn a_timer_that_stays_due_or_hangs_holds_up_no_other(place: &Place) {
    let world = World::default();
    let store = place.open_with(world.builder().drain_timeout(Duration::from_millis(10))).await;
    let alarms = ["hangs", "stays", "is silent", "follows the clock", "a"];
    store
        .append_events(alarms.iter().zip(-9..).map(|(alarm, at)| set(alarm, at)).collect::<Vec<_>>())
        .await
        .unwrap();
    let timers = store.timers::<Alarm>();
    let running = timers.start(attempts(1)).await.unwrap();
    let letters = async || store.dead_letters(&timers.subscriber_name().unwrap()).await.unwrap();
    eventually("three were given up on", async || letters().await.len() == 3).await;
    until_rung(&store, "a").await;
    running.stop().await.unwrap();
    assert!(letters().await.iter().all(|letter| letter.error.contains("leaves itself due")));
    assert_eq!(rung(&store).await, ["follows the clock", "a"]);
    assert_eq!(alarms.map(|alarm| world.calls_of(alarm)), [1, 1, 1, 2, 1]);
}

async fn a_state_that_cannot_be_folded_stops_only_its_own_timers(place: &Place) {
    let store = place.open_with(World::default().builder()).await;
    store.append_events([set("broken", 13), set("broken", 0), set("a", 0)]).await.unwrap();
    let timers = store.timers::<Alarm>();
    timers.start(attempts(1)).await.unwrap();
    until_rung(&store, "a").await;
    let letters = store.dead_letters(&timers.subscriber_name().unwrap()).await.unwrap();
    assert!(matches!(&letters[..], [letter] if letter.timer.is_none() && letter.error.contains("unlucky")));

    // This state has no usable time at first. Its next event mends that, also after its letter was discarded.
    let name = timers.subscriber_name().unwrap();
    let first = store.append_events(set("mended", 14)).await.unwrap().last_sequence_number;
    eventually("it was given up on", async || store.dead_letters(&name).await.unwrap().len() == 2).await;
    store.discard_dead_letter(&name, first).await.unwrap();
    store.append_events(set("mended", 0)).await.unwrap();
    until_rung(&store, "mended").await;
}

async fn a_damaged_timer_is_reported_and_stops_no_other(place: &Place) {
    let world = World::default();
    let store = place.open_with(world.builder()).await;
    store.append_events([set("damaged", 1), set("a", 2)]).await.unwrap();
    let running = store.timers::<Alarm>().start(attempts(1)).await.unwrap();
    running.caught_up().await.unwrap();
    place.tamper("UPDATE @entries SET value = '{}' WHERE space = 'view' AND value LIKE '%damaged%'").await;
    world.move_to(2);
    until_rung(&store, "a").await;
    assert_eq!(rung(&store).await, ["a"]);
    assert_eq!(running.last_error().map(|error| error.kind()), Some(ErrorKind::Corrupt));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_time_that_is_unstable_or_follows_a_running_clock_ends_in_a_dead_letter() {
    let world = World::default();
    let store = Store::builder().service(world.clone()).open("memory:").await.unwrap();
    store.append_events([set("is unstable", 0), set("follows the clock slowly", 0)]).await.unwrap();
    let timers = store.timers::<Alarm>();
    timers.start(attempts(1)).await.unwrap();
    let letters = async || store.dead_letters(&timers.subscriber_name().unwrap()).await.unwrap();
    eventually("both were given up on", async || letters().await.len() == 2).await;
    assert!(letters().await[0].error.contains("must depend on the state alone"));
    assert_eq!(rung(&store).await, ["follows the clock slowly"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retried_timer_that_hangs_holds_up_no_other() {
    let world = World::default();
    let store = world.builder().open("memory:").await.unwrap();
    store.append_events(set("fails and then hangs", 0)).await.unwrap();
    let timers = store.timers::<Alarm>();
    let name = timers.subscriber_name().unwrap();
    timers.start(attempts(1)).await.unwrap();
    eventually("it was given up on", async || store.dead_letters(&name).await.unwrap().len() == 1).await;
    store.retry_dead_letter(&name, 1).await.unwrap();
    eventually("it hangs", async || world.calls_of("fails and then hangs") == 2).await;
    store.append_events(set("a", 0)).await.unwrap();
    until_rung(&store, "a").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retry_that_is_asked_for_during_a_build_does_not_stop_it() {
    let backend = Arc::new(backend::MemoryBackend::new());
    let store = World::default().builder().open_backend(backend.clone()).await.unwrap();
    store.append_events(set("broken", 13)).await.unwrap();
    let timers = store.timers::<Alarm>();
    let name = timers.subscriber_name().unwrap();
    let running = timers.start(attempts(1)).await.unwrap();
    running.caught_up().await.unwrap();
    running.stop().await.unwrap();
    store.append_events(set("a", 0)).await.unwrap();
    store.retry_dead_letter(&name, 1).await.unwrap();

    // This leaves the checkpoint as a build does that was interrupted after its first event.
    let mut transaction = backend::Backend::begin(&*backend).await.unwrap();
    let checkpoint = transaction.entry("subscriber", &name).await.unwrap().unwrap();
    let building = checkpoint.replace(r#""rebuilding_until":null"#, r#""rebuilding_until":2"#);
    assert_ne!(checkpoint, building);
    transaction.set_entry("subscriber", &name, Some(&building)).await.unwrap();
    transaction.commit().await.unwrap();
    timers.start(attempts(1)).await.unwrap();
    until_rung(&store, "a").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn timers_that_are_not_due_are_not_read() {
    let spy = Arc::new(Spy::new(Arc::new(backend::MemoryBackend::new())));
    let store = World::default()
        .builder()
        .poll_interval(Duration::from_secs(3600))
        .open_backend(spy.clone())
        .await
        .unwrap();
    store
        .append_events((0..500).map(|number| set(&number.to_string(), 99)).collect::<Vec<_>>())
        .await
        .unwrap();
    store.timers::<Alarm>().start(TimerOptions::new()).await.unwrap().caught_up().await.unwrap();
    let before = spy.entry_reads();
    store.append_events(set("a", 0)).await.unwrap();
    until_rung(&store, "a").await;
    assert!(spy.entry_reads() - before < 50, "{} reads", spy.entry_reads() - before);
}

#[test]
fn a_scenario_runs_each_timer_at_its_own_time() {
    let rang = |alarm: &str, next: Option<i64>| Rang { alarm: alarm.into(), next: next.map(time) };
    let start = || Scenario::from_builder(World::default().builder()).with_timers::<Alarm>();
    let scenario = start()
        .given([set("repeats", 10), set("a", 15), set("b", 26)])
        .after(Duration::from_secs(25))
        .then_fired([rang("repeats", Some(20)), rang("a", None), rang("repeats", Some(30))]);
    let times = scenario.store().read(&Rang::query()).map(|record| record.unwrap().occurred_at);
    assert!(times.eq([10, 15, 20].map(time)));

    let failure = |test: &dyn Fn() -> Scenario| {
        *std::panic::catch_unwind(std::panic::AssertUnwindSafe(test))
            .unwrap_err()
            .downcast::<String>()
            .unwrap()
    };
    assert!(failure(&|| start().given(set("a", 1)).at(time(1)).then_fired(())).contains("+\"rang\""));
    assert!(failure(&|| start().given(set("stays", 1)).at(time(1))).contains("leaves itself due"));
}
