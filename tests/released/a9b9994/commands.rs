//! Commands, loads, snapshots and scenarios.

use std::{sync::Arc, time::Duration};

use factstr::{
    AsId, AsOf, Command, ErrorKind, Events, Executed, PruneOptions, Recorded, RetryPolicy, State,
    StoreBuilder, UnitOfWork, Uuid, prelude::*, testing::Scenario,
};

use crate::{domain::*, on_sqlite};

struct Silent;

impl Greeter for Silent {
    fn greet(&self, _desk: Option<&str>) {}
}

fn noon() -> Timestamp {
    "2024-05-01T12:00:00Z".parse().unwrap()
}

fn builder() -> StoreBuilder {
    Store::builder()
        .service(Limit(2))
        .shared_service::<dyn Greeter>(Arc::new(Silent))
        .clock(noon)
        .cache_capacity(10)
        .retry(RetryPolicy::attempts(3).with_backoff(Duration::from_millis(1), Duration::from_millis(2)))
}

fn borrow(books: &[&str]) -> Borrow {
    Borrow { member: Uuid::from_u128(7), books: books.iter().map(|&isbn| isbn.to_owned()).collect() }
}

async fn run<C: Command>(store: &Store, command: C) -> Result<Executed, CommandError<C::Error>> {
    store.execute(command).await
}

async fn version<S: State>(store: &Store, id: impl AsId<S::Id>) -> u64 {
    store.load::<S>(id).await.unwrap().version()
}

#[tokio::test]
async fn commands_are_executed() {
    on_sqlite(builder(), |store| async move {
        store.append_events((StockedV1 { book: "a".into() }, vec![stocked("b", 1)])).await?;
        let options = || {
            CommandOptions::new()
                .idempotency_key("visit")
                .metadata(Metadata::new().with("desk", "east"))
                .retry(RetryPolicy::never())
        };
        let first = store.execute_with(borrow(&["a", "b"]), options()).await?;
        assert_eq!((first.events::<Loan>()?.len(), first.last_sequence_number()), (2, Some(4)));
        let again = store.execute_with(borrow(&["a", "b"]), options()).await?;
        assert!(again.is_repeat() && again.records() == first.records());
        assert_eq!(store.load::<Member>(Uuid::from_u128(7)).await?.loans[0], (noon(), Some("east".into())));

        assert!(matches!(run(&store, borrow(&["a"])).await, Err(CommandError::Rejected(Refusal::TooMany))));
        assert!(matches!(run(&store, stock("a", 0)).await, Err(CommandError::Invalid(_))));
        match store.execute_with(stock("a", 1), CommandOptions::new().expected_version(1)).await {
            Err(CommandError::WrongVersion(wrong)) => {
                assert_eq!(
                    (wrong.expected, wrong.actual, wrong.is_behind(), wrong.is_ahead()),
                    (1, 2, true, false)
                )
            }
            other => panic!("{other:?}"),
        }

        let request: BookRequest = serde_json::from_str(r#"{"Replace": {"title": "a"}}"#)?;
        assert_eq!(run(&store, request).await?.events::<Stocked>()?, [stocked("a", 1)]);
        assert!(run(&store, Replace { title: "a".into() }).await?.records().is_empty());
        assert_eq!((version::<Book>(&store, "a").await, version::<Doors>(&store, ()).await), (3, 0));
        Ok(())
    })
    .await
}

#[tokio::test]
async fn states_are_loaded() {
    on_sqlite(builder(), |store| async move {
        let mut work: UnitOfWork = store.unit_of_work_with(CommandOptions::new().idempotency_key("delivery"));
        work.execute(stock("a", 1)).await?;
        work.execute(stock("a", 2)).await?;
        assert_eq!(work.load::<Book>("a").await?.on_shelf, 3);
        assert_eq!(work.commit().await?.records().len(), 2);
        assert!(store.unit_of_work().commit().await?.records().is_empty());

        let both: Vec<Loaded<Book>> = store.load_many::<Book>(["a", "b"]).await?;
        assert_eq!((both[0].context_version(), both[1].context_version()), (Some(2), None));
        assert_eq!(
            store.load_as_of::<Book>("a", AsOf::SequenceNumber(1)).await?.into_inner(),
            Book { on_shelf: 1 }
        );
        assert_eq!(store.load_as_of::<Book>("a", store.now()).await?.on_shelf, 3);
        let history: Vec<Recorded<BookFact>> = store.history::<Book>("a").await?;
        assert_eq!(history[1].event, BookFact::Stocked(stocked("a", 2)));
        assert_eq!(Stocked::downgrade(&history[1].record, 1)?.event_type, "book-bought");
        assert_eq!(Stocked::from_record(&history[0].record)?, stocked("a", 1));
        assert_eq!(Closed::from_record(&history[0].record).unwrap_err().kind(), ErrorKind::Decode);
        assert_eq!(store.query(&Stocked::query()).await?.event_records.len(), 2);
        assert_eq!(Some(Closed).into_new_events()?[0].payload, Closed.into_new_event()?.payload);

        let mut watch = store.watch::<Book>("a").await?;
        assert_eq!(watch.next().await.unwrap()?.on_shelf, 3);
        store.execute(stock("a", 1)).await?;
        assert_eq!(watch.next().await.unwrap()?.on_shelf, 4);

        store.save_snapshot::<Book>("a").await?;
        let sets = store.snapshots().await?;
        assert_eq!((sets[0].name.as_str(), sets[0].count), ("book", 1));
        let recent = PruneOptions::superseded().older_than(Duration::from_secs(60));
        assert_eq!(store.prune_snapshots(recent).await?, 0);
        assert_eq!(store.prune_snapshots(PruneOptions::all().name("book")).await?, 1);
        Ok(())
    })
    .await
}

#[test]
fn scenarios_run() {
    let lent = Loan::Lent { isbn: "a".into(), member: Uuid::from_u128(7), at: noon() };
    let scenario = Scenario::from_builder(builder())
        .given(stocked("a", 1))
        .when(borrow(&["a"]))
        .then(lent)
        .when(borrow(&["a"]))
        .then_rejected(Refusal::NoCopy)
        .given_raw([Closed.into_new_event().unwrap()])
        .when_with(borrow(&[]), CommandOptions::new())
        .then_rejected(Refusal::Closed);
    assert_eq!(scenario.load::<Book>("a").on_shelf, 0);
    assert!(
        Scenario::new().when(stock("a", 0)).then_invalid("copies").when(stock("a", 1)).into_result().is_ok()
    );
}

#[test]
fn a_store_can_block() -> Result<(), BoxError> {
    let store: factstr::blocking::Store = builder().open_blocking("memory:")?;
    store.append_events(stocked("a", 1))?;
    store.execute(borrow(&["a"]))?;
    assert_eq!((store.load::<Book>("a")?.on_shelf, store.history::<Book>("a")?.len()), (0, 2));
    assert_eq!(store.read(&Loan::query()).count(), 1);
    assert_eq!(store.block_on(store.as_async().head())?, store.head()?);
    store.close();
    assert_eq!(factstr::blocking::Store::open("memory:")?.context_version(&Loan::query())?, None);
    Ok(())
}
