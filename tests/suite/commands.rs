use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering},
};

use futures_util::{FutureExt, future::join_all};

use crate::stores::*;

on_every_store![
    execute_returns_the_committed_events_and_their_position,
    a_stale_cache_never_decides_a_rejection_or_a_no_op,
    a_command_over_two_states_fails_if_either_has_changed,
    an_expected_version_tells_behind_from_ahead,
    a_repeated_command_gives_the_first_result,
    exhausted_retries_are_a_conflict,
    commands_for_one_id_queue_instead_of_racing,
    a_panic_fails_its_caller_and_nothing_else,
    futures_that_nobody_polls_hold_up_no_one,
];

async fn execute_returns_the_committed_events_and_their_position(place: &Place) {
    let store = place.open().await;
    store.execute(post("a", 5)).await.unwrap();
    let options = CommandOptions::new().metadata(Metadata::new().with_correlation_id("r-1"));
    let executed =
        store.execute_with(Transfer { from: "a".into(), to: "b".into(), cents: 2 }, options).await.unwrap();
    assert_eq!(executed.events::<Posted>().unwrap(), [Posted { saw: 1, ..posted("a", -2) }, posted("b", 2)]);
    assert_eq!((executed.last_sequence_number(), executed.records()), (Some(3), &log(&store).await[1..]));
    assert!(executed.records().iter().all(|record| record.metadata.correlation_id() == Some("r-1")));
    assert_eq!(store.execute(post("a", 0)).await.unwrap().last_sequence_number(), None);
    assert!(matches!(store.execute(post("a", -4)).await, Err(CommandError::Rejected(Insufficient(3)))));
    assert!(
        matches!(store.execute(post("a", 2_000_000)).await, Err(CommandError::Invalid(error)) if error.to_string().contains("maximum"))
    );
}

struct Empty(&'static str);

#[command]
fn empty(cmd: &Empty, #[id(cmd.0)] account: &Account) -> Option<Posted> {
    (account.cents > 0).then(|| posted(cmd.0, -account.cents))
}

async fn a_stale_cache_never_decides_a_rejection_or_a_no_op(place: &Place) {
    let (ours, theirs, once) =
        (place.open().await, place.open().await, || CommandOptions::new().retry(RetryPolicy::never()));
    ours.load::<Account>("a").await.unwrap();
    theirs.execute(post("a", 10)).await.unwrap();
    ours.execute_with(post("a", -10), once()).await.unwrap();
    theirs.execute_with(post("a", 7), once()).await.unwrap();
    assert_eq!(ours.execute(Empty("a")).await.unwrap().events::<Posted>().unwrap(), [posted("a", -7)]);
    assert!(matches!(
        theirs.execute_with(post("a", -7), once()).await,
        Err(CommandError::Rejected(Insufficient(0)))
    ));
}

/// Lets another store append to `victim` while the handler runs, so many times.
struct Meddler {
    store: Store,
    victim: &'static str,
    times: AtomicU32,
}

struct Contested(Arc<AtomicU32>);

#[command]
async fn contested(
    cmd: &Contested,
    #[id("a")] a: &Account,
    #[id("b")] b: &Account,
    #[service] meddler: &Meddler,
) -> Posted {
    if cmd.0.fetch_add(1, Ordering::SeqCst) < meddler.times.load(Ordering::SeqCst) {
        meddler.store.append_events(posted(meddler.victim, 1)).await.unwrap();
    }
    posted("sum", a.cents + b.cents)
}

async fn meddled(place: &Place, victim: &'static str, times: u32) -> Store {
    place
        .open_with(Store::builder().service(Meddler {
            store: place.open().await,
            victim,
            times: times.into(),
        }))
        .await
}

async fn a_command_over_two_states_fails_if_either_has_changed(place: &Place) {
    for (victim, sum) in [("a", 1), ("b", 2)] {
        let calls = Arc::new(AtomicU32::new(0));
        let executed = meddled(place, victim, 1).await.execute(Contested(calls.clone())).await.unwrap();
        assert_eq!(
            (executed.events::<Posted>().unwrap(), calls.load(Ordering::SeqCst)),
            (vec![posted("sum", sum)], 2)
        );
    }
}

async fn exhausted_retries_are_a_conflict(place: &Place) {
    let (calls, options) =
        (Arc::new(AtomicU32::new(0)), CommandOptions::new().retry(RetryPolicy::attempts(4)));
    let result = meddled(place, "b", u32::MAX).await.execute_with(Contested(calls.clone()), options).await;
    let Err(CommandError::Conflict(conflict)) = result else { panic!("{result:?}") };
    assert_eq!(
        (conflict.condition_index, conflict.expected_context_version, conflict.actual_context_version),
        (1, Some(3), Some(4))
    );
    assert_eq!(calls.load(Ordering::SeqCst), 4);
}

async fn an_expected_version_tells_behind_from_ahead(place: &Place) {
    let (store, at) = (place.open().await, |version| CommandOptions::new().expected_version(version));
    store.execute_with(post("a", 1), at(0)).await.unwrap();
    place.open().await.execute(post("a", 1)).await.unwrap();
    for (expected, behind) in [(1, true), (3, false)] {
        let Err(CommandError::WrongVersion(wrong)) = store.execute_with(post("a", 1), at(expected)).await
        else {
            panic!()
        };
        assert_eq!(
            (wrong.expected, wrong.actual, wrong.is_behind(), wrong.is_ahead()),
            (expected, 2, behind, !behind)
        );
    }
    place.open().await.execute(post("a", 1)).await.unwrap();
    store.execute_with(post("a", 1), at(3)).await.unwrap();
}

async fn a_repeated_command_gives_the_first_result(place: &Place) {
    let (stores, keyed) = ([place.open().await, place.open().await], || {
        CommandOptions::new().idempotency_key("k").expected_version(1)
    });
    stores[0].execute(post("a", 5)).await.unwrap();
    // Deciding again would reject, since the money is gone.
    let twins =
        join_all(stores.iter().cycle().take(6).map(|store| store.execute_with(post("a", -5), keyed()))).await;
    let twins: Vec<_> = twins.into_iter().map(Result::unwrap).collect();
    assert_eq!(twins.iter().filter(|twin| !twin.is_repeat()).count(), 1);
    let later = place.open().await.execute_with(post("a", -5), keyed()).await.unwrap();
    assert!(later.is_repeat() && twins.iter().all(|twin| twin.records() == later.records()));
    assert_eq!(head(&stores[0]).await, 2);
}

async fn commands_for_one_id_queue_instead_of_racing(place: &Place) {
    let store = place.open_with(Store::builder().retry(RetryPolicy::never()).cache_capacity(0)).await;
    store.append_events((posted("a", 100), posted("b", 100))).await.unwrap();
    let pairs = [("a", "b"), ("b", "a"), ("a", "a")].repeat(10);
    let results = join_all(
        pairs
            .into_iter()
            .map(|(from, to)| store.execute(Transfer { from: from.into(), to: to.into(), cents: 1 })),
    )
    .await;
    assert!(results.iter().all(Result::is_ok), "{results:?}");
    assert_eq!(store.load::<Account>("a").await.unwrap().cents, 100);
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
struct Turned {
    #[id]
    dial: u32,
    by: u8,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Turn {
    dial: u32,
    by: u8,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct TurnNeighbour(u32);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct TurnAtRate {
    dial: u32,
}

trait Rate: Send + Sync {
    fn at(&self, time: Timestamp) -> u8;
}

impl Rate for u8 {
    fn at(&self, time: Timestamp) -> u8 {
        self + time.unix_seconds() as u8
    }
}

#[derive(Debug, Default, Clone, PartialEq)]
struct Dial {
    setting: u8,
    last: Option<(Timestamp, Option<String>)>,
}

#[aggregate(id = dial)]
impl Dial {
    #[apply]
    fn turned(&mut self, event: &Turned, metadata: &Metadata, at: Timestamp) {
        self.last = Some((at, metadata.correlation_id().map(Into::into)));
        self.setting = self.setting.checked_add(event.by).expect("off the dial");
    }

    #[command]
    fn turn(&self, cmd: &Turn) -> Vec<DialEvent> {
        assert!(cmd.by != 13, "unlucky");
        vec![Turned { dial: cmd.dial, by: cmd.by }.into()]
    }

    #[command(id = cmd.0)]
    fn turn_neighbour(&self, cmd: &TurnNeighbour) -> (Turned, Turned) {
        (Turned { dial: cmd.0, by: 1 }, Turned { dial: cmd.0 + 1, by: 1 })
    }

    #[command]
    async fn turn_at_rate(
        &self,
        cmd: &TurnAtRate,
        #[service] rate: &dyn Rate,
        now: Timestamp,
        metadata: &Metadata,
    ) -> Result<Turned, String> {
        tokio::task::yield_now().await;
        metadata.correlation_id().ok_or("anonymous")?;
        Ok(Turned { dial: cmd.dial, by: rate.at(now) })
    }
}

async fn a_panic_fails_its_caller_and_nothing_else(place: &Place) {
    let store = place.open().await;
    store.execute(Turn { dial: 1, by: 200 }).await.unwrap();
    for (by, message) in [(13, "unlucky"), (100, "off the dial")] {
        let result = store.execute(Turn { dial: 1, by }).await;
        assert!(
            matches!(&result, Err(CommandError::Store(error)) if error.kind() == ErrorKind::Panicked && error.to_string().contains(message)),
            "{result:?}"
        );
    }
    store.execute(Turn { dial: 1, by: 1 }).await.unwrap();
    let cached = store.load::<Dial>(1).await.unwrap();
    assert_eq!((cached.setting, cached.version()), (201, 2));
    assert_eq!(*cached, *place.open().await.load::<Dial>(1).await.unwrap());
}

async fn futures_that_nobody_polls_hold_up_no_one(place: &Place) {
    let store = place.open().await;
    store.execute(post("a", 1)).await.unwrap();
    let holder = place.backend().await.begin().await.unwrap();
    let (mut command, mut loads) = (
        Box::pin(store.execute(post("a", 1))),
        Box::pin(join_all((0..30).map(|n| store.load::<Account>(n.to_string())))),
    );
    assert!((&mut command).now_or_never().is_none());
    _ = (&mut loads).now_or_never();
    drop(holder);
    store.execute(post("a", 1)).await.unwrap();
    assert_eq!(store.load::<Account>("a").await.unwrap().cents, 3);
}

#[tokio::test]
async fn a_key_of_another_kind_of_command_is_refused() {
    let (store, keyed) = (memory().await, || CommandOptions::new().idempotency_key("k"));
    store.execute_with(post("a", 1), keyed()).await.unwrap();
    let result = store.execute_with(Turn { dial: 1, by: 1 }, keyed()).await;
    assert!(
        matches!(&result, Err(CommandError::Invalid(error)) if error.kind() == ErrorKind::IdempotencyMismatch),
        "{result:?}"
    );
}

struct Linger(Arc<AtomicU32>);

#[command]
async fn linger(cmd: &Linger, _total: &Total) -> Turned {
    cmd.0.fetch_add(1, Ordering::SeqCst);
    std::future::pending().await
}

#[tokio::test]
async fn commands_do_not_queue_for_a_state_that_they_only_read() {
    let (store, entered) = (memory().await, Arc::new(AtomicU32::new(0)));
    store.load::<Total>(()).await.unwrap();
    join_all((0..2).map(|_| store.execute(Linger(entered.clone())))).now_or_never();
    assert_eq!(entered.load(Ordering::SeqCst), 2);
}

#[tokio::test]
async fn an_aggregates_command_may_not_write_for_another_id() {
    let store = memory().await;
    let result = store.execute(TurnNeighbour(1)).await;
    assert!(
        matches!(&result, Err(CommandError::Invalid(error)) if error.to_string().contains("another id")),
        "{result:?}"
    );
    assert_eq!(head(&store).await, 0);
}

#[tokio::test]
async fn a_handler_gets_services_the_clock_and_metadata() {
    let store = Store::builder()
        .clock(|| time(40))
        .shared_service::<dyn Rate>(Arc::new(2))
        .open("memory:")
        .await
        .unwrap();
    store
        .execute_with(
            TurnAtRate { dial: 1 },
            CommandOptions::new().metadata(Metadata::new().with_correlation_id("r")),
        )
        .await
        .unwrap();
    assert_eq!(
        store.load::<Dial>(1).await.unwrap().into_inner(),
        Dial { setting: 42, last: Some((time(40), Some("r".into()))) }
    );
    let missing = memory().await.execute(TurnAtRate { dial: 1 }).await;
    assert!(
        matches!(&missing, Err(CommandError::Store(error)) if error.to_string().contains("dyn suite::commands::Rate")),
        "{missing:?}"
    );
}

#[tokio::test]
async fn the_command_enum_executes_like_its_commands() {
    let store = Store::builder().shared_service::<dyn Rate>(Arc::new(2)).open("memory:").await.unwrap();
    let command: DialCommand = serde_json::from_value(json!({"Turn": {"dial": 1, "by": 2}})).unwrap();
    assert_eq!(command, Turn { dial: 1, by: 2 }.into());
    assert_eq!(
        store.execute(command).await.unwrap().events::<DialEvent>().unwrap(),
        [DialEvent::Turned(Turned { dial: 1, by: 2 })]
    );
    let rejected = store.execute(DialCommand::TurnAtRate(TurnAtRate { dial: 1 })).await;
    assert!(matches!(rejected, Err(CommandError::Rejected(reason)) if reason == "anonymous"));
}

#[derive(Default, Clone)]
struct Total(i64);

#[projection]
impl Total {
    #[apply]
    fn posted(&mut self, event: &Posted) {
        self.0 += event.cents;
    }
}

struct Report {
    accounts: Vec<String>,
    dials: Vec<(u32, bool)>,
}

#[command]
fn report(
    cmd: &Report,
    #[id(cmd.accounts)] accounts: &[Account],
    total: &Total,
    #[id(cmd.dials.iter().map(|dial| dial.0))] dials: &[Dial],
) -> Vec<Posted> {
    let figures = accounts
        .iter()
        .map(|account| account.cents)
        .chain([total.0])
        .chain(dials.iter().map(|dial| dial.setting.into()));
    figures.map(|cents| posted("report", cents)).collect()
}

#[tokio::test]
async fn a_free_command_decides_over_lists_and_states_of_different_types() {
    let store = memory().await;
    store.append_events((posted("a", 1), posted("b", 2), Turned { dial: 1, by: 9 })).await.unwrap();
    let accounts = ["b", "a", "none", "b"].map(String::from).to_vec();
    let events =
        store.execute(Report { accounts, dials: vec![(1, true)] }).await.unwrap().events::<Posted>().unwrap();
    assert_eq!(events.iter().map(|event| event.cents).collect::<Vec<_>>(), [2, 1, 0, 2, 3, 9]);
    assert_eq!(store.load::<Total>(()).await.unwrap().0, 20);
}
