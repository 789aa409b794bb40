//! The user's SQL gives the same answers on both databases.

use rig::place::Kind;

use crate::stores::*;

on_sql_stores![
    timestamps_compare_and_sort_as_times,
    a_list_works_with_any_and_all,
    a_decimal_is_read_exactly_or_the_error_names_the_portable_form,
    a_transaction_without_events_cannot_append,
    a_result_says_whether_the_commands_sql_ran,
];

async fn run(store: &Store, statement: &str, parameters: impl Serialize + Send + 'static) {
    let statement = statement.to_owned();
    store
        .sql_transaction(move |sql| async move { Ok(sql.execute(&statement, parameters).await?) })
        .await
        .unwrap();
}

/// In order, with fractions of different lengths.
fn times() -> [Timestamp; 4] {
    ["00", "00.25", "00.255", "01"].map(|seconds| format!("2026-03-01T12:00:{seconds}Z").parse().unwrap())
}

async fn timestamps_compare_and_sort_as_times(place: &Place) {
    let store = place.open().await;
    for (table, kind) in [("typed", "TIMESTAMPTZ"), ("texts", "TEXT")] {
        run(&store, &format!("CREATE TABLE {table} (at {kind}, note TEXT)"), ()).await;
        for at in times().into_iter().rev() {
            run(&store, &format!("INSERT INTO {table} VALUES ($1, $2)"), (at, at.to_string())).await;
        }
        let since = format!("SELECT at, note FROM {table} WHERE at >= $1 ORDER BY at");
        let found: Vec<(Timestamp, String)> = store.query_sql(&since, (times()[0],)).await.unwrap();
        assert_eq!(found, times().map(|at| (at, at.to_string())), "a string must stay as it is");
        let among = format!("SELECT at FROM {table} WHERE at = ANY($1) ORDER BY at");
        assert_eq!(store.query_sql::<Timestamp>(&among, (&times()[..2],)).await.unwrap(), times()[..2]);
    }
}

#[tokio::test]
async fn a_table_with_short_timestamps_keeps_them_until_it_is_converted() {
    let place = Place::new(Kind::Sqlite).await;
    place.tamper("DELETE FROM @entries WHERE space = 'sql'").await;
    place.tamper("CREATE TABLE days (at TEXT PRIMARY KEY, visits INTEGER)").await;
    place.tamper("INSERT INTO days VALUES ('2026-03-01T12:00:00Z', 1), ('2026-03-01T12:00:00.25Z', 1)").await;
    let store = place.open().await;
    let visit = "INSERT INTO days VALUES ($1, 1) ON CONFLICT (at) DO UPDATE SET visits = visits + 1";
    let visits =
        async || store.query_sql::<u8>("SELECT visits FROM days WHERE at = $1", (times()[0],)).await.unwrap();
    run(&store, visit, (times()[0],)).await;
    assert_eq!(visits().await, [2]);

    let manual = include_str!("../../docs/log.md");
    let conversion = manual.lines().find(|line| line.starts_with("UPDATE days")).unwrap();
    run(&store, conversion, ()).await;
    assert_eq!(visits().await, [2]);
    for at in times() {
        run(&store, visit, (at,)).await;
    }
    let found = store
        .query_sql::<(Timestamp, u8)>("SELECT * FROM days WHERE at >= $1 ORDER BY at", (times()[0],))
        .await;
    assert!(found.unwrap().into_iter().eq(times().into_iter().zip([3, 2, 1, 1])));
}

async fn a_list_works_with_any_and_all(place: &Place) {
    let store = place.open().await;
    run(&store, "CREATE TABLE t (number BIGINT, name TEXT)", ()).await;
    let names = ["a", "b\"\\,{}", "NULL", "= ANY($1)"];
    for (number, name) in names.into_iter().enumerate() {
        run(&store, "INSERT INTO t VALUES ($1, $2)", (number, name)).await;
    }
    let numbers = async |condition: &str, list: Value| {
        store
            .query_sql::<u8>(&format!("SELECT number FROM t WHERE {condition} ORDER BY 1"), (list,))
            .await
            .unwrap()
    };
    assert_eq!(numbers("name = ANY($1)", json!(names[1..3])).await, [1, 2]);
    assert_eq!(numbers("number=any( $1 )", json!([0, 3, 9])).await, [0, 3]);
    assert_eq!(numbers("number <> ALL($1)", json!([0, 3])).await, [1, 2]);
    assert_eq!(numbers("number = ANY($1) OR name = '= ANY($1)'", json!([])).await, [3]);
    run(&store, "DELETE FROM t WHERE number = ANY($1)", (vec![0, 1],)).await;
    assert_eq!(numbers("number != ALL($1)", json!([])).await, [2, 3]);
}

async fn a_decimal_is_read_exactly_or_the_error_names_the_portable_form(place: &Place) {
    let store = place.open().await;
    run(&store, "CREATE TABLE prices (number NUMERIC, text TEXT)", ()).await;
    for price in ["12.50", "100", "0.12345678901234567890123"] {
        run(&store, "DELETE FROM prices", ()).await;
        run(&store, "INSERT INTO prices VALUES ($1, $2)", (price, price)).await;
        assert_eq!(store.query_sql::<String>("SELECT text FROM prices", ()).await.unwrap(), [price]);
        match store.query_sql::<String>("SELECT number FROM prices", ()).await {
            Ok(found) => assert_eq!(found, [price]),
            refused => assert_fails!(refused, Sql, "portable", "TEXT column"),
        }
    }
}

async fn a_transaction_without_events_cannot_append(place: &Place) {
    let store = place.open().await;
    let inner = store.clone();
    let work = |_| async move {
        assert_fails!(inner.append(event("a", json!(1))).await, InvalidInput, "another write");
        assert_fails!(inner.sql_transaction(|_| async { Ok(()) }).await, InvalidInput, "another write");
        assert!(inner.execute(post("a", 1)).await.is_err());
        Err::<(), _>("it fails".into())
    };
    assert_fails!(store.sql_transaction(work).await, Handler, "it fails");
    assert_eq!(head(&store).await, 0);
}

async fn a_result_says_whether_the_commands_sql_ran(place: &Place) {
    let store = place.open().await;
    let runs = Seen::default();
    for (cents, expected) in [(0, false), (1, true), (1, false)] {
        let noted = runs.clone();
        let options = CommandOptions::new().idempotency_key("k").sql(move |_, _| {
            noted.push(());
            async { Ok(()) }
        });
        assert_eq!(store.execute_with(post("a", cents), options).await.unwrap().ran_sql(), expected);
    }
    assert_eq!(runs.count(), 1);
    assert!(!store.execute(post("a", 1)).await.unwrap().ran_sql());
}
