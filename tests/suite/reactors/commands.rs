//! Which commit counts as a repeat of a reactor's command.

use std::{
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, AtomicU32, Ordering},
    },
    time::Duration,
};

use futures_util::future::{BoxFuture, try_join_all};
use tokio::sync::Semaphore;

use crate::{idempotency_keys::keyed, stores::*};

on_every_store![
    a_reactor_that_pays_whoever_is_unpaid_pays_each_once,
    a_commit_under_another_number_prevents_a_repeat,
];

#[derive(Event, Serialize, Deserialize, JsonSchema)]
struct Payday;

/// Pays those of its accounts that are empty, or all of them, and fails once after its first payment.
struct Payroll {
    accounts: fn() -> Vec<String>,
    only_unpaid: bool,
    has_failed: AtomicBool,
}

#[reactor(name = "payroll")]
impl Payroll {
    #[on]
    async fn payday(&self, _: &Payday, reaction: &Reaction) -> Result<(), BoxError> {
        for account in (self.accounts)() {
            if !self.only_unpaid || reaction.store().load::<Account>(&account).await?.cents == 0 {
                reaction.execute(post(&account, 100)).await?;
                if !self.has_failed.swap(true, Ordering::SeqCst) {
                    return Err("once more".into());
                }
            }
        }
        Ok(())
    }
}

fn three() -> Vec<String> {
    ["a", "b", "c"].map(String::from).into()
}

async fn run_payroll(store: &Store, accounts: fn() -> Vec<String>, only_unpaid: bool) {
    let pause = Duration::from_millis(2);
    let options = ReactorOptions::new().retry(RetryPolicy::never().with_backoff(pause, pause));
    let payroll = Payroll { accounts, only_unpaid, has_failed: false.into() };
    let running = store.start_reactor(payroll, options).await.unwrap();
    running.caught_up().await.unwrap();
    running.stop().await.unwrap();
}

async fn balances(store: &Store) -> Vec<i64> {
    store.load_many::<Account>(three()).await.unwrap().iter().map(|account| account.cents).collect()
}

async fn a_reactor_that_pays_whoever_is_unpaid_pays_each_once(place: &Place) {
    let store = place.open().await;
    store.append_events(Payday).await.unwrap();
    run_payroll(&store, three, true).await;
    assert_eq!(balances(&store).await, [100, 100, 100]);
    store.reset_subscriber("payroll", ResetTo::Beginning).await.unwrap();
    run_payroll(&store, || three().into_iter().rev().collect(), false).await;
    assert_eq!(balances(&store).await, [100, 100, 100]);
}

async fn a_commit_under_another_number_prevents_a_repeat(place: &Place) {
    struct Keys(Seen<String>);
    #[reactor(name = "payroll")]
    impl Keys {
        #[on]
        fn payday(&self, _: &Payday, reaction: &Reaction) {
            self.0.push(reaction.idempotency_key().to_owned());
        }
    }
    let store = place.open().await;
    let keys = Seen::default();
    store.append_events(Payday).await.unwrap();
    let running = store.start_reactor(Keys(keys.clone()), ReactorOptions::new()).await.unwrap();
    running.caught_up().await.unwrap();
    running.stop().await.unwrap();
    // The second command was rejected, and so left its number unused.
    for (account, number) in [("b", 1), ("a", 3)] {
        let options = CommandOptions::new().idempotency_key(format!("{}/Post/{number}", keys.all()[0]));
        store.execute_with(post(account, 100), options).await.unwrap();
    }
    store.reset_subscriber("payroll", ResetTo::Beginning).await.unwrap();
    run_payroll(&store, three, false).await;
    assert_eq!(balances(&store).await, [100, 100, 100]);
}

fn random_id() -> String {
    Uuid::from_u128(fastrand::u128(..)).to_string()
}

#[tokio::test]
async fn a_command_for_an_id_that_the_handler_makes_anew_is_not_repeated() {
    static COUNTER: AtomicU32 = AtomicU32::new(0);
    let makers: [fn() -> Vec<String>; 5] = [
        || vec![COUNTER.fetch_add(1, Ordering::SeqCst).to_string()],
        || vec![fastrand::u32(100_000..).to_string()],
        || vec![Uuid::now_v7().to_string()],
        || vec![random_id(), random_id()],
        || vec![format!("order-{}", fastrand::u64(1 << 60..))],
    ];
    for make in makers {
        let store = memory().await;
        store.append_events(Payday).await.unwrap();
        run_payroll(&store, make, false).await;
        store.reset_subscriber("payroll", ResetTo::Beginning).await.unwrap();
        run_payroll(&store, make, false).await;
        assert_eq!(head(&store).await, 1 + make().len() as u64);
    }
}

#[tokio::test]
async fn random_ids_that_the_handler_was_given_are_each_paid_once_in_any_order() {
    static STAFF: LazyLock<Vec<String>> = LazyLock::new(|| (0..6).map(|_| random_id()).collect());
    let shuffled = || {
        let mut staff = STAFF.clone();
        fastrand::shuffle(&mut staff);
        staff
    };
    for only_unpaid in [true, false].repeat(10) {
        let store = memory().await;
        store.append_events(Payday).await.unwrap();
        run_payroll(&store, shuffled, only_unpaid).await;
        let accounts = store.load_many::<Account>(&*STAFF).await.unwrap();
        assert_eq!(accounts.iter().map(|account| account.cents).collect::<Vec<_>>(), [100; 6]);
    }
}

type Script = for<'a> fn(u32, &'a Reaction) -> BoxFuture<'a, Result<(), BoxError>>;

/// A reactor whose handler is told how often it has been called.
struct Scripted(Script, AtomicU32);

#[reactor(name = "scripted")]
impl Scripted {
    #[on]
    async fn payday(&self, _: &Payday, reaction: &Reaction) -> Result<(), BoxError> {
        (self.0)(self.1.fetch_add(1, Ordering::SeqCst), reaction).await
    }
}

/// Delivers one event twice, and returns the events that the handler has led to.
async fn deliver_twice(script: Script) -> Vec<EventRecord> {
    let store = memory().await;
    store.append_events(Payday).await.unwrap();
    let reactor = Scripted(script, 0.into());
    let running = store.start_reactor(reactor, ReactorOptions::new()).await.unwrap();
    running.caught_up().await.unwrap();
    store.reset_subscriber("scripted", ResetTo::Beginning).await.unwrap();
    running.caught_up().await.unwrap();
    log(&store).await.split_off(1)
}

fn accounts_in(records: &[EventRecord]) -> Vec<String> {
    records
        .iter()
        .map(|record| record.payload.to_value().unwrap()["account"].as_str().unwrap().to_owned())
        .collect()
}

#[tokio::test]
async fn a_command_is_recognised_after_many_that_wrote_nothing() {
    let records = deliver_twice(|delivery, reaction| {
        Box::pin(async move {
            for _ in (0..100).filter(|_| delivery == 0) {
                reaction.execute(post("idle", 0)).await?;
            }
            reaction.execute(post("a", 1)).await?;
            Ok(())
        })
    });
    assert_eq!(accounts_in(&records.await), ["a"]);
}

#[tokio::test]
async fn commands_that_run_at_once_are_recognised_in_another_order() {
    let records = deliver_twice(|delivery, reaction| {
        Box::pin(async move {
            let numbers: Vec<u32> = if delivery == 0 { (0..100).collect() } else { (0..150).rev().collect() };
            try_join_all(numbers.iter().map(|number| reaction.execute(post(&number.to_string(), 1)))).await?;
            Ok(())
        })
    });
    let mut paid: Vec<u32> =
        accounts_in(&records.await).iter().map(|account| account.parse().unwrap()).collect();
    paid.sort_unstable();
    assert_eq!(paid, (0..150).collect::<Vec<_>>());
}

#[derive(Event, Serialize, Deserialize, JsonSchema)]
struct Reminded {
    account: String,
}

struct Remind(&'static str);

#[command]
fn remind(cmd: &Remind, #[id(cmd.0)] _account: &Account) -> Reminded {
    Reminded { account: cmd.0.into() }
}

struct Gift(&'static str);

#[command]
fn gift(cmd: &Gift) -> Posted {
    posted(cmd.0, 1)
}

#[tokio::test]
async fn a_free_command_is_recognised_by_the_ids_that_it_writes() {
    let records = deliver_twice(|delivery, reaction| {
        Box::pin(async move {
            for account in if delivery == 0 { ["a"].as_slice() } else { &["b", "a"] } {
                reaction.execute(Remind(account)).await?;
                reaction.execute(Gift(account)).await?;
            }
            Ok(())
        })
    });
    assert_eq!(accounts_in(&records.await), ["a", "a", "b", "b"]);
}

struct GiftTo(String);

#[command]
fn gift_to(cmd: &GiftTo) -> Posted {
    posted(&cmd.0, 1)
}

#[tokio::test]
async fn a_command_without_states_tells_made_up_ids_from_given_ones() {
    let made_up = deliver_twice(|_, reaction| {
        Box::pin(async move {
            reaction.execute(GiftTo(fastrand::u32(100_000..).to_string())).await?;
            Ok(())
        })
    });
    assert_eq!(made_up.await.len(), 1);

    static STAFF: LazyLock<[String; 3]> = LazyLock::new(|| [random_id(), random_id(), random_id()]);
    let given = deliver_twice(|delivery, reaction| {
        Box::pin(async move {
            let order = [[0].as_slice(), &[1, 2, 0], &[2, 1, 0]][delivery.min(2) as usize];
            for &index in order {
                reaction.execute(GiftTo(STAFF[index].clone())).await?;
            }
            Ok(())
        })
    });
    assert_eq!(accounts_in(&given.await), [0, 2, 1].map(|index| STAFF[index].clone()));
}

#[derive(Event, Serialize, Deserialize, JsonSchema)]
struct Opened {
    #[id]
    account: String,
    parent: String,
}

#[derive(Default, Clone)]
struct Branch;

#[aggregate(id = account)]
impl Branch {
    #[command]
    fn open(&self, cmd: &OpenBranch) -> Opened {
        Opened { account: cmd.account.clone(), parent: cmd.parent.clone() }
    }

    #[apply]
    fn opened(&mut self, _: &Opened) {}
}

struct OpenBranch {
    account: String,
    parent: String,
}

#[tokio::test]
async fn a_made_up_id_is_not_taken_as_given_because_its_commit_mentions_a_given_one() {
    static PARENT: LazyLock<String> = LazyLock::new(random_id);
    let records = deliver_twice(|_, reaction| {
        Box::pin(async move {
            for account in [PARENT.clone(), random_id()] {
                reaction.execute(OpenBranch { account, parent: PARENT.clone() }).await?;
            }
            Ok(())
        })
    });
    assert_eq!(records.await.len(), 2);
}

#[tokio::test]
async fn a_commit_that_only_mentions_an_aggregates_id_is_not_that_aggregates() {
    let records = deliver_twice(|delivery, reaction| {
        Box::pin(async move {
            let (account, parent) = if delivery == 0 { ("a", "b") } else { ("b", "a") };
            reaction.execute(OpenBranch { account: account.into(), parent: parent.into() }).await?;
            Ok(())
        })
    });
    assert_eq!(accounts_in(&records.await), ["a", "b"]);
}

/// Pays an account if the fund is untouched, and otherwise reminds it.
struct PayOrRemind {
    account: &'static str,
}

#[command]
fn pay_or_remind(
    cmd: &PayOrRemind,
    #[id(cmd.account)] _account: &Account,
    #[id("fund")] fund: &Account,
) -> (Vec<Posted>, Option<Reminded>) {
    match fund.cents == 0 {
        true => (vec![posted(cmd.account, 1), posted("fund", -1)], None),
        false => (Vec::new(), Some(Reminded { account: cmd.account.into() })),
    }
}

#[tokio::test]
async fn a_command_is_recognised_though_it_would_have_decided_otherwise_before_another_commit() {
    let records = deliver_twice(|delivery, reaction| {
        Box::pin(async move {
            for &account in &["a", "b"][delivery.min(1) as usize..] {
                reaction.execute(PayOrRemind { account }).await?;
            }
            Ok(())
        })
    });
    assert_eq!(accounts_in(&records.await), ["a", "fund", "b"]);
}

struct Chase {
    account: &'static str,
    is_late: bool,
}

#[command]
fn chase(cmd: &Chase, #[id(cmd.account)] _account: &Account) -> (Option<Posted>, Option<Reminded>) {
    match cmd.is_late {
        true => (Some(posted(cmd.account, 5)), None),
        false => (None, Some(Reminded { account: cmd.account.into() })),
    }
}

#[tokio::test]
async fn a_command_is_recognised_though_it_now_decides_on_another_type_of_event() {
    let records = deliver_twice(|delivery, reaction| {
        Box::pin(async move {
            for account in ["a", "b"] {
                reaction.execute(Chase { account, is_late: delivery > 0 }).await?;
            }
            Ok(())
        })
    });
    assert_eq!(accounts_in(&records.await), ["a", "b"]);
}

#[tokio::test]
async fn a_transfer_is_not_taken_for_the_one_in_the_other_direction() {
    let records = deliver_twice(|delivery, reaction| {
        Box::pin(async move {
            let (from, to) = if delivery == 0 { ("a", "b") } else { ("b", "a") };
            reaction.execute(Swap { from, to }).await?;
            Ok(())
        })
    });
    assert_eq!(accounts_in(&records.await), ["a", "b", "b", "a"]);
}

struct Swap {
    from: &'static str,
    to: &'static str,
}

#[command]
fn swap(cmd: &Swap, #[id(cmd.from)] _from: &Account, #[id(cmd.to)] _to: &Account) -> (Posted, Reminded) {
    (posted(cmd.from, 1), Reminded { account: cmd.to.into() })
}

#[tokio::test]
async fn a_key_of_the_handlers_own_holds_for_an_id_that_it_makes_anew() {
    let records = deliver_twice(|_, reaction| {
        Box::pin(async move {
            // The handler goes on after a failure, as some do.
            let result =
                reaction.execute_with(post(&random_id(), 1), keyed(reaction.idempotency_key())).await;
            reaction.execute(post(if result.is_ok() { "a" } else { "failed" }, 1)).await?;
            Ok(())
        })
    });
    assert_eq!(accounts_in(&records.await)[1..], ["a"]);
}

#[tokio::test]
async fn a_command_that_another_delivery_commits_meanwhile_under_another_number_is_not_repeated() {
    let records = deliver_twice(|_, reaction| {
        Box::pin(async move {
            reaction.execute(post("a", 1)).await?;
            let rival = keyed(&format!("{}/Post/7", reaction.idempotency_key()));
            reaction.store().execute_with(post("b", 1), rival).await?;
            assert!(reaction.execute(post("b", 1)).await?.is_repeat());
            Ok(())
        })
    });
    assert_eq!(accounts_in(&records.await), ["a", "b"]);
}

/// Waits for a permit from its gate, if it has one, each time that it decides.
struct Gated {
    account: &'static str,
    gate: Option<Arc<Semaphore>>,
}

#[command]
async fn gated(cmd: &Gated, #[id(cmd.account)] _account: &Account) -> Posted {
    if let Some(gate) = &cmd.gate {
        drop(gate.acquire().await);
    }
    posted(cmd.account, 1)
}

#[tokio::test]
async fn a_commit_that_comes_to_light_while_a_command_is_being_compared_is_not_repeated() {
    let records = deliver_twice(|delivery, reaction| {
        Box::pin(async move {
            if delivery > 0 {
                return Ok(());
            }
            let store = reaction.store();
            let open = |account| Gated { account, gate: None };
            let rival = |number: u32| keyed(&format!("{}/Gated/{number}", reaction.idempotency_key()));
            store.append_events(vec![posted("x", 0), posted("y", 0)]).await?;
            store.execute_with(open("z"), rival(5)).await?;

            // The command for x stops while it is compared with the commit for z.
            let gate = Arc::new(Semaphore::new(0));
            let slow = reaction.execute(Gated { account: "x", gate: Some(gate.clone()) });
            let mut slow = std::pin::pin!(slow);
            assert!(tokio::time::timeout(Duration::from_millis(100), &mut slow).await.is_err());
            // Another delivery commits for x, and the command for y finds that commit.
            store.execute_with(open("x"), rival(7)).await?;
            reaction.execute(open("y")).await?;
            gate.add_permits(1);
            slow.await?;
            Ok(())
        })
    });
    assert_eq!(accounts_in(&records.await)[2..], ["z", "x", "y"]);
}
