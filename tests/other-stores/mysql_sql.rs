//! The user's own SQL on MySQL, whose DDL commits.

use std::{sync::Arc, time::Duration};

use mysql_async::prelude::Queryable;
use rig::{
    other::{self, Database},
    place::new_name,
};
use tokio::sync::Semaphore;

use crate::{
    mysql::{connect, place},
    stores::*,
};

async fn run(store: &Store, statements: &'static [&'static str]) -> Result<(), Error> {
    let work = async move |sql: Sql| {
        for statement in statements {
            sql.execute(statement, ()).await?;
        }
        Ok(())
    };
    store.sql_transaction(move |sql| async move { work(sql).await }).await
}

async fn count(store: &Store, table: &str) -> u64 {
    store.query_sql(&format!("SELECT COUNT(*) FROM {table}"), ()).await.unwrap()[0]
}

#[tokio::test]
async fn parameters_and_rows_are_as_on_the_other_databases() {
    let store = place().await.open().await;
    run(&store, &["CREATE TABLE notes (id VARCHAR(9) PRIMARY KEY, n BIGINT UNSIGNED, flag BOOLEAN, tags TEXT, at CHAR(30))"]).await.unwrap();
    let insert = |sql: Sql| async move {
        for id in ["a", "A", "a ", "'$1?"] {
            sql.queue(
                "INSERT INTO notes VALUES ($2, $1, $3, $4, $5) -- $9",
                (u64::MAX, id, true, ["x"], time(0)),
            )
            .await?;
        }
        Ok(sql
            .execute("UPDATE notes SET flag = $1 WHERE id <> ALL($2) AND id <> '\\'$1?' # $3", (true, ["A"]))
            .await?)
    };
    assert_eq!(store.sql_transaction(insert).await.unwrap(), 2);
    let query =
        "SELECT id, n, flag, tags, at FROM notes WHERE id = ANY($1) AND /* $2 */ id = ANY ( $1 ) ORDER BY id";
    let rows: Vec<(String, u64, bool, Vec<String>, String)> =
        store.query_sql(query, (["a ", "b"],)).await.unwrap();
    assert_eq!(
        rows,
        [("a ".into(), u64::MAX, true, vec!["x".into()], "1970-01-01T00:00:00.000000000Z".into())]
    );
    assert_eq!(
        store.query_sql::<Value>("SELECT id FROM notes WHERE id = ANY($1)", ([0; 0],)).await.unwrap().len(),
        0
    );
    let kinds =
        "SELECT SUM(flag), 1.50, 0.5e0, NULL, CAST('1970-01-01 00:00:07' AS DATETIME), x'00ff' FROM notes";
    type Kinds = (u8, String, f64, Option<u8>, Timestamp, Vec<u8>);
    let row: Vec<Kinds> = store.query_sql(kinds, ()).await.unwrap();
    assert_eq!(row, [(4, "1.50".into(), 0.5, None, time(7), vec![0, 255])]);
    assert_fails!(store.query_sql::<u8>("SELECT $2", (1,)).await, Sql, "$2");
    assert_fails!(store.query_sql::<u8>("SELECT $1", (1, 2)).await, Sql, "2 parameters");
    assert_fails!(store.query_sql::<u8>("DELETE FROM notes", ()).await, Sql, "READ ONLY");
}

#[tokio::test]
async fn no_statement_can_commit_a_part_of_a_transaction() {
    let store = place().await.open().await;
    run(&store, &["CREATE TABLE notes (n INT PRIMARY KEY)"]).await.unwrap();
    for statement in [
        "DROP TABLE notes",
        "/* first */ truncate notes",
        "# first\nCOMMIT",
        "/*! COMMIT */ SELECT 1",
        "SET autocommit = 1",
        "LOCK TABLES notes WRITE",
        "ANALYZE TABLE notes",
        "CALL anything()",
        "DO 1",
        "SELECT 1; COMMIT",
        "SELECT release_all_locks()",
    ] {
        let with_sql = Append::new(event("noted", json!(1))).sql(move |sql, _| async move {
            sql.execute("INSERT INTO notes VALUES (1)", ()).await?;
            Ok(sql.execute(statement, ()).await.map(drop)?)
        });
        assert_fails!(store.append_with(with_sql).await, Sql);
        assert_eq!((head(&store).await, count(&store, "notes").await), (0, 0), "{statement}");
    }
    assert_fails!(
        run(&store, &["INSERT INTO notes VALUES (1)", "CREATE TABLE more (n INT)"]).await,
        Sql,
        "put it before"
    );
    assert_fails!(
        run(&store, &["CREATE TABLE more (n INT)", "INSERT INTO notes VALUES (1)", "SELECT nothing"]).await,
        Sql
    );
    // A query can change rows too, through a stored function.
    assert_fails!(run(&store, &["SELECT 1", "CREATE TABLE most (n INT)"]).await, Sql, "put it before");
    assert_fails!(store.query_sql::<u8>("DROP TABLE notes", ()).await, Sql, "#[reset]");
    let swallow_a_failure = |sql: Sql| async move {
        sql.execute("INSERT INTO notes VALUES (1)", ()).await?;
        _ = sql.execute("INSERT INTO notes VALUES (1)", ()).await;
        Ok(())
    };
    assert_fails!(store.sql_transaction(swallow_a_failure).await, Sql, "an earlier statement failed");
    assert_eq!(count(&store, "notes").await, 0);
}

#[tokio::test]
async fn a_statement_that_takes_too_long_is_ended_and_frees_the_write_lock() {
    let place = place().await;
    let settings =
        other::builder().sql_timeout(Duration::from_millis(500)).lock_timeout(Duration::from_secs(20));
    let store = settings.open(&place.location).await.unwrap();
    let slow = Append::new(event("slow", json!(1))).sql(|sql, _| async move {
        Ok(sql.execute("SELECT BENCHMARK(100000000000, MD5('x'))", ()).await.map(drop)?)
    });
    assert_fails!(store.append_with(slow).await, Timeout);
    assert_eq!(store.append(event("noted", json!(2))).await.unwrap().last_sequence_number, 1);
}

#[tokio::test]
async fn read_models_follow_the_log_and_keep_ids_apart_that_differ_in_case_or_spaces() {
    let store = place().await.open().await;
    store.start_read_model(InlineBalances, ReadModelOptions::new().inline(true)).await.unwrap();
    store.append_events([posted("a", 1), posted("A", 2), posted("a ", 3), posted("a", 4)]).await.unwrap();
    let expected = [("A".to_owned(), 2, 1), ("a".to_owned(), 5, 2), ("a ".to_owned(), 3, 1)];
    assert_eq!(table(&store, "inline_balances").await, expected);
    let balances = store.start_read_model(Balances, ReadModelOptions::new()).await.unwrap();
    for _ in 0..2 {
        balances.caught_up().await.unwrap();
        assert_eq!(table(&store, "balances").await, expected);
        store.reset_subscriber("balances", ResetTo::Beginning).await.unwrap();
    }
}

/// Its reset waits for a permit before it drops the table.
struct Counts {
    permits: Arc<Semaphore>,
    resets: Seen<()>,
}

#[read_model(name = "counts")]
impl Counts {
    #[reset]
    async fn reset(&self, sql: &Sql) -> Result<(), BoxError> {
        self.resets.push(());
        self.permits.acquire().await?.forget();
        sql.execute("DROP TABLE IF EXISTS counts", ()).await?;
        sql.execute("CREATE TABLE counts (cents BIGINT)", ()).await?;
        Ok(())
    }

    #[on]
    async fn posted(&self, event: &Posted, sql: &Sql) -> Result<(), BoxError> {
        Ok(sql.queue("INSERT INTO counts VALUES ($1)", [event.cents]).await?)
    }
}

#[tokio::test]
async fn a_former_owner_cannot_drop_what_its_successor_has_built() {
    let place = place().await;
    let former = place.open().await;
    let successor = place.open().await;
    former.append_events([posted("a", 1), posted("a", 2)]).await.unwrap();
    let permits = Arc::new(Semaphore::new(0));
    let resets = Seen::default();
    let start = |store: &Store, permits: Arc<Semaphore>| {
        let store = store.clone();
        let model = Counts { permits, resets: resets.clone() };
        tokio::spawn(async move { store.start_read_model(model, ReadModelOptions::new()).await })
    };
    let stalled = start(&former, permits.clone());
    eventually("the first reset began", async || resets.count() == 1).await;

    successor.reset_subscriber("counts", ResetTo::Beginning).await.unwrap();
    let running = start(&successor, Arc::new(Semaphore::new(9)));
    let mut admin = connect(&place.location).await;
    eventually("the successor waited for its turn, or went ahead", async || {
        let waiting =
            "SELECT 1 FROM information_schema.processlist WHERE state = 'User lock' AND time_ms > 300";
        admin.query_first::<u8, _>(waiting).await.unwrap().is_some() || resets.count() > 1
    })
    .await;
    assert_eq!(resets.count(), 1, "two resets ran at once");
    permits.add_permits(9);
    let running = running.await.unwrap().unwrap();
    drop(stalled.await.unwrap());
    running.caught_up().await.unwrap();
    assert_eq!(count(&successor, "counts").await, 2);
}

#[tokio::test]
async fn a_tenant_has_its_own_tables_and_session_and_a_move_takes_the_tables_along() {
    let place = place().await;
    let second = Database::MySql.store_on(&place.location, &new_name());
    let builder = Tenants::builder().stores(other::builder()).placement(|_| "first");
    let tenants = builder
        .server("first", format!("{}?pool_size=1", place.location))
        .server("second", second)
        .open()
        .await
        .unwrap();
    let north = tenants.create("north").await.unwrap();
    let south = tenants.create("south").await.unwrap();
    let create = &[
        "CREATE TABLE `z``` (id INT AUTO_INCREMENT PRIMARY KEY, ratio FLOAT, twice FLOAT AS (ratio * 2) STORED, bytes BLOB)",
        "CREATE TABLE notes (id INT, FOREIGN KEY (id) REFERENCES `z``` (id))",
        "CREATE TEMPORARY TABLE scratch (n INT)",
        "INSERT INTO `z``` (ratio, bytes) SELECT 0.12345678, x'00ff' FROM seq_1_to_9000",
        "UPDATE `z``` SET id = 0 WHERE id = 1",
        "INSERT INTO notes VALUES (0), (NULL)",
        "SELECT @secret := 7",
    ];
    run(&north, create).await.unwrap();
    assert_eq!(count(&north, "notes").await, 2);
    for query in ["SELECT COUNT(*) FROM notes", "SELECT COUNT(*) FROM scratch"] {
        assert_fails!(south.query_sql::<u64>(query, ()).await, Sql, "doesn't exist");
    }
    assert_eq!(south.query_sql::<bool>("SELECT @secret IS NULL", ()).await.unwrap(), [true]);

    let all =
        async |store: &Store| store.query_sql::<Value>("SELECT * FROM `z``` ORDER BY id", ()).await.unwrap();
    let before = all(&north).await;
    tenants.move_to("north", "second").await.unwrap();
    let moved = tenants.get("north").await.unwrap();
    assert!(all(&moved).await == before && before.len() == 9000 && count(&moved, "notes").await == 2);
    run(&moved, &["CREATE VIEW recent AS SELECT * FROM notes"]).await.unwrap();
    assert_fails!(tenants.move_to("north", "first").await, Incompatible, "recent");
}
