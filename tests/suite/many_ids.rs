//! Work over many ids at once. Matching each against each would take these tests far beyond their patience.

use crate::stores::*;

const IDS: u64 = 12_000;

fn accounts() -> impl Iterator<Item = String> {
    (0..IDS).map(|number| number.to_string())
}

/// The work never yields, so a timeout could not end it.
async fn patiently(work: impl Future<Output = ()>) {
    let started = std::time::Instant::now();
    work.await;
    assert!(started.elapsed() < PATIENCE);
}

struct PayAll(Vec<String>);

#[command]
fn pay_all(cmd: &PayAll, #[id(cmd.0)] _accounts: &[Account]) -> Vec<Posted> {
    cmd.0.iter().map(|account| posted(account, 1)).collect()
}

#[tokio::test]
async fn a_command_over_a_long_list_folds_each_event_into_its_own_state() {
    let store = memory().await;
    patiently(async { _ = store.execute(PayAll(accounts().collect())).await.unwrap() }).await;
    assert!(
        store.load_many::<Account>(accounts()).await.unwrap().iter().all(|account| account.postings == 1)
    );
}

#[tokio::test]
async fn a_long_unit_of_work_commits() {
    let store = memory().await;
    patiently(async {
        let mut work = store.unit_of_work();
        for account in accounts() {
            work.execute(post(&account, 1)).await.unwrap();
        }
        assert_eq!(work.commit().await.unwrap().last_sequence_number(), Some(IDS));
    })
    .await;
}

#[tokio::test]
async fn an_import_checks_a_hooks_condition_for_each_of_its_commits() {
    let unique = |mut draft: Draft| async move {
        let query = having(draft.events()[0].payload.clone());
        draft.add_condition(&query, None)?;
        Ok(draft)
    };
    let store = Store::builder().before_append(unique).open("memory:").await.unwrap();
    store.add_index("name").await.unwrap();
    let commits = || accounts().map(|name| event("claimed", json!({"name": name})).to_vec());
    assert_fails!(
        store.import(commits().take(50).chain(commits().skip(20).take(1))).await,
        InvalidInput,
        "earlier commit"
    );
    patiently(async { assert_eq!(store.import(commits()).await.unwrap().committed_count, IDS) }).await;
}
