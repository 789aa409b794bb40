//! Which commit counts as a repeat of a command.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use crate::stores::*;

on_every_store![
    a_reactor_that_pays_whoever_is_unpaid_pays_each_once,
    a_key_that_has_only_a_name_and_a_number_still_prevents_a_repeat,
    a_key_that_another_id_has_used_is_refused,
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

async fn a_key_that_has_only_a_name_and_a_number_still_prevents_a_repeat(place: &Place) {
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

#[tokio::test]
async fn a_command_for_an_id_that_the_handler_has_just_made_is_not_repeated() {
    let store = memory().await;
    store.append_events(Payday).await.unwrap();
    // The pause lets the ids of the two deliveries differ in their time too.
    let fresh = || {
        std::thread::sleep(Duration::from_millis(2));
        vec![Uuid::now_v7().to_string()]
    };
    run_payroll(&store, fresh, false).await;
    assert_eq!(head(&store).await, 2);
}

fn keyed(key: &str) -> CommandOptions {
    CommandOptions::new().idempotency_key(key)
}

#[track_caller]
fn assert_mismatch<E: std::fmt::Debug>(result: Result<Executed, CommandError<E>>) {
    let is_mismatch = matches!(&result, Err(CommandError::Invalid(error)) if error.kind() == ErrorKind::IdempotencyMismatch);
    assert!(is_mismatch, "{result:?}");
}

async fn a_key_that_another_id_has_used_is_refused(place: &Place) {
    let store = place.open().await;
    store.execute_with(post("a", 9), keyed("post")).await.unwrap();
    assert_mismatch(store.execute_with(post("b", 9), keyed("post")).await);

    let transfer = |to: &str| Transfer { from: "a".into(), to: to.into(), cents: 1 };
    store.execute_with(transfer("b"), keyed("transfer")).await.unwrap();
    assert_mismatch(store.execute_with(transfer("c"), keyed("transfer")).await);
    assert!(store.execute_with(transfer("b"), keyed("transfer")).await.unwrap().is_repeat());

    let unit = async |accounts: &[&str]| {
        let mut work = store.unit_of_work_with(keyed("unit"));
        work.execute(post("idle", 0)).await.unwrap();
        for account in accounts {
            work.execute(post(account, 1)).await.unwrap();
        }
        work.commit().await
    };
    unit(&["a", "b"]).await.unwrap();
    assert!(unit(&["a", "b"]).await.unwrap().is_repeat());
    assert_fails!(unit(&["a", "c"]).await, IdempotencyMismatch, "\"unit\"");
    assert_eq!(balances(&store).await, [9, 2, 0]);
}

#[tokio::test]
async fn a_unit_whose_key_is_taken_for_other_ids_while_it_is_staged_is_refused() {
    let store = memory().await;
    let mut work = store.unit_of_work_with(keyed("k"));
    work.execute(post("a", 1)).await.unwrap();
    store.execute_with(post("b", 1), keyed("k")).await.unwrap();
    assert_fails!(work.commit().await, IdempotencyMismatch);
}

struct CopyBalance {
    from: String,
    to: String,
}

#[command]
fn copy_balance(cmd: &CopyBalance, #[id(cmd.from)] from: &Account) -> Posted {
    posted(&cmd.to, from.cents)
}

#[tokio::test]
async fn a_command_that_reads_one_id_and_writes_another_can_be_repeated() {
    let store = memory().await;
    for is_repeat in [false, true] {
        let command = CopyBalance { from: "a".into(), to: "b".into() };
        assert_eq!(store.execute_with(command, keyed("k")).await.unwrap().is_repeat(), is_repeat);
    }
}
