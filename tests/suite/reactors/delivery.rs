//! Where a reactor starts, its batches and hooks, its failures, and its commands.

use std::time::Instant;

use super::*;

on_every_store![
    a_reactor_starts_where_it_is_told,
    a_failure_is_retried_until_it_passes,
    a_policy_without_a_backoff_pauses_as_reactors_do,
    stop_ends_at_the_event_and_skip_goes_past_it,
    hooks_frame_each_batch_and_guard_the_checkpoint,
    a_process_manager_carries_ids_along_and_repeats_no_command,
    another_branch_on_redelivery_runs_its_own_command
];

async fn a_reactor_starts_where_it_is_told(place: &Place) {
    let store = with_postings(place, &[1]).await;
    let mailers =
        [StartAt::Beginning, StartAt::End, StartAt::EndEveryTime].map(|start| (start, Mailer::default()));
    for _ in 0..2 {
        let mut running = Vec::new();
        for (start, mailer) in &mailers {
            running.push(
                store
                    .start_reactor(
                        mailer.clone(),
                        ReactorOptions::new().name(format!("{start:?}")).start(*start),
                    )
                    .await
                    .unwrap(),
            );
        }
        store.append_events(posted("a", 1)).await.unwrap();
        for reactor in running {
            reactor.caught_up().await.unwrap();
            reactor.stop().await.unwrap();
        }
        store.append_events(posted("a", 1)).await.unwrap();
    }
    assert_eq!(mailers.map(|(_, mailer)| mailer.seen.all()), [vec![1, 2, 3, 4], vec![2, 3, 4], vec![2, 4]]);
}

async fn a_failure_is_retried_until_it_passes(place: &Place) {
    let (store, mailer) = (with_postings(place, &[1, 13, 1]).await, failing(u32::MAX));
    let running = store.start_reactor(mailer.clone(), quickly(1)).await.unwrap();
    eventually("it was retried", async || mailer.seen.count() > 4).await;
    let status = store.subscribers().await.unwrap().remove(0);
    assert_eq!(
        (status.position, status.lag, status.kind, status.owner.is_some()),
        (1, 2, SubscriberKind::Reactor, true)
    );
    assert_eq!(status.last_error.as_deref(), Some("at event 2: the reactor failed: unlucky"));
    mailer.failures.store(0, Ordering::SeqCst);
    running.caught_up().await.unwrap();
    let mut seen = mailer.seen.all();
    seen.dedup();
    assert_eq!((seen, store.subscribers().await.unwrap().remove(0).last_error), (vec![1, 2, 3], None));
}

async fn a_policy_without_a_backoff_pauses_as_reactors_do(place: &Place) {
    let (store, mailer) = (with_postings(place, &[13]).await, failing(u32::MAX));
    let options = ReactorOptions::new().retry(RetryPolicy::attempts(4)).on_failure(OnFailure::Stop);
    let started = Instant::now();
    assert_fails!(store.start_reactor(mailer.clone(), options).await.unwrap().ended().await, Handler);
    assert_eq!(mailer.seen.count(), 4);
    // Jitter can halve each of 100, 200 and 400 ms. A command's three pauses would add up to 7 ms.
    assert!(started.elapsed() >= Duration::from_millis(350), "{:?}", started.elapsed());
}

async fn stop_ends_at_the_event_and_skip_goes_past_it(place: &Place) {
    let (store, mailer) = (with_postings(place, &[1, 13, 1]).await, failing(u32::MAX));
    assert_fails!(
        store
            .start_reactor(mailer.clone(), quickly(2).on_failure(OnFailure::Stop))
            .await
            .unwrap()
            .ended()
            .await,
        Handler,
        "unlucky"
    );
    let skipping = store.start_reactor(mailer.clone(), quickly(3).on_failure(OnFailure::Skip)).await.unwrap();
    skipping.caught_up().await.unwrap();
    assert_eq!(mailer.seen.all(), [1, 2, 2, 2, 2, 2, 3]);
    assert!(skipping.last_error().is_some() && store.dead_letters("mailer").await.unwrap().is_empty());
}

struct Buffered {
    calls: Seen<String>,
    failed_flushes: AtomicU32,
}

#[reactor(name = "buffered")]
impl Buffered {
    #[before_batch]
    fn open(&self) {
        self.calls.push("(".into());
    }

    #[on]
    fn posted(&self, event: &Posted) {
        self.calls.push(event.cents.to_string());
    }

    #[after_batch]
    async fn flush(&self, handled: &[EventRecord]) -> Result<(), BoxError> {
        self.calls.push(format!("){} ", handled.len()));
        if take_one(&self.failed_flushes) { Err("not flushed".into()) } else { Ok(()) }
    }
}

async fn hooks_frame_each_batch_and_guard_the_checkpoint(place: &Place) {
    let (store, calls) = (with_postings(place, &[7, 8, 9]).await, Seen::default());
    let options = ReactorOptions::new().batch_size(2).on_failure(OnFailure::Skip);
    store
        .start_reactor(Buffered { calls: calls.clone(), failed_flushes: 1.into() }, options)
        .await
        .unwrap()
        .caught_up()
        .await
        .unwrap();
    assert_eq!(calls.all().concat(), "(78)2 (78)2 (9)1 ");
}

struct Fees(AtomicU32);

#[reactor(name = "fees")]
impl Fees {
    #[on]
    async fn posted(&self, event: &Posted, reaction: &Reaction) -> Result<(), BoxError> {
        if event.account == "a" {
            reaction.execute(post("fees", 1)).await?;
            assert!(!take_one(&self.0), "a crash between two commands");
            reaction.execute(post("fees", 2)).await?;
        }
        Ok(())
    }
}

async fn a_process_manager_carries_ids_along_and_repeats_no_command(place: &Place) {
    let store = with_postings(place, &[1]).await;
    store
        .execute_with(
            post("a", 1),
            CommandOptions::new().metadata(Metadata::new().with_correlation_id("request")),
        )
        .await
        .unwrap();
    let running = store.start_reactor(Fees(2.into()), quickly(1)).await.unwrap();
    running.caught_up().await.unwrap();
    store.reset_subscriber("fees", ResetTo::Beginning).await.unwrap();
    store.wait_for_subscriber("fees", 6, PATIENCE).await.unwrap();

    let records = log(&store).await;
    let (first, second) = (records[0].event_id.to_string(), records[1].event_id.to_string());
    let lineage: Vec<_> = records[2..]
        .iter()
        .map(|record| (record.metadata.correlation_id().unwrap(), record.metadata.causation_id().unwrap()))
        .collect();
    assert_eq!(lineage, [(&*first, &*first), (&first, &first), ("request", &second), ("request", &second)]);
    assert_eq!(store.load::<Account>("fees").await.unwrap().cents, 6);
}

async fn another_branch_on_redelivery_runs_its_own_command(place: &Place) {
    struct Wavering(AtomicU32);
    #[reactor(name = "wavering")]
    impl Wavering {
        #[on]
        async fn posted(
            &self,
            _: &Posted,
            record: &EventRecord,
            reaction: &Reaction,
        ) -> Result<(), BoxError> {
            if record.sequence_number == 1 && take_one(&self.0) {
                reaction.execute(post("b", 1)).await?;
                return Err("once more".into());
            }
            if record.sequence_number == 1 {
                reaction.execute(Transfer { from: "a".into(), to: "b".into(), cents: 5 }).await?;
            }
            Ok(())
        }
    }
    let store = with_postings(place, &[5]).await;
    store.start_reactor(Wavering(1.into()), quickly(1)).await.unwrap().caught_up().await.unwrap();
    assert_eq!(store.load::<Account>("b").await.unwrap().cents, 6);
}
