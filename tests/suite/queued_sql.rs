//! Statements that are queued, and run later.

use std::time::Duration;

use crate::stores::*;

on_sql_stores![
    queued_statements_run_in_order_and_before_any_that_follow,
    a_queued_statement_that_fails_undoes_the_transaction_even_if_nobody_looks,
    a_failure_names_the_event_that_queued_the_statement,
    an_inline_model_fails_the_append_whose_statement_fails,
];

const CREATE: &str = "CREATE TABLE sums (account TEXT PRIMARY KEY, cents BIGINT CHECK (cents < 1000000))";
const ADD: &str =
    "INSERT INTO sums VALUES ($1, $2) ON CONFLICT (account) DO UPDATE SET cents = sums.cents + $2";

async fn sums(store: &Store) -> Vec<(String, i64)> {
    store.query_sql("SELECT account, cents FROM sums ORDER BY account", ()).await.unwrap()
}

pub async fn assert_queued_statements_keep_their_order(store: &Store) {
    let work = |sql: Sql| async move {
        sql.queue(CREATE, ()).await?;
        for number in 0..1500 {
            sql.queue(ADD, ("a", number)).await?;
            sql.queue("UPDATE sums SET cents = cents * 3 % 1009", ()).await?;
            if number % 500 == 0 {
                sql.queue("SELECT * FROM sums WHERE account = ANY($1)", (["a"],)).await?;
            }
        }
        let seen = sql.query::<i64>("SELECT cents FROM sums", ()).await?;
        sql.queue(ADD, ("b", 1)).await?;
        Ok(seen)
    };
    let expected = (0..1500).fold(0, |cents, number| (cents + number) * 3 % 1009);
    assert_eq!(store.sql_transaction(work).await.unwrap(), [expected]);
    assert_eq!(sums(store).await, [("a".into(), expected), ("b".into(), 1)]);
}

async fn queued_statements_run_in_order_and_before_any_that_follow(place: &Place) {
    assert_queued_statements_keep_their_order(&place.open().await).await;
}

async fn a_queued_statement_that_fails_undoes_the_transaction_even_if_nobody_looks(place: &Place) {
    let store = place.open().await;
    store.sql_transaction(|sql| async move { Ok(sql.queue(CREATE, ()).await?) }).await.unwrap();
    for bad in ["INSERT INTO sums VALUES ('b', 1000000)", "NO SQL", "INSERT INTO sums VALUES ($1, 1)"] {
        for swallows_it in [false, true] {
            let append = Append::new(event("x", json!(1))).sql(move |sql, _| async move {
                sql.queue(ADD, ("a", 1)).await?;
                sql.queue(bad, ()).await?;
                sql.queue(ADD, ("c", 1)).await?;
                if swallows_it {
                    assert!(sql.execute(ADD, ("d", 1)).await.is_err());
                }
                Ok(())
            });
            assert_fails!(store.append_with(append).await, Sql, "a queued statement");
        }
    }
    assert_eq!((head(&store).await, sums(&store).await), (0, vec![]));
}

struct Sums;

#[read_model(name = "sums")]
impl Sums {
    #[reset]
    async fn reset(&self, sql: &Sql) -> Result<(), Error> {
        sql.queue(CREATE, ()).await
    }

    #[on]
    async fn posted(&self, event: &Posted, sql: &Sql) -> Result<(), Error> {
        sql.queue(ADD, (&event.account, event.cents)).await
    }
}

async fn a_failure_names_the_event_that_queued_the_statement(place: &Place) {
    for is_inline in [false, true] {
        let place = Place::new(place.kind).await;
        let store = place.open().await;
        // The first bad event is in a commit of its own, and the second in the middle of a long one.
        let cents = |number| if number == 40 || number == 900 { 1_000_000 } else { 1 };
        store
            .import((1..=100).map(|number| posted("a", cents(number)).into_new_events().unwrap()))
            .await
            .unwrap();
        store
            .append_events((101..=2500).map(|number| posted("a", cents(number))).collect::<Vec<_>>())
            .await
            .unwrap();
        let pause = Duration::from_millis(1);
        let retry = RetryPolicy::never().with_backoff(pause, pause);
        let options = ReadModelOptions::new().inline(is_inline).on_failure(OnFailure::Park).retry(retry);
        store.start_read_model(Sums, options).await.unwrap();
        store.wait_for_subscriber("sums", 2500, PATIENCE).await.unwrap();
        assert_eq!(sums(&store).await, [("a".into(), 2498)]);
        let letters = store.dead_letters("sums").await.unwrap();
        assert_eq!(letters.iter().map(|letter| letter.sequence_number).collect::<Vec<_>>(), [40, 900]);
        assert!(letters[1].error.contains("at event 900: a queued statement failed"), "{}", letters[1].error);
        store.close().await;
    }
}

async fn an_inline_model_fails_the_append_whose_statement_fails(place: &Place) {
    let store = place.open().await;
    store.start_read_model(Sums, ReadModelOptions::new().inline(true)).await.unwrap();
    let commit = [posted("a", 1), posted("b", 1_000_000), posted("c", 1)];
    assert_fails!(store.append_events(commit).await, Sql, "at event 2");
    store.append_events(posted("a", 5)).await.unwrap();
    assert_eq!(sums(&store).await, [("a".into(), 5)]);
}

/// A read model ends its batch by the clock, which a statement that is put off would get round.
#[tokio::test]
async fn sqlite_runs_a_queued_statement_at_once() {
    let place = Place::new(rig::place::Kind::Sqlite).await;
    let work = |sql: Sql| async move {
        assert_fails!(sql.queue("NO SQL", ()).await, Sql, "a queued statement");
        Ok(())
    };
    assert_fails!(place.open().await.sql_transaction(work).await, Sql, "a queued statement");
}
