//! When a subscriber may pass over an event, and when it must not.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use crate::{flaky::Flaky, stores::*};

on_every_store![
    an_event_of_an_unknown_version_waits_for_a_process_that_can_read_it,
    a_failure_while_the_store_closes_passes_over_nothing,
    reactors_that_each_read_a_type_that_the_other_lacks_are_not_run_together,
];

on_sql_stores![
    a_read_model_parks_an_event_and_applies_it_once_when_asked,
    an_inline_model_parks_what_another_process_has_appended,
    an_operator_gets_a_stuck_model_past_an_event,
    a_read_model_does_not_park_an_unknown_version,
];

const PASSING_OVER: [OnFailure; 2] = [OnFailure::Skip, OnFailure::Park];

fn briskly(attempts: u32) -> RetryPolicy {
    RetryPolicy::attempts(attempts).with_backoff(Duration::from_millis(1), Duration::from_millis(5))
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "posted", version = 2, upgrades = Posted)]
struct PostedV2 {
    #[id]
    account: String,
}

impl From<Posted> for PostedV2 {
    fn from(old: Posted) -> Self {
        Self { account: old.account }
    }
}

/// Declares a reactor named "mailer" that notes the events of these types.
macro_rules! mailer {
    ($name:ident: $($method:ident($event:ty)),*) => {
        struct $name(Seen<u64>);

        #[reactor(name = "mailer")]
        impl $name {$(
            #[on]
            fn $method(&self, _: &$event, record: &EventRecord) {
                self.0.push(record.sequence_number);
            }
        )*}
    };
}

#[derive(Event, Serialize, Deserialize, JsonSchema)]
struct Opened;

#[derive(Event, Serialize, Deserialize, JsonSchema)]
struct Closed;

mailer!(Old: posted(Posted));
mailer!(New: posted(PostedV2));
mailer!(OnOpened: opened(Opened), posted(Posted));
mailer!(OnClosed: closed(Closed), posted(Posted));

async fn an_event_of_an_unknown_version_waits_for_a_process_that_can_read_it(place: &Place) {
    let old = place.open().await;
    let new = place.open().await;
    new.append_events(PostedV2 { account: "a".into() }).await.unwrap();
    for on_failure in PASSING_OVER {
        let name = format!("{on_failure:?}");
        let options = ReactorOptions::new().name(&name).on_failure(on_failure);
        let stuck = old.start_reactor(Old(Seen::default()), options.clone()).await.unwrap();
        eventually("the old code failed", async || stuck.last_error().is_some()).await;
        let seen = Seen::default();
        new.start_reactor(New(seen.clone()), options).await.unwrap().caught_up().await.unwrap();
        assert_eq!((seen.all(), new.dead_letters(&name).await.unwrap()), (vec![1], vec![]));
    }
}

#[tokio::test]
async fn an_outage_uses_up_no_attempts_however_the_handler_reports_it() {
    struct Checker(Seen<u64>);
    #[reactor(name = "checker")]
    impl Checker {
        #[on]
        async fn posted(
            &self,
            event: &Posted,
            record: &EventRecord,
            reaction: &Reaction,
        ) -> Result<(), BoxError> {
            match event.cents {
                1 => _ = Flaky::expose(reaction.store().head()).await?,
                2 => _ = Flaky::expose(reaction.store().head()).await.map_err(|_| "something went wrong")?,
                3 => _ = Flaky::expose(reaction.store().head()).await.unwrap(),
                _ => _ = Flaky::expose(reaction.execute(post("b", 0))).await?,
            }
            self.0.push(record.sequence_number);
            Ok(())
        }
    }
    for on_failure in [OnFailure::Skip, OnFailure::Park, OnFailure::Stop] {
        for cents in 1..=4 {
            let store = Store::builder().open_backend(Flaky::failing(3)).await.unwrap();
            store.append_events(posted("a", cents)).await.unwrap();
            let seen = Seen::default();
            let options = ReactorOptions::new().on_failure(on_failure.clone()).retry(briskly(1));
            store.start_reactor(Checker(seen.clone()), options).await.unwrap().caught_up().await.unwrap();
            assert_eq!(seen.all(), [1], "{on_failure:?} with {cents}");
        }
    }
}

#[tokio::test]
async fn a_hook_whose_read_meets_an_outage_has_not_refused() {
    for is_wrapped in [false, true] {
        let hook = move |draft: Draft| async move {
            match Flaky::expose(draft.query(&EventQuery::all())).await {
                Err(error) if is_wrapped => Err(error.to_string().into()),
                result => result.map(|_| draft).map_err(BoxError::from),
            }
        };
        let store = Store::builder().before_append(hook).open_backend(Flaky::failing(2)).await.unwrap();
        assert_fails!(store.append(event("a", json!(1))).await, Unavailable, "the database is down");
        let result = store.execute(post("a", 1)).await;
        assert!(
            matches!(&result, Err(CommandError::Store(error)) if error.kind() == ErrorKind::Unavailable),
            "{result:?}"
        );
    }
}

async fn a_failure_while_the_store_closes_passes_over_nothing(place: &Place) {
    struct Closer;
    #[reactor(name = "mailer")]
    impl Closer {
        #[on]
        async fn posted(&self, _: &Posted, reaction: &Reaction) -> Result<(), &'static str> {
            reaction.store().close().await;
            tokio::time::sleep(Duration::from_millis(20)).await;
            Err("the mail client has shut down")
        }
    }
    let operator = place.open().await;
    operator.append_events(posted("a", 1)).await.unwrap();
    for on_failure in PASSING_OVER {
        let running =
            place.open().await.start_reactor(Closer, ReactorOptions::new().on_failure(on_failure)).await;
        running.unwrap().ended().await.unwrap();
        assert_eq!(operator.subscribers().await.unwrap()[0].position, 0);
    }
}

async fn reactors_that_each_read_a_type_that_the_other_lacks_are_not_run_together(place: &Place) {
    let old = place.open().await;
    let new = place.open().await;
    let seen = Seen::default();
    let start_old = async || old.start_reactor(OnOpened(seen.clone()), ReactorOptions::new()).await;
    let start_new = async || new.start_reactor(OnClosed(seen.clone()), ReactorOptions::new()).await;
    let running = start_old().await.unwrap();
    assert_fails!(start_new().await, Definition, "[\"Closed\"] but not [\"Opened\"]", "reads both");
    running.stop().await.unwrap();
    old.append_events(Opened).await.unwrap();
    assert_fails!(start_new().await, Definition, "event 1", "has not been handled");

    let running = start_old().await.unwrap();
    running.caught_up().await.unwrap();
    running.stop().await.unwrap();
    new.append_events(Closed).await.unwrap();
    start_new().await.unwrap().caught_up().await.unwrap();
    assert_eq!(seen.all(), [1, 2]);
}

/// Keeps each posting's account. A name with NUL is too much for PostgreSQL, and for SQLite's check, until it is told
/// to leave that out.
#[derive(Clone, Default)]
struct Names {
    strips_nul: Arc<AtomicBool>,
}

#[read_model(name = "names")]
impl Names {
    #[reset]
    async fn reset(&self, sql: &Sql) -> Result<(), BoxError> {
        sql.execute("DROP TABLE IF EXISTS names", ()).await?;
        sql.execute("CREATE TABLE names (name TEXT CHECK (length(name) > 0))", ()).await?;
        Ok(())
    }

    #[on]
    async fn posted(&self, event: &Posted, sql: &Sql) -> Result<(), BoxError> {
        let name = if self.strips_nul.load(Ordering::SeqCst) {
            &event.account.replace('\0', "")
        } else {
            &event.account
        };
        sql.execute("INSERT INTO names VALUES ($1)", (name,)).await?;
        Ok(())
    }
}

async fn names(store: &Store) -> Vec<String> {
    store.query_sql("SELECT name FROM names ORDER BY 1", ()).await.unwrap()
}

/// The bad name is event 3, in the middle of a commit.
async fn with_a_bad_name(place: &Place) -> Store {
    let store = place.open().await;
    store.append_events(posted("a", 1)).await.unwrap();
    store.append_events([posted("b", 1), posted("\0c", 1), posted("d", 1)]).await.unwrap();
    store
}

async fn letters(store: &Store) -> Vec<u64> {
    store.dead_letters("names").await.unwrap().iter().map(|letter| letter.sequence_number).collect()
}

async fn parks_and_retries(place: &Place, options: ReadModelOptions) {
    let store = with_a_bad_name(place).await;
    let model = Names::default();
    let options = options.on_failure(OnFailure::Park).retry(briskly(2));
    let running = store.start_read_model(model.clone(), options).await.unwrap();
    running.caught_up().await.unwrap();
    assert_eq!(names(&store).await, ["a", "b", "d"]);
    assert_eq!(letters(&store).await, [3]);

    model.strips_nul.store(true, Ordering::SeqCst);
    store.retry_dead_letter("names", 3).await.unwrap();
    eventually("the letter was applied", async || letters(&store).await.is_empty()).await;
    assert_eq!(names(&store).await, ["a", "b", "c", "d"]);

    // A rebuild meets a parked event again, so its letter must not stay to be applied a second time.
    model.strips_nul.store(false, Ordering::SeqCst);
    place.open().await.append_events(posted("\0e", 1)).await.unwrap();
    eventually("it was parked", async || letters(&store).await == [5]).await;
    model.strips_nul.store(true, Ordering::SeqCst);
    store.reset_subscriber("names", ResetTo::Beginning).await.unwrap();
    store.wait_for_subscriber("names", 5, PATIENCE).await.unwrap();
    assert_eq!((names(&store).await.concat(), letters(&store).await), ("abcde".into(), vec![]));
}

async fn a_read_model_parks_an_event_and_applies_it_once_when_asked(place: &Place) {
    parks_and_retries(place, ReadModelOptions::new()).await;
}

async fn an_inline_model_parks_what_another_process_has_appended(place: &Place) {
    parks_and_retries(place, ReadModelOptions::new().inline(true)).await;
}

async fn an_operator_gets_a_stuck_model_past_an_event(place: &Place) {
    let store = with_a_bad_name(place).await;
    let running =
        store.start_read_model(Names::default(), ReadModelOptions::new().retry(briskly(1))).await.unwrap();
    assert_fails!(running.caught_up().await, Sql, "at event 3");
    assert_eq!(names(&store).await, ["a"]);
    let operator = place.open().await;
    assert_fails!(operator.park_event("names", 1).await, InvalidInput, "already past");
    assert_fails!(operator.park_event("names", 9).await, NotFound, "no event 9");
    operator.park_event("names", 3).await.unwrap();
    operator.wait_for_subscriber("names", 4, PATIENCE).await.unwrap();
    assert_eq!((names(&store).await.concat(), letters(&store).await), ("abd".into(), vec![3]));
}

async fn a_read_model_does_not_park_an_unknown_version(place: &Place) {
    let store = place.open().await;
    place.open().await.append_events(PostedV2 { account: "a".into() }).await.unwrap();
    let running =
        store.start_read_model(Names::default(), ReadModelOptions::new().on_failure(OnFailure::Park)).await;
    assert_fails!(running.unwrap().caught_up().await, Decode, "newer than version 1");
    assert_eq!((store.subscribers().await.unwrap()[0].position, letters(&store).await), (0, vec![]));
}
