//! Processes that wait for the write lock, and are all stored by the first that gets it.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use rig::{
    place::{Kind, with},
    server::Server,
};
use tokio::task::JoinHandle;

use super::{as_role, number, run};
use crate::stores::*;

const WAITING: &str =
    "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'";
const COMMITS: &str = "SELECT count(DISTINCT xmin::text) FROM factstr.factstr_events";

async fn hold_lock(url: &str) -> Box<dyn backend::Transaction> {
    backend::open(url, &Default::default()).await.unwrap().begin().await.unwrap()
}

/// Starts the work, and returns once one more session is waiting for the lock.
async fn line_up<T: Send + 'static>(
    url: &str,
    work: impl Future<Output = T> + Send + 'static,
) -> JoinHandle<T> {
    let before = number(url, WAITING).await;
    let task = tokio::spawn(work);
    eventually("it waits for the lock", async || number(url, WAITING).await > before).await;
    task
}

/// Opens a store of its own, and appends two events.
async fn append_pair(url: String) -> Result<AppendResult, Error> {
    Store::open(&url).await?.append([event("first", json!(1)), event("second", json!(2))].concat()).await
}

/// Lines up an append through each URL, and returns how many transactions they took.
async fn commits_for(direct_url: &str, urls: &[String]) -> i64 {
    let lock = hold_lock(direct_url).await;
    let before = number(direct_url, COMMITS).await;
    let mut appends = Vec::new();
    for url in urls {
        appends.push(line_up(direct_url, append_pair(url.clone())).await);
    }
    lock.rollback().await;
    let mut ends: Vec<_> =
        join_all(appends).await.into_iter().map(|done| done.unwrap().unwrap().last_sequence_number).collect();
    ends.sort_unstable();
    assert!(ends.windows(2).all(|pair| pair[0] + 2 == pair[1]), "{ends:?}");
    number(direct_url, COMMITS).await - before
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_that_wait_share_one_commit_also_through_a_pooler() {
    let server = Server::start(&[]);
    for url in [server.url.clone(), server.pooler()] {
        assert_eq!(commits_for(&server.url, &vec![url; 4]).await, 1);
    }
    assert_eq!(number(&server.url, "SELECT count(*) FROM factstr.factstr_waiting").await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_that_asks_for_other_durability_or_lacks_the_rights_commits_by_itself() {
    let place = Place::new(Kind::Postgres).await;
    let url = &place.location;
    place.open().await;
    let role = format!("factstr_app_{:x}", fastrand::u64(..));
    let grants = format!(
        "CREATE ROLE {role} LOGIN PASSWORD 'p'; GRANT USAGE ON SCHEMA factstr TO {role}; \
         GRANT SELECT ON ALL TABLES IN SCHEMA factstr TO {role}; \
         GRANT INSERT ON factstr.factstr_events, factstr.factstr_index TO {role}"
    );
    run(url, &grants).await;
    let urls = [
        with(url, "options=-csynchronous_commit%3Dlocal"),
        url.clone(),
        as_role(url, &format!("{role}:p")),
        with(url, "options=-cdefault_transaction_isolation%3Dserializable"),
    ];
    assert_eq!(commits_for(url, &urls).await, 4);
    run(url, &format!("DROP OWNED BY {role}; DROP ROLE {role}")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_condition_is_checked_against_the_others_in_the_commit() {
    let place = Place::new(Kind::Postgres).await;
    let url = &place.location;
    place.open().await.execute(post("a", 10)).await.unwrap();
    let lock = hold_lock(url).await;
    let mut commands = Vec::new();
    // The first one leads, so neither of those for "a" is in the index when the other is checked.
    for (account, cents) in [("c", 1), ("a", -10), ("a", -10), ("b", 1)] {
        let store = place.open().await;
        commands.push(line_up(url, async move { store.execute(post(account, cents)).await.is_ok() }).await);
    }
    lock.rollback().await;
    assert_eq!(try_join_all(commands).await.unwrap(), [true, true, false, true]);
    assert_eq!(number(url, COMMITS).await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_that_has_given_up_or_been_ended_is_not_stored_by_another() {
    let place = Place::new(Kind::Postgres).await;
    let url = &place.location;
    let lock = hold_lock(url).await;
    let patient = line_up(url, append_pair(url.clone())).await;

    let impatient = Store::builder().lock_timeout(Duration::from_millis(300)).open(url).await.unwrap();
    assert_fails!(impatient.append(event("late", json!(1))).await, Unavailable, "write lock");

    let mut process = std::process::Command::new(rig_program());
    process.args(["worker", "append", &with(url, "application_name=doomed"), "0"]);
    let process = rig::process::Process::start(&mut process, place.file("doomed.log"));
    eventually("it waits too", async || number(url, WAITING).await == 2).await;
    drop(process);
    run(
        url,
        "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE application_name = 'doomed'",
    )
    .await;
    assert_eq!(number(url, "SELECT count(*) FROM factstr.factstr_waiting").await, 2);

    lock.rollback().await;
    patient.await.unwrap().unwrap();
    assert_eq!(head(&impatient).await, 2);
    assert_eq!(number(url, "SELECT count(*) FROM factstr.factstr_waiting").await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_the_server_refuses_fails_no_other() {
    let place = Place::new(Kind::Postgres).await;
    let url = &place.location;
    let store = place.open().await;
    run(url, "ALTER TABLE factstr.factstr_events ADD CHECK (event_type <> 'poison')").await;
    let lock = hold_lock(url).await;
    let first = line_up(url, append_pair(url.clone())).await;
    let poison = line_up(url, async move { store.append(event("poison", json!(1))).await }).await;
    let last = line_up(url, append_pair(url.clone())).await;
    lock.rollback().await;
    assert!(first.await.unwrap().is_ok() && poison.await.unwrap().is_err() && last.await.unwrap().is_ok());
    assert_eq!(head(&place.open().await).await, 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_writer_is_acknowledged_until_the_standby_has_the_shared_commit() {
    let [primary, standby] = Server::start_with_standby();
    let url = &primary.url;
    let lock = hold_lock(url).await;
    let leader = line_up(url, append_pair(url.clone())).await;
    let follower = line_up(url, append_pair(url.clone())).await;
    standby.kill().await;
    lock.rollback().await;
    let cancel = "SELECT count(pg_cancel_backend(pid)) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    eventually("the wait was cancelled", async || number(url, cancel).await > 0).await;
    let waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    eventually("both wait", async || follower.is_finished() || number(url, waiting).await == 2).await;
    assert!(!leader.is_finished() && !follower.is_finished());
    assert_eq!(number(url, COMMITS).await, 1);
    standby.follow(&primary).await;
    assert!(leader.await.unwrap().is_ok() && follower.await.unwrap().is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_table_of_requests_stays_small_without_vacuum() {
    let place = Place::new(Kind::Postgres).await;
    let url = &place.location;
    place.open().await;
    let bloat = "ALTER TABLE factstr.factstr_waiting SET (autovacuum_enabled = false); \
                 INSERT INTO factstr.factstr_waiting SELECT '2000-01-01', -n, repeat('x', 1000) FROM generate_series(1, 5000) n";
    run(url, bloat).await;
    eventually("it was emptied", async || {
        commits_for(url, std::slice::from_ref(url)).await;
        number(url, "SELECT pg_total_relation_size('factstr.factstr_waiting')").await < 100_000
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn any_name_of_a_schema_stays_a_name_in_the_routines() {
    let place = Place::new(Kind::Postgres).await;
    let url = with(&place.location, "schema=%24%24%27%22%5C%7Bquote%7D%7Bschema%7D%3B");
    let lock = hold_lock(&url).await;
    let appends =
        [line_up(&url, append_pair(url.clone())).await, line_up(&url, append_pair(url.clone())).await];
    lock.rollback().await;
    assert!(try_join_all(appends).await.unwrap().iter().all(Result::is_ok));
    let commits = r#"SELECT count(DISTINCT xmin::text) FROM "$$'""\{quote}{schema};".factstr_events"#;
    assert_eq!(number(&url, commits).await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_whose_request_was_dropped_still_knows_that_it_is_not_stored() {
    let place = Place::new(Kind::Postgres).await;
    let url = &place.location;
    let lock = hold_lock(url).await;
    let store = Store::builder().lock_timeout(Duration::from_secs(3)).open(url).await.unwrap();
    let append = line_up(url, async move { store.append(event("late", json!(1))).await }).await;
    run(url, "DELETE FROM factstr.factstr_waiting").await;
    assert_fails!(append.await.unwrap(), Unavailable, "write lock");
    lock.rollback().await;
}
