//! An idempotency key belongs to the command and the ids that first used it.

use crate::stores::*;

on_every_store![a_key_that_another_id_has_used_is_refused,];

pub fn keyed(key: &str) -> CommandOptions {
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
    let accounts = store.load_many::<Account>(["a", "b", "c"]).await.unwrap();
    assert_eq!(accounts.iter().map(|account| account.cents).collect::<Vec<_>>(), [9, 2, 0]);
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
