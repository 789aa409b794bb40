//! The user's own SQL.

use std::time::Duration;

use futures_util::future::join_all;

use crate::stores::*;

on_sql_stores![
    an_append_and_its_sql_commit_together_or_not_at_all,
    a_swallowed_failure_never_commits_half,
    a_deferred_constraint_fails_only_its_own_append,
    a_closure_cannot_end_keep_or_reenter_the_transaction,
    a_closure_that_stalls_is_cut_off,
    values_go_in_and_come_out_alike_on_both_databases,
    mistakes_in_statements_are_named,
];

async fn run(store: &Store, statement: &'static str) -> Result<u64, Error> {
    store.sql_transaction(move |sql| async move { Ok(sql.execute(statement, ()).await?) }).await
}

async fn with_notes(place: &Place) -> Store {
    let store = place.open_with(Store::builder().sql_timeout(Duration::from_secs(3))).await;
    run(&store, "CREATE TABLE notes (position BIGINT PRIMARY KEY)").await.unwrap();
    store
}

async fn notes(store: &Store) -> Vec<u64> {
    store.query_sql("SELECT position FROM notes ORDER BY 1", ()).await.unwrap()
}

async fn note(sql: Sql, records: Vec<EventRecord>) -> Result<(), BoxError> {
    assert_eq!(sql.execute("INSERT INTO notes VALUES ($1)", (records[0].sequence_number,)).await?, 1);
    match records[0].event_type.as_str() {
        "fail" => Err("no".into()),
        "panic" => panic!("no"),
        _ => Ok(()),
    }
}

async fn an_append_and_its_sql_commit_together_or_not_at_all(place: &Place) {
    let (store, noted) = (with_notes(place).await, |name: &str| Append::new(event(name, json!(1))).sql(note));
    let appends = [
        noted("a"),
        noted("fail"),
        noted("panic"),
        noted("a").condition(&EventQuery::all(), None),
        Append::new(event("plain", json!(1))),
    ];
    let kinds: Vec<_> = join_all(appends.map(|append| store.append_with(append)))
        .await
        .into_iter()
        .map(|result| result.err().map(|error| error.kind()))
        .collect();
    assert_eq!(
        kinds,
        [None, Some(ErrorKind::Handler), Some(ErrorKind::Panicked), Some(ErrorKind::Conflict), None]
    );
    for _ in 0..2 {
        store.execute_with(post("a", 1), CommandOptions::new().idempotency_key("k").sql(note)).await.unwrap();
    }
    assert_eq!((head(&store).await, notes(&store).await), (3, vec![1, 3]));
}

async fn a_swallowed_failure_never_commits_half(place: &Place) {
    let store = with_notes(place).await;
    // On each database, a failure that ends the whole transaction.
    let fatal = if place.kind == rig::place::Kind::Sqlite {
        "INSERT OR ROLLBACK INTO notes VALUES (1)"
    } else {
        "INSERT INTO notes VALUES (1)"
    };
    let careless = move |sql: Sql, _| async move {
        sql.execute("INSERT INTO notes VALUES (1)", ()).await?;
        assert!(
            sql.execute(fatal, ()).await.is_err()
                && sql.execute("INSERT INTO notes VALUES (2)", ()).await.is_err()
        );
        Ok(())
    };
    assert_fails!(
        store.append_with(Append::new(event("a", json!(1))).sql(careless)).await,
        Sql,
        "rolled the transaction back"
    );
    assert_eq!((head(&store).await, notes(&store).await), (0, vec![]));
}

async fn a_deferred_constraint_fails_only_its_own_append(place: &Place) {
    let store = with_notes(place).await;
    run(&store, "CREATE TABLE replies (note BIGINT REFERENCES notes DEFERRABLE INITIALLY DEFERRED)")
        .await
        .unwrap();
    let orphan =
        |sql: Sql, _| async move { Ok(sql.execute("INSERT INTO replies VALUES (9)", ()).await.map(drop)?) };
    let plain = || store.append(event("a", json!(1)));
    let (before, bad, after) =
        tokio::join!(plain(), store.append_with(Append::new(event("a", json!(1))).sql(orphan)), plain());
    assert_fails!(bad, Sql);
    assert_eq!((before.unwrap().last_sequence_number, after.unwrap().last_sequence_number), (1, 2));
}

async fn a_closure_cannot_end_keep_or_reenter_the_transaction(place: &Place) {
    let (store, kept) = (with_notes(place).await, Seen::default());
    let (inner, keep) = (store.clone(), kept.clone());
    let work = |sql: Sql, _| async move {
        for statement in ["COMMIT", " /* x */ -- y\n; rollback", "End"] {
            assert_fails!(sql.execute(statement, ()).await, Sql, "controls the transaction");
        }
        assert_fails!(inner.append(event("nested", json!(1))).await, InvalidInput, "another write");
        assert_eq!(inner.load::<Account>("a").await?.version(), 0);
        keep.push(sql);
        Ok(())
    };
    store.append_with(Append::new(event("a", json!(1))).sql(work)).await.unwrap();
    assert_fails!(kept.all()[0].execute("INSERT INTO notes VALUES (1)", ()).await, InvalidInput, "has ended");
}

async fn a_closure_that_stalls_is_cut_off(place: &Place) {
    let store = with_notes(place).await;
    assert_fails!(
        store.append_with(Append::new(event("a", json!(1))).sql(|_, _| std::future::pending())).await,
        Timeout
    );
    assert_eq!(store.append(event("a", json!(1))).await.unwrap().last_sequence_number, 1);
}

async fn values_go_in_and_come_out_alike_on_both_databases(place: &Place) {
    #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
    enum Size {
        Small,
    }
    #[derive(Debug, Clone, PartialEq, Deserialize)]
    struct Row {
        flag: bool,
        count: i64,
        ratio: f64,
        name: String,
        id: Uuid,
        at: Timestamp,
        tags: Vec<String>,
        absent: Option<u8>,
        size: Size,
    }
    let store = place.open().await;
    let create = "CREATE TABLE t (flag BOOLEAN, count BIGINT, ratio DOUBLE PRECISION, name TEXT, id UUID, at TIMESTAMPTZ, tags JSONB, absent INTEGER, size TEXT)";
    run(&store, create).await.unwrap();
    let row = Row {
        flag: true,
        count: i64::MIN,
        ratio: 0.1,
        name: "'; --é".into(),
        id: Uuid::max(),
        at: time(5),
        tags: vec!["x".into()],
        absent: None,
        size: Size::Small,
    };
    let Row { flag, count, ratio, name, id, at, tags, absent, size } = row.clone();
    let insert = "INSERT INTO t VALUES ($2, $1, $3, $4, $5, $6, $7, $8, $9)";
    store
        .sql_transaction(move |sql| async move {
            Ok(sql.execute(insert, (count, flag, ratio, name, id, at, tags, absent, size)).await?)
        })
        .await
        .unwrap();
    assert_eq!(store.query_sql::<Row>("SELECT * FROM t WHERE id = $1", (id,)).await.unwrap(), [row]);
    assert_eq!(store.query_sql::<Vec<String>>("SELECT tags FROM t", ()).await.unwrap(), [["x"]]);
    let sums = "SELECT sum(count), sum(10000 + 0 * count), sum(0 * count), -12.5, 0.00025 FROM t";
    assert_eq!(
        store.query_sql::<(i64, u32, u8, f64, f64)>(sums, ()).await.unwrap(),
        [(i64::MIN, 10_000, 0, -12.5, 0.00025)]
    );
}

async fn mistakes_in_statements_are_named(place: &Place) {
    let store = with_notes(place).await;
    assert_fails!(run(&store, "INSERT INTO nowhere VALUES (1)").await, Sql, "nowhere");
    assert_fails!(run(&store, "SELECT '\0'").await, Sql);
    assert_fails!(run(&store, "INSERT INTO notes VALUES (1); COMMIT").await, Sql);
    assert_fails!(
        store.query_sql::<u8>("INSERT INTO notes VALUES (1) RETURNING position", ()).await,
        Sql,
        "read"
    );
    assert_fails!(store.query_sql::<u8>("SELECT position FROM notes WHERE position = $2", (1,)).await, Sql);
    assert_fails!(
        store.query_sql::<u8>("SELECT position FROM notes WHERE position = $1", (u64::MAX,)).await,
        Sql,
        "18446744073709551615"
    );
    assert_fails!(store.query_sql::<f64>("SELECT $1", (f64::NAN,)).await, Sql, "NaN");
    assert_fails!(store.query_sql::<u8>("SELECT 300", ()).await, Sql, "row 1");
    assert_eq!(notes(&store).await, [0; 0]);
}

#[tokio::test]
async fn memory_says_that_it_has_no_sql() {
    assert_fails!(memory().await.query_sql::<u8>("SELECT 1", ()).await, Sql, "no SQL database");
}
