//! Read models of stores that share a database.

use rig::place::{Kind, with};

use super::run;
use crate::stores::*;

async fn tenant(place: &Place, name: &str, parameters: &str) -> Store {
    let store = Store::open(with(&place.location, &format!("schema={name}&{parameters}"))).await.unwrap();
    store.execute(post(name, 1)).await.unwrap();
    store
}

async fn build(store: &Store, model: impl ReadModel, options: ReadModelOptions) -> Result<(), Error> {
    store.start_read_model(model, options).await?.caught_up().await
}

/// A model that keeps postings in the table that it is given.
struct Postings(&'static str);

#[read_model(name = "postings")]
impl Postings {
    #[reset]
    async fn reset(&self, sql: &Sql) -> Result<(), BoxError> {
        sql.execute(
            &format!("CREATE TABLE IF NOT EXISTS {} (account TEXT, cents BIGINT, postings BIGINT)", self.0),
            (),
        )
        .await?;
        sql.execute(&format!("DELETE FROM {} WHERE cents < 0", self.0), ()).await?;
        Ok(())
    }

    #[on]
    async fn posted(&self, event: &Posted, sql: &Sql) -> Result<(), BoxError> {
        sql.execute(&format!("INSERT INTO {} VALUES ($1, $2, 1)", self.0), (&event.account, event.cents))
            .await?;
        Ok(())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_model_that_would_take_another_stores_table_is_refused_with_the_cure() {
    let place = Place::new(Kind::Postgres).await;
    let north = tenant(&place, "north", "").await;
    let south = tenant(&place, "south", "").await;
    build(&north, Balances, ReadModelOptions::new()).await.unwrap();
    let assert_refused = async || {
        for inline in [false, true] {
            let result = build(&south, Balances, ReadModelOptions::new().inline(inline)).await;
            assert_fails!(result, Definition, "public.balances", "\"north\"", "search_path");
            assert_eq!(table(&north, "balances").await, [("north".into(), 1, 1)]);
        }
    };
    assert_refused().await;
    assert_fails!(
        build(&south, Postings("balances"), ReadModelOptions::new()).await,
        Definition,
        "public.balances"
    );
    // A checkpoint need not have its tables on record.
    run(
        &place.location,
        "UPDATE north.factstr_entries SET value = (value::jsonb - 'tables')::text WHERE space = 'subscriber'",
    )
    .await;
    assert_refused().await;

    run(&place.location, "CREATE SCHEMA south_tables").await;
    let cured = Store::open(with(&place.location, "schema=south&options=-csearch_path%3Dsouth_tables"))
        .await
        .unwrap();
    build(&cured, Balances, ReadModelOptions::new()).await.unwrap();
    assert_eq!(table(&cured, "balances").await, [("south".into(), 1, 1)]);
    north.reset_subscriber("balances", ResetTo::Beginning).await.unwrap();
    north.wait_for_subscriber("balances", 1, PATIENCE).await.unwrap();
    assert_eq!(table(&north, "balances").await, [("north".into(), 1, 1)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn of_two_stores_that_start_a_model_at_once_one_is_refused() {
    let place = Place::new(Kind::Postgres).await;
    let north = tenant(&place, "north", "").await;
    let south = tenant(&place, "south", "").await;
    let results = tokio::join!(
        build(&north, Balances, ReadModelOptions::new()),
        build(&south, Balances, ReadModelOptions::new())
    );
    assert!(results.0.is_ok() != results.1.is_ok(), "{results:?}");
    assert_eq!(table(&north, "balances").await.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn stores_may_name_their_own_tables_or_share_one_on_purpose() {
    let place = Place::new(Kind::Postgres).await;
    let north = tenant(&place, "north", "").await;
    build(&north, Postings("north_postings"), ReadModelOptions::new()).await.unwrap();
    build(&tenant(&place, "south", "").await, Postings("south_postings"), ReadModelOptions::new())
        .await
        .unwrap();
    let sharing = ReadModelOptions::new().shared_tables(true);
    build(&tenant(&place, "west", "").await, Postings("north_postings"), sharing).await.unwrap();
    assert_eq!(table(&north, "north_postings").await, [("north".into(), 1, 1), ("west".into(), 1, 1)]);
}
