//! Commands for one id that share commits, each decided on the state that the one before it will leave.

use std::{
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{join_all, try_join_all},
};

use crate::{idempotency_keys::keyed, spy::Spy, stores::*};

on_every_store![
    commands_for_one_id_share_commits_and_never_conflict,
    a_command_is_decided_again_if_another_process_has_overtaken_the_one_before_it,
    stores_that_fight_over_a_few_ids_keep_every_condition,
];
on_sql_stores![
    a_command_is_decided_again_if_the_one_before_it_fails,
    no_result_comes_before_the_commit_that_it_rests_on,
];

/// Asserts that each posting was decided on exactly the postings before it.
async fn assert_each_saw_the_last(store: &Store) {
    let mut counts = std::collections::HashMap::<String, u64>::new();
    for record in store.query(&Posted::query()).await.unwrap().event_records {
        let event = Posted::from_record(&record).unwrap();
        let count = counts.entry(event.account).or_default();
        assert_eq!(event.saw, *count, "at event {}", record.sequence_number);
        *count += 1;
    }
}

async fn commands_for_one_id_share_commits_and_never_conflict(place: &Place) {
    let backend = place.backend().await;
    let spy = Arc::new(Spy::new(backend.clone()));
    let store = Store::builder().retry(RetryPolicy::never()).open_backend(spy.clone()).await.unwrap();
    store.execute(post("a", 1)).await.unwrap();
    let lock = backend.begin().await.unwrap();
    let before = spy.transactions();
    let mut commands = pin!(try_join_all((0..100).map(|_| store.execute(post("a", 1)))));
    assert_waits(commands.as_mut()).await;
    lock.rollback().await;
    let numbers: Vec<_> =
        commands.await.unwrap().iter().map(|done| done.last_sequence_number().unwrap()).collect();
    assert!(numbers.is_sorted());
    assert!(spy.transactions() - before < 20, "{} transactions", spy.transactions() - before);
    assert_each_saw_the_last(&store).await;

    let reads = spy.records_read();
    let account = store.load::<Account>("a").await.unwrap();
    assert_eq!((account.cents, account.context_version()), (101, numbers.last().copied()));
    assert_eq!(spy.records_read(), reads, "the last state is in the cache");
}

async fn assert_waits(work: Pin<&mut impl Future>) {
    assert!(tokio::time::timeout(Duration::from_millis(200), work).await.is_err());
}

async fn a_command_is_decided_again_if_another_process_has_overtaken_the_one_before_it(place: &Place) {
    let store = place.open_with(Store::builder().retry(RetryPolicy::never())).await;
    store.execute(post("a", 10)).await.unwrap();
    place.open().await.execute(post("a", -7)).await.unwrap();
    // On the cached state all five would pass.
    let results = join_all((0..5).map(|_| store.execute(post("a", -1)))).await;
    assert_eq!(results.iter().filter(|result| result.is_ok()).count(), 3);
    let is_rejected = |result: &&Result<_, _>| matches!(result, Err(CommandError::Rejected(Insufficient(0))));
    assert_eq!(results.iter().filter(is_rejected).count(), 2);
    assert_each_saw_the_last(&store).await;
}

async fn a_command_is_decided_again_if_the_one_before_it_fails(place: &Place) {
    let store = place.open_with(Store::builder().retry(RetryPolicy::never())).await;
    store.execute(post("a", 10)).await.unwrap();
    let failing = || CommandOptions::new().sql(|_, _| async { Err("no".into()) });
    let (deposit, too_much) =
        tokio::join!(store.execute_with(post("a", 90), failing()), store.execute(post("a", -50)));
    assert!(deposit.is_err() && matches!(too_much, Err(CommandError::Rejected(Insufficient(10)))));
    let (withdrawal, enough) =
        tokio::join!(store.execute_with(post("a", -10), failing()), store.execute(post("a", -4)));
    assert!(withdrawal.is_err() && enough.is_ok());
    assert_eq!(store.load::<Account>("a").await.unwrap().cents, 6);
    assert_each_saw_the_last(&store).await;
}

async fn no_result_comes_before_the_commit_that_it_rests_on(place: &Place) {
    let store = place.open().await;
    store.execute(post("a", 10)).await.unwrap();
    let lock = place.backend().await.begin().await.unwrap();
    let mut first = pin!(store.execute(post("a", -10)));
    assert_waits(first.as_mut()).await;
    let mut rejected = pin!(store.execute(post("a", -1)));
    assert_waits(rejected.as_mut()).await;
    let mut withdrawn = Box::pin(store.execute(post("a", 500)));
    assert_waits(withdrawn.as_mut()).await;
    let mut last = pin!(store.execute(post("a", -100)));
    assert_waits(last.as_mut()).await;
    assert_eq!(store.load::<Account>("a").await.unwrap().cents, 10);

    drop(withdrawn);
    lock.rollback().await;
    // The first command is not polled again, and must not hold up the others.
    assert!(matches!(rejected.await, Err(CommandError::Rejected(Insufficient(0)))));
    assert!(matches!(last.await, Err(CommandError::Rejected(Insufficient(0)))));
    assert_eq!(first.await.unwrap().last_sequence_number(), Some(2));
}

async fn stores_that_fight_over_a_few_ids_keep_every_condition(place: &Place) {
    let stores = [place.open().await, place.open_with(Store::builder().cache_capacity(0)).await];
    try_join_all(["a", "b", "c"].map(|id| stores[0].execute(post(id, 5)))).await.unwrap();
    let task = |number: u64| {
        let store = stores[number as usize % 2].clone();
        tokio::spawn(async move {
            let mut random = fastrand::Rng::with_seed(number);
            for _ in 0..15 {
                let mut ids = ["a", "b", "c"];
                random.shuffle(&mut ids);
                let transfer = Transfer { from: ids[0].into(), to: ids[1].into(), cents: random.i64(1..5) };
                match random.u8(..5) {
                    0 => _ = store.execute(transfer).now_or_never(),
                    _ => assert!(!matches!(store.execute(transfer).await, Err(CommandError::Store(_)))),
                }
            }
        })
    };
    try_join_all((0..12).map(task)).await.unwrap();
    assert_each_saw_the_last(&stores[0]).await;
    let cached = stores[0].load_many::<Account>(["a", "b", "c"]).await.unwrap();
    assert_eq!(cached.iter().map(|account| account.cents).sum::<i64>(), 15);
    for (id, cached) in ["a", "b", "c"].into_iter().zip(cached) {
        let replayed = stores[1].load::<Account>(id).await.unwrap();
        assert_eq!((&*cached, cached.context_version()), (&*replayed, replayed.context_version()));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_that_reads_the_log_sees_the_command_before_its_own() {
    let counts = Seen::default();
    let seen = counts.clone();
    let builder = Store::builder().before_append(move |draft| {
        let seen = seen.clone();
        async move {
            seen.push(draft.query(&EventQuery::all()).await?.event_records.len());
            Ok(draft)
        }
    });
    let store = builder.open("memory:").await.unwrap();
    try_join_all((0..20).map(|_| store.execute(post("a", 1)))).await.unwrap();
    assert_eq!(counts.all(), (0..20).collect::<Vec<_>>());
}

struct Charge(Seen<()>);

#[command]
fn charge(cmd: &Charge, #[id("a")] _account: &Account) -> Posted {
    cmd.0.push(());
    posted("a", 1)
}

#[tokio::test(flavor = "multi_thread")]
async fn copies_with_one_idempotency_key_call_their_handler_once() {
    let store = memory().await;
    let calls = Seen::default();
    try_join_all((0..20).map(|_| store.execute_with(Charge(calls.clone()), keyed("k")))).await.unwrap();
    assert_eq!((calls.count(), head(&store).await), (1, 1));
}

#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
struct Tally(u64);

struct Count {
    account: String,
}

#[aggregate(id = account, snapshot(every = 50))]
impl Tally {
    #[apply]
    fn posted(&mut self, _: &Posted) {
        self.0 += 1;
    }

    #[command]
    fn count(&self, cmd: &Count) -> Posted {
        posted(&cmd.account, 1)
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn commands_that_share_a_commit_save_only_the_snapshots_that_are_due() {
    let place = Place::new(rig::place::Kind::Sqlite).await;
    let spy = Arc::new(Spy::new(place.backend().await));
    let store = Store::builder().open_backend(spy.clone()).await.unwrap();
    store.load::<Tally>("a").await.unwrap();
    let lock = place.backend().await.begin().await.unwrap();
    let before = spy.transactions();
    let mut commands = pin!(try_join_all((0..200).map(|_| store.execute(Count { account: "a".into() }))));
    assert_waits(commands.as_mut()).await;
    lock.rollback().await;
    commands.await.unwrap();
    store.close().await;
    assert!(spy.transactions() - before < 20, "{} transactions", spy.transactions() - before);
    assert_eq!(place.open().await.snapshots().await.unwrap()[0].count, 1);
}
