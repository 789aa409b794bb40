//! Read models, reactors and streams.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use factstr::{
    ErrorKind, EventQuery, OnFailure, ResetTo, RetryPolicy, StartAt, SubscriberBackup, SubscriberKind,
    Unsubscribe, prelude::*,
};

use crate::{domain::*, on_sqlite};

const LONG: Duration = Duration::from_secs(60);

pub struct Shelf;

#[read_model(name = "shelf", version = 2)]
impl Shelf {
    #[reset]
    async fn reset(&self, sql: &Sql) -> Result<(), BoxError> {
        sql.execute("DROP TABLE IF EXISTS shelf", ()).await?;
        sql.execute("CREATE TABLE shelf (number BIGINT, copies BIGINT)", ()).await?;
        Ok(())
    }

    #[on]
    async fn stocked(&self, event: &Stocked, record: &EventRecord, sql: &Sql) -> Result<(), BoxError> {
        sql.execute("INSERT INTO shelf VALUES ($1, $2)", (record.sequence_number, event.copies)).await?;
        Ok(())
    }
}

#[tokio::test]
async fn read_models_follow_the_log() {
    for inline in [false, true] {
        on_sqlite(Store::builder().poll_interval(Duration::from_millis(10)), |store| async move {
            let options = ReadModelOptions::new().inline(inline).batch_size(10).lease_duration(LONG);
            let model = store.start_read_model(Shelf, options).await?;
            store.execute(stock("a", 3)).await?;
            store.wait_for_subscriber("shelf", 1, LONG).await?;
            assert_eq!(store.query_sql::<(u64, u32)>("SELECT * FROM shelf", ()).await?, [(1, 3)]);
            let status = store.subscribers().await?.remove(0);
            assert_eq!((status.kind, status.position, status.lag), (SubscriberKind::ReadModel, 1, 0));
            assert_eq!((status.read_model_version, status.last_error), (Some(2), None));
            store.reset_subscriber("shelf", ResetTo::Beginning).await?;
            store.wait_for_subscriber("shelf", 1, LONG).await?;
            model.stop().await?;
            store.remove_subscriber("shelf").await?;
            assert!(store.subscribers().await?.is_empty());
            Ok(())
        })
        .await
    }
}

#[derive(Default)]
pub struct Buyer {
    calls: Arc<Mutex<Vec<&'static str>>>,
}

#[reactor(name = "buyer")]
impl Buyer {
    #[before_batch]
    fn before(&self) {
        self.calls.lock().unwrap().push("before");
    }

    #[on]
    async fn closed(
        &self,
        _: &Closed,
        _: &Metadata,
        _: Timestamp,
        reaction: &Reaction,
    ) -> Result<(), BoxError> {
        assert_eq!(reaction.store().load::<Book>("c").await?.on_shelf, 0);
        reaction.execute(stock("a", 1)).await?;
        let key = format!("{}/spare", reaction.idempotency_key());
        reaction.execute_with(stock("b", 1), CommandOptions::new().idempotency_key(key)).await?;
        Ok(())
    }

    #[on]
    fn loan(&self, _: &Loan) -> Result<(), Refusal> {
        Err(Refusal::NoCopy)
    }

    #[after_batch]
    async fn after(&self, _handled: &[EventRecord]) -> Result<(), BoxError> {
        self.calls.lock().unwrap().push("after");
        Ok(())
    }
}

#[tokio::test]
async fn reactors_execute_commands_once_and_park_failures() {
    on_sqlite(Store::builder(), |store| async move {
        store.append_events((Closed, Loan::Reserved { books: vec!["c".into()], member: None })).await?;
        let buyer = Buyer::default();
        let calls = buyer.calls.clone();
        let options = ReactorOptions::new()
            .name("purchases")
            .start(StartAt::Beginning)
            .on_failure(OnFailure::Park)
            .retry(RetryPolicy::attempts(2))
            .batch_size(5)
            .lease_duration(LONG);
        let reactor = store.start_reactor(buyer, options.clone()).await?;
        reactor.caught_up().await?;
        reactor.stop().await?;
        assert_eq!((reactor.position(), &calls.lock().unwrap()[..2]), (4, &["before", "after"][..]));

        let letter = store.dead_letters("purchases").await?.remove(0);
        assert_eq!((letter.sequence_number, letter.attempts, letter.event_type.as_str()), (2, 2, "reserved"));
        store.retry_dead_letter("purchases", 2).await?;
        store.discard_dead_letter("purchases", 2).await?;

        store.reset_subscriber("purchases", ResetTo::After(0)).await?;
        store.start_reactor(Buyer::default(), options.on_failure(OnFailure::Skip)).await?.caught_up().await?;
        assert_eq!(store.head().await?.sequence_number(), 4);

        let stopping = ReactorOptions::new().on_failure(OnFailure::Stop);
        let error = store.start_reactor(Buyer::default(), stopping).await?.ended().await.unwrap_err();
        assert_eq!((error.kind(), error.downcast_ref()), (ErrorKind::Handler, Some(&Refusal::NoCopy)));
        Ok(())
    })
    .await
}

#[tokio::test]
async fn streams_deliver_commits() {
    on_sqlite(Store::builder(), |store| async move {
        store.append_events(Closed).await?;
        let (sender, mut numbers) = tokio::sync::mpsc::unbounded_channel();
        let forward = move |records: Vec<EventRecord>| {
            let sent = sender.send(records[0].sequence_number);
            async move { Ok(sent?) }
        };
        let durable = store.stream_to_durable("closings", &Closed::query(), forward.clone()).await?;
        let live = store.stream_to(&Stocked::query(), forward).await?;
        let once = store.stream_all(|_| async { Err(Unsubscribe.into()) }).await?;
        store.stream_all_durable("all", |_| async { Ok(()) }).await?;
        store.execute(stock("a", 1)).await?;
        assert_eq!((numbers.recv().await, numbers.recv().await), (Some(1), Some(2)));
        once.ended().await?;
        live.unsubscribe();
        assert!(durable.last_error().is_none());

        let first = store.follow(&EventQuery::all()).next().await.unwrap()?;
        assert_eq!(
            store.follow_from(&EventQuery::all(), first.cursor()).next().await.unwrap()?.sequence_number,
            2
        );
        assert!(store.restore_subscriber(SubscriberBackup::imported("old", None, first.cursor())).await?);
        let backups = store.back_up_subscribers().await?;
        assert_eq!(
            backups.iter().map(SubscriberBackup::name).collect::<Vec<_>>(),
            ["all", "closings", "old"]
        );
        Ok(())
    })
    .await
}
