//! From format 1 to the present one. `scripts/check-upgrade` does the same beside the real first release.

use futures_util::future::try_join_all;
use rig::{
    pinned,
    place::{Kind, with},
};

use super::{as_role, number, postgres, run};
use crate::{format_1::CATALOG, stores::*};

const FORMAT: &str = "SELECT format::bigint FROM factstr.factstr_store";

async fn format_1() -> Place {
    let place = Place::new(Kind::Postgres).await;
    run(&place.location, include_str!("../../format-1/postgres.sql")).await;
    place
}

/// Everything that the schema has, as one text.
async fn definitions(url: &str) -> String {
    let sql = "SELECT string_agg(text, E'\\n' ORDER BY text) FROM ( \
               SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'factstr'::regnamespace UNION ALL \
               SELECT concat_ws(' ', relname, relpersistence, reloptions, attname, atttypid::regtype, attnotnull) \
               FROM pg_class JOIN pg_attribute ON attrelid = oid WHERE relnamespace = 'factstr'::regnamespace) AS found(text)";
    factstr::__private::connect(url).await.unwrap().query_one(sql, &[]).await.unwrap().get(0)
}

#[tokio::test(flavor = "multi_thread")]
async fn stores_that_open_at_once_migrate_it_to_what_a_new_store_has() {
    let place = format_1().await;
    let stores = try_join_all((0..8).map(|_| Store::open(&place.location))).await.unwrap();
    pinned::check(&stores[0], CATALOG).await;
    let fresh = Place::new(Kind::Postgres).await;
    fresh.open().await;
    assert_eq!(definitions(&place.location).await, definitions(&fresh.location).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn without_ddl_the_error_names_the_command_and_its_sql_does_the_work() {
    let place = format_1().await;
    let url = with(&place.location, "ddl=false");
    assert_fails!(Store::open(&url).await, Incompatible, "format 1", "`factstr migrate`");
    assert_eq!(number(&place.location, FORMAT).await, 1);
    assert_fails!(postgres::migration_sql("factstr", 2), InvalidInput, "format 2");
    let sql = postgres::migration_sql("factstr", 1).unwrap();
    let strict = with(&place.location, "options=-cdefault_transaction_isolation%3Dserializable");
    let refused = factstr::__private::connect(&strict).await.unwrap().batch_execute(&sql).await.unwrap_err();
    assert!(refused.as_db_error().unwrap().message().contains("READ COMMITTED"));
    run(&place.location, &sql).await;
    pinned::check(&Store::open(&url).await.unwrap(), CATALOG).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_may_not_be_created_is_used_as_it_is() {
    let place = format_1().await;
    let store = Store::builder().create(false).open(&place.location).await.unwrap();
    pinned::check(&store, CATALOG).await;
    assert_eq!(number(&place.location, FORMAT).await, 1);
    let untouched = "SELECT count(*) FROM factstr.factstr_store WHERE settings NOT LIKE '%type_tags%'";
    assert_eq!(number(&place.location, untouched).await, 1);
    // It also goes on when another process migrates under it.
    place.open().await.append_events(vec![posted("a", 1); 300]).await.unwrap();
    store.execute(post("a", -300)).await.unwrap();
    assert_eq!(store.verify().await.unwrap().problems, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_that_cannot_migrate_works_before_and_gets_its_rights_with_the_migration() {
    let place = format_1().await;
    let url = &place.location;
    let role = format!("factstr_app_{:x}", fastrand::u64(..));
    let grants = format!(
        "CREATE ROLE {role} LOGIN PASSWORD 'p'; GRANT USAGE ON SCHEMA factstr TO {role}; \
         GRANT SELECT ON ALL TABLES IN SCHEMA factstr TO {role}; GRANT INSERT ON factstr.factstr_events TO {role}; \
         GRANT UPDATE ON factstr.factstr_store TO {role}; \
         GRANT INSERT, UPDATE, DELETE ON factstr.factstr_index, factstr.factstr_entries TO {role}"
    );
    run(url, &grants).await;
    run(url, "ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON ROUTINES FROM PUBLIC").await;
    let store = Store::open(as_role(url, &format!("{role}:p"))).await.unwrap();
    store.execute(post("a", 1)).await.unwrap();
    let untouched =
        "SELECT count(*) FROM factstr.factstr_store WHERE format = 1 AND settings NOT LIKE '%type_tags%'";
    assert_eq!(number(url, untouched).await, 1);

    place.open().await;
    let rights = format!(
        "SELECT count(*) FROM unnest(ARRAY['SELECT', 'INSERT', 'DELETE', 'TRUNCATE']) AS needed \
         WHERE has_table_privilege('{role}', 'factstr.factstr_waiting', needed) \
         AND has_table_privilege('{role}', 'factstr.factstr_index_runs', replace(needed, 'TRUNCATE', 'UPDATE')) \
         AND has_sequence_privilege('{role}', 'factstr.factstr_confirmations', 'UPDATE')"
    );
    assert_eq!(number(url, &rights).await, 4);
    let may_not_run = format!(
        "SELECT count(*) FROM pg_proc WHERE pronamespace = 'factstr'::regnamespace \
         AND NOT has_function_privilege('{role}', oid, 'EXECUTE')"
    );
    assert_eq!(number(url, &may_not_run).await, 0);
    store.execute(post("a", -1)).await.unwrap();
    store.close().await;
    run(url, &format!("DROP OWNED BY {role}; DROP ROLE {role}")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_indexed_field_of_a_store_that_is_not_migrated_stops_no_old_process() {
    let place = format_1().await;
    run(&place.location, "UPDATE factstr.factstr_store SET settings = ''").await;
    let store = Store::builder().create(false).open(&place.location).await.unwrap();
    store.execute(post("a", 1)).await.unwrap();
    store.execute(crate::composite_ids::enrol(1, "a")).await.unwrap();
    assert_fails!(store.add_index_on(["a.b".parse().unwrap()]).await, Incompatible, "`factstr migrate`");
    let tagged = "SELECT count(*) FROM factstr.factstr_store WHERE settings ~ 'type_tags|paths'";
    assert_eq!(number(&place.location, tagged).await, 0);
    assert_eq!(place.open().await.load::<Account>("a").await.unwrap().cents, 1);
}
