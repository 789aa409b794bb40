//! MySQL's settings and locks.

use std::time::Duration;

use mysql_async::{Conn, prelude::Queryable};
use rig::{
    other::{self, Database, OtherServer},
    place::{Kind, with},
    proxy::{Action, Proxy, is_other_commit},
};

use crate::stores::*;

pub async fn place() -> Place {
    Place::new(Kind::Other(Database::MySql)).await
}

pub async fn connect(url: &str) -> Conn {
    Conn::from_url(with(url, "prefer_socket=false")).await.unwrap()
}

#[tokio::test]
async fn a_server_that_could_lose_commits_or_give_stale_reads_is_refused_with_the_cure() {
    let server = OtherServer::start(Database::MySql, "--log-bin=binary");
    let mut admin = connect(server.url.trim_end_matches("factstr")).await;
    let open = || other::builder().open(with(&server.url, "connect_timeout=1"));
    assert_fails!(open().await, Incompatible, "sync_binlog = 1");
    admin.query_drop("SET GLOBAL sync_binlog = 1, binlog_format = STATEMENT").await.unwrap();
    assert_fails!(open().await, Incompatible, "binlog_format = ROW");
    admin.query_drop("SET GLOBAL binlog_format = ROW, innodb_flush_log_at_trx_commit = 2").await.unwrap();
    assert_fails!(open().await, Incompatible, "innodb_flush_log_at_trx_commit = 1");
    admin.query_drop("SET GLOBAL innodb_flush_log_at_trx_commit = 1, read_only = 1").await.unwrap();
    assert_fails!(open().await, Unavailable, "read-only");

    // The session's own settings make up for these.
    let odd = "sql_mode = 'NO_BACKSLASH_ESCAPES,EMPTY_STRING_IS_NULL', autocommit = 0, sql_select_limit = 1, max_allowed_packet = 4194304";
    admin.query_drop(format!("SET GLOBAL read_only = 0, {odd}")).await.unwrap();
    let store = open().await.unwrap();
    let payload = json!(r"\'); DROP TABLE factstr_events; -- \");
    store.append(vec![NewEvent::new("noted", payload.clone()); 3]).await.unwrap();
    assert_eq!(
        log(&store).await.iter().map(|record| record.payload.to_value().unwrap()).collect::<Vec<_>>(),
        vec![payload; 3]
    );
    store.append(event("large", json!("'".repeat(3 << 20)))).await.unwrap();
    assert_fails!(
        store.append(event("large", json!("x".repeat(4 << 20)))).await,
        LimitExceeded,
        "on this database"
    );

    admin.query_drop("SET GLOBAL read_only = 1").await.unwrap();
    assert_fails!(store.head().await, Unavailable, "read-only");
    admin.query_drop("SET GLOBAL read_only = 0").await.unwrap();

    admin
        .query_drop("ALTER TABLE factstr.factstr_index ROW_FORMAT = DEFAULT, ENGINE = MyISAM")
        .await
        .unwrap();
    assert_fails!(open().await, Incompatible, "InnoDB");
}

#[tokio::test]
async fn a_stalled_writer_loses_the_lock() {
    let place = place().await;
    let store = place.open().await;
    let has_frozen = Seen::default();
    let seen = has_frozen.clone();
    let freeze = move |request: &[u8]| {
        if !is_other_commit(request) {
            return Action::Pass;
        }
        seen.push(());
        Action::Freeze(request.len())
    };
    let proxy = Proxy::start(&place.location, freeze).await;
    let stalled = other::builder().open(with(&proxy.url, "stall_timeout=2")).await.unwrap();
    tokio::spawn(async move { stalled.append(event("lost", json!(1))).await });
    eventually("the commit was held back", async || has_frozen.count() > 0).await;

    let impatient = place.location.clone();
    let impatient = other::builder().lock_timeout(Duration::from_millis(50)).open(impatient).await.unwrap();
    assert_fails!(impatient.append(event("refused", json!(2))).await, Unavailable, "write lock");
    assert_eq!(store.append(event("noted", json!(3))).await.unwrap().last_sequence_number, 1);
}

/// The test holds the lock that a writer has until its commit is flushed.
#[tokio::test]
async fn a_read_waits_until_the_commit_that_it_may_have_seen_is_durable() {
    let place = place().await;
    let requests = Seen::default();
    let seen = requests.clone();
    let watch = move |request: &[u8]| {
        if is_other_commit(request) {
            seen.push(String::from_utf8_lossy(request).into_owned());
        }
        Action::Pass
    };
    let proxy = Proxy::start(&place.location, watch).await;
    let store = other::builder().open(with(&proxy.url, "request_timeout=3")).await.unwrap();
    store.append(event("noted", json!(1))).await.unwrap();
    let commit = requests.all().remove(0);
    let take_lock = &commit[commit.rfind("DO GET_LOCK").unwrap()..commit.rfind(";COMMIT").unwrap()];

    let mut flushing = connect(&place.location).await;
    flushing.query_drop(take_lock).await.unwrap();
    // The store knows that its own commit is durable, so only a new one has to wait for the head.
    let reader =
        other::builder().create(false).open(with(&place.location, "request_timeout=2&connect_timeout=1"));
    let (reader, subscribers) = tokio::join!(async { reader.await?.head().await }, store.subscribers());
    assert_fails!(reader, Unavailable, "last commit");
    assert_fails!(subscribers, Unavailable, "last commit");
    flushing.query_drop("DO RELEASE_ALL_LOCKS()").await.unwrap();
    assert_eq!(head(&store).await, 1);
}

#[tokio::test]
async fn a_store_that_has_lost_a_table_or_its_settings_is_not_made_anew() {
    for damage in ["DROP TABLE factstr_index", "DELETE FROM factstr_store"] {
        let place = place().await;
        place.open().await.execute(post("a", 1)).await.unwrap();
        connect(&place.location).await.query_drop(damage).await.unwrap();
        assert_fails!(other::builder().open(&place.location).await, Corrupt, "lacks");
    }
}

#[tokio::test]
async fn a_missing_event_is_an_error() {
    let place = place().await;
    let store = place.open_with(Store::builder().cache_capacity(0)).await;
    for _ in 0..3 {
        store.execute(post("a", 1)).await.unwrap();
    }
    connect(&place.location)
        .await
        .query_drop("DELETE FROM factstr_events WHERE sequence_number = 2")
        .await
        .unwrap();
    assert_fails!(store.load::<Account>("a").await, Corrupt, "event 2");
    assert_fails!(store.query(&EventQuery::all()).await, Corrupt, "2");
}

#[tokio::test]
async fn a_unix_socket_works_although_the_server_offers_tls() {
    let socket = Database::MySql.shared_folder().join("socket");
    let url = with(&place().await.location, &format!("socket={}", socket.display()));
    let store = other::builder().open(&url).await.unwrap();
    let host = "SELECT host FROM information_schema.processlist WHERE id = CONNECTION_ID()";
    assert_eq!(store.query_sql::<String>(host, ()).await.unwrap(), ["localhost"]);
    assert_fails!(other::builder().open(with(&url, "ssl-mode=REQUIRED")).await, InvalidInput, "socket");
}

/// Two commits in a row make a store expect that nobody else writes.
async fn write_alone(store: &Store) {
    for _ in 0..3 {
        store.execute(post("a", 1)).await.unwrap();
    }
}

#[tokio::test]
async fn a_lone_writer_commits_in_one_request_unless_the_store_is_not_as_it_has_left_it() {
    let place = place().await;
    let commits = Seen::default();
    let seen = commits.clone();
    let watch = move |request: &[u8]| {
        if is_other_commit(request) {
            seen.push(String::from_utf8_lossy(request).into_owned());
        }
        Action::Pass
    };
    let proxy = Proxy::start(&place.location, watch).await;
    let store = other::builder().lock_timeout(Duration::from_secs(1)).open(&proxy.url).await.unwrap();
    let other = place.open().await;
    let mut admin = connect(&place.location).await;
    eventually("a commit took the write lock itself", async || {
        write_alone(&store).await;
        commits.all().pop().unwrap().contains("IS_USED_LOCK")
    })
    .await;
    let commit = commits.all().pop().unwrap();
    let take_lock = &commit[commit.find("DO GET_LOCK").unwrap()..commit.find(';').unwrap()];

    admin.query_drop(take_lock).await.unwrap();
    assert_fails!(store.append_events(posted("a", 1)).await, Unavailable, "write lock");
    admin.query_drop("DO RELEASE_ALL_LOCKS()").await.unwrap();

    write_alone(&store).await;
    other.add_index("cents").await.unwrap();
    store.append_events(posted("a", 77)).await.unwrap();
    assert_eq!(found(&other, &having(json!({"cents": 77}))).await, [head(&other).await]);

    // The log is shorter after a backup has been restored.
    write_alone(&store).await;
    let last = head(&store).await;
    for table in ["factstr_events", "factstr_index"] {
        admin.query_drop(format!("DELETE FROM {table} WHERE sequence_number = {last}")).await.unwrap();
    }
    assert_eq!(store.append_events(posted("b", 1)).await.unwrap().last_sequence_number, last);
}
