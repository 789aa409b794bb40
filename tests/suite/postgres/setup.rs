use rig::place::{Kind, server_url, with};

use super::{as_role, number, postgres, run};
use crate::{logs, stores::*};

#[tokio::test]
async fn stores_in_two_schemas_neither_mix_nor_block() {
    let place = Place::new(Kind::Postgres).await;
    let odd = with(&place.location, "schema=a%22%3B%20$$%7B%7D%27%20b");
    let (one, other) = (Store::open(&odd).await.unwrap(), place.open().await);
    let holder = backend::open(&odd, &Default::default()).await.unwrap().begin().await.unwrap();
    other.execute(post("a", 1)).await.unwrap();
    drop(holder);
    one.execute(post("a", 2)).await.unwrap();
    one.stream_all_durable("s", |_| async { Ok(()) }).await.unwrap();
    assert_eq!(
        [one.load::<Account>("a").await.unwrap().cents, other.load::<Account>("a").await.unwrap().cents],
        [2, 1]
    );
}

#[tokio::test]
async fn a_role_without_ddl_uses_a_store_made_from_the_sql() {
    let (place, role) = (Place::new(Kind::Postgres).await, format!("factstr_test_{:x}", fastrand::u64(..)));
    run(&place.location, &format!("CREATE ROLE {role} LOGIN PASSWORD 'p'")).await;
    let url = with(&as_role(&place.location, &format!("{role}:p")), "schema=log");
    assert_fails!(Store::open(with(&url, "ddl=false")).await, NotFound, "migrate --print");
    assert_fails!(Store::open(&url).await, Storage, "cannot create", "permission denied");

    let grants =
        format!("GRANT USAGE ON SCHEMA log TO {role}; GRANT SELECT ON ALL TABLES IN SCHEMA log TO {role}");
    run(&place.location, &format!("{}; {grants}", postgres::setup_sql("log").unwrap())).await;
    let reader = Store::open(with(&url, "ddl=false")).await.unwrap();
    assert_eq!(reader.load::<Account>("a").await.unwrap().version(), 0);
    assert_fails!(reader.append(event("a", json!(1))).await, Storage, "permission denied");

    let grants = "GRANT INSERT ON log.factstr_events TO $; GRANT UPDATE ON log.factstr_store TO $; \
                  GRANT INSERT, UPDATE, DELETE ON log.factstr_index, log.factstr_entries TO $";
    run(&place.location, &grants.replace('$', &role)).await;
    let store = Store::open(&url).await.unwrap();
    store.execute(post("a", 1)).await.unwrap();
    store.stream_all_durable("s", |_| async { Ok(()) }).await.unwrap();
    assert_eq!(
        (store.indexes().await.unwrap().len(), reader.load::<Account>("a").await.unwrap().cents),
        (1, 1)
    );
    store.close().await;
    run(&place.location, &format!("DROP OWNED BY {role}; DROP ROLE {role}")).await;
}

#[tokio::test]
async fn a_database_that_is_not_ours_is_refused_and_left_untouched() {
    let place = Place::new(Kind::Postgres).await;
    let newer = postgres::setup_sql("newer").unwrap();
    let others = "CREATE SCHEMA app; CREATE TABLE app.customers (); CREATE TABLE events (); CREATE TABLE append_batches ()";
    run(&place.location, &format!("{newer}; UPDATE newer.factstr_store SET format = 3; {others}")).await;
    let objects = async || {
        number(
            &place.location,
            "SELECT (SELECT count(*) FROM pg_class) + (SELECT count(*) FROM pg_namespace)",
        )
        .await
    };
    let before = objects().await;
    assert_fails!(Store::open(with(&place.location, "schema=app")).await, Incompatible, "customers");
    assert_fails!(Store::open(with(&place.location, "schema=newer")).await, Incompatible, "format 3");
    assert_fails!(Store::open(&place.location).await, Incompatible, "--from factstr", "?schema=factstr");
    assert_eq!(objects().await, before);
    Store::open(with(&place.location, "schema=factstr")).await.unwrap();
}

#[tokio::test]
async fn bootstrap_creates_a_database_once_and_only_with_a_plain_name() {
    let (server, name) = (server_url(), format!("Factstr_Test_{:x}", fastrand::u64(..)));
    let urls = futures_util::future::try_join_all((0..4).map(|_| postgres::bootstrap(&server, &name)))
        .await
        .unwrap();
    Store::open(&urls[3]).await.unwrap().close().await;
    run(&server, &format!("DROP DATABASE \"{name}\" WITH (FORCE)")).await;
    assert_fails!(Store::open(&urls[0]).await, NotFound, &name);
    for name in ["", "1st", "a-b", "a\"; DROP", "é", &"x".repeat(64)] {
        assert_fails!(postgres::bootstrap(&server, name).await, InvalidInput, "[A-Za-z_][A-Za-z0-9_]*");
    }
}

#[tokio::test]
async fn the_password_appears_in_no_error_log_or_debug_output() {
    logs::capture();
    let (place, secret) = (Place::new(Kind::Postgres).await, "hunter2-secret");
    let cutting = rig::proxy::Proxy::start(&place.location, |_| rig::proxy::Action::CutBefore).await;
    let wrong = as_role(&place.location, &format!("factstr_nobody:{secret}"));
    for url in [
        wrong.clone(),
        as_role(&cutting.url, &format!("u:{secret}")),
        as_role(&place.location, &format!("u:at@{secret}")),
        wrong.replace("postgres://", "postgress://"),
        with(&wrong, "sslmode=sometimes"),
        with(&wrong, "pool_size=0"),
        with(&wrong, "unknown=1"),
        with(&wrong, "port=x"),
    ] {
        let error = Store::open(&url).await.unwrap_err();
        assert!(!format!("{error} {error:?}").contains(secret), "{error}");
    }
    assert_eq!(logs::lines_with(secret), [""; 0]);
    assert!(!format!("{:?}", place.open().await).contains("postgres"));
}

#[tokio::test]
async fn a_servers_defaults_weaken_neither_durability_nor_conditions() {
    let place = Place::new(Kind::Postgres).await;
    place.open().await;
    let trigger = "CREATE FUNCTION durable() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
                   ASSERT current_setting('synchronous_commit') = 'on'; RETURN NULL; END $$; \
                   CREATE CONSTRAINT TRIGGER durable AFTER INSERT ON factstr.factstr_events INITIALLY DEFERRED \
                   FOR EACH ROW EXECUTE FUNCTION durable()";
    run(&place.location, trigger).await;
    for options in [
        "-csynchronous_commit%3Doff",
        "-csynchronous_commit%3Doff%20-cdefault_transaction_isolation%3Dserializable",
    ] {
        let url = with(&place.location, &format!("options={options}"));
        let stores = [Store::open(&url).await.unwrap(), Store::open(&url).await.unwrap()];
        futures_util::future::try_join_all(
            stores.iter().cycle().take(20).map(|store| store.execute(post("a", 1))),
        )
        .await
        .unwrap();
    }
    assert!(
        log(&place.open().await)
            .await
            .iter()
            .map(|record| Posted::from_record(record).unwrap().saw)
            .eq(0..40)
    );
}

#[tokio::test]
async fn plans_made_on_an_empty_store_never_scan_a_million_events() {
    let place = Place::new(Kind::Postgres).await;
    place.open().await;
    // Statistics that say "empty" are the worst case, and nothing will correct them.
    let freeze = ["events", "index"]
        .map(|table| format!("ALTER TABLE factstr.factstr_{table} SET (autovacuum_enabled = false)"));
    run(&place.location, &format!("{}; ANALYZE", freeze.join(";"))).await;
    let store = Store::open(with(&place.location, "pool_size=1&notifications=false")).await.unwrap();
    let exercise = async |round: u32| {
        for n in 0..8 {
            let id = format!("{round}-{n}");
            store.execute_with(post(&id, 1), CommandOptions::new().idempotency_key(&id)).await.unwrap();
            store.execute(post(&id, 1)).await.unwrap();
            store
                .append_if(event("a", json!(1)), &Account::query_for(&id).unwrap(), Some(1))
                .await
                .unwrap_err();
            let newest = store
                .query(&EventQuery::all().with_backwards(true).with_limit(2))
                .await
                .unwrap()
                .event_records;
            assert_eq!(store.find_records(&[newest[0].event_id]).await.unwrap(), newest[..1]);
            store.query(&Posted::query().with_limit(2)).await.unwrap();
            for query in [EventQuery::all(), EventQuery::for_event_types(["posted", "a"])] {
                store.query(&query.clone().with_limit(2)).await.unwrap();
                store.query(&query.with_backwards(true).with_limit(2)).await.unwrap();
            }
        }
    };
    exercise(0).await;
    let grow = "INSERT INTO factstr.factstr_events SELECT n, n, 0, 1, lpad(to_hex(n), 32, '0')::uuid, 0, 'filler', NULL, NULL, '1' \
                FROM generate_series(17, 1000000) n; INSERT INTO factstr.factstr_index SELECT n, n FROM generate_series(17, 1000000) n";
    run(&place.location, grow).await;
    exercise(1).await;
    store.close().await;

    // A session reports its counts when it ends.
    let others = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()";
    eventually("the sessions ended", async || number(&place.location, others).await == 0).await;
    let read = "SELECT ((SELECT sum(seq_tup_read) FROM pg_stat_user_tables) + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes))::bigint";
    let rows = number(&place.location, read).await;
    assert!((100..10_000).contains(&rows), "{rows} rows were read");
}
