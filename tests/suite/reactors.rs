use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::{Duration, Instant},
};

use crate::stores::*;

on_every_store![
    a_reactor_starts_where_it_is_told,
    a_failure_is_retried_until_it_passes,
    a_policy_without_a_backoff_pauses_as_reactors_do,
    stop_ends_at_the_event_and_skip_goes_past_it,
    a_parked_event_can_be_listed_retried_and_discarded,
    hooks_frame_each_batch_and_guard_the_checkpoint,
    a_process_manager_carries_ids_along_and_repeats_no_command,
    a_stalled_owner_is_replaced_and_fenced_off,
    a_slow_handler_keeps_its_lease,
    handlers_that_never_yield_still_save_their_progress,
    a_process_that_reads_more_types_takes_over_at_once,
    another_branch_on_redelivery_runs_its_own_command,
    a_running_reactor_obeys_a_reset_and_a_removal,
    a_process_that_reads_fewer_types_waits_for_the_others,
    a_discarded_letter_is_not_retried_and_does_not_come_back,
    unsubscribing_ends_a_round_of_retries,
    a_letter_stays_if_the_owner_does_not_read_its_type,
    an_abandoned_removal_leaves_no_letters_behind,
];

/// Records each delivery, and fails on an event of 13 cents so many times.
#[derive(Clone, Default)]
struct Mailer {
    seen: Seen<u64>,
    failures: Arc<AtomicU32>,
}

fn take_one(count: &AtomicU32) -> bool {
    count.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1)).is_ok()
}

#[reactor(name = "mailer")]
impl Mailer {
    #[on]
    async fn posted(&self, event: &Posted, record: &EventRecord) -> Result<(), &'static str> {
        self.seen.push(record.sequence_number);
        if event.cents == 13 && take_one(&self.failures) { Err("unlucky") } else { Ok(()) }
    }
}

fn failing(times: u32) -> Mailer {
    Mailer { failures: Arc::new(times.into()), ..Mailer::default() }
}

fn quickly(attempts: u32) -> ReactorOptions {
    ReactorOptions::new().retry(
        RetryPolicy::attempts(attempts).with_backoff(Duration::from_millis(1), Duration::from_millis(5)),
    )
}

async fn with_postings(place: &Place, cents: &[i64]) -> Store {
    let store = place.open().await;
    store.append_events(cents.iter().map(|&cents| posted("a", cents)).collect::<Vec<_>>()).await.unwrap();
    store
}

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

async fn a_parked_event_can_be_listed_retried_and_discarded(place: &Place) {
    let (store, operator, mailer) = (with_postings(place, &[13, 1]).await, place.open().await, failing(3));
    store.append(event("posted", json!("undecodable"))).await.unwrap();
    store
        .start_reactor(mailer.clone(), quickly(2).on_failure(OnFailure::Park))
        .await
        .unwrap()
        .caught_up()
        .await
        .unwrap();
    let letters = async || {
        operator
            .dead_letters("mailer")
            .await
            .unwrap()
            .iter()
            .map(|letter| (letter.sequence_number, letter.attempts))
            .collect::<Vec<_>>()
    };
    assert_eq!(letters().await, [(1, 2), (3, 2)]);
    assert!(operator.dead_letters("mailer").await.unwrap()[1].error.contains("does not decode"));

    operator.retry_dead_letter("mailer", 1).await.unwrap();
    eventually("the retry failed", async || letters().await[0] == (1, 3)).await;
    operator.retry_dead_letter("mailer", 1).await.unwrap();
    operator.discard_dead_letter("mailer", 3).await.unwrap();
    eventually("the retry passed", async || letters().await.is_empty()).await;
    assert_eq!(mailer.seen.all(), [1, 1, 2, 1, 1]);
    assert_fails!(operator.retry_dead_letter("mailer", 1).await, NotFound, "no dead letter");
    assert_fails!(operator.retry_dead_letter("maler", 1).await, NotFound, "no subscriber");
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

/// Blocks its whole runtime in the first delivery, as a paused process would, until it is released.
pub struct Stall {
    pub entered: Seen<u64>,
    pub release: Arc<std::sync::Barrier>,
}

impl Stall {
    pub fn once(&self, record: &EventRecord) {
        self.entered.push(record.sequence_number);
        if self.entered.count() == 1 {
            self.release.wait();
        }
    }
}

#[reactor(name = "mailer")]
impl Stall {
    #[on]
    fn posted(&self, _: &Posted, record: &EventRecord) {
        self.once(record);
    }
}

async fn a_stalled_owner_is_replaced_and_fenced_off(place: &Place) {
    let (store, entered, release) =
        (with_postings(place, &[1]).await, Seen::default(), Arc::new(std::sync::Barrier::new(2)));
    let (paused, backend, stall) = (
        OneThread::new(),
        place.backend().await,
        Stall { entered: entered.clone(), release: release.clone() },
    );
    let options = ReactorOptions::new().lease_duration(Duration::from_millis(200));
    let stalling = paused
        .run(async { Store::builder().open_backend(backend).await?.start_reactor(stall, options).await })
        .await
        .unwrap();
    eventually("the owner stalled", async || entered.count() == 1).await;
    let successor = Mailer::default();
    store.start_reactor(successor.clone(), ReactorOptions::new().lease_duration(PATIENCE)).await.unwrap();
    store.append_events(posted("a", 1)).await.unwrap();
    store.wait_for_subscriber("mailer", 2, PATIENCE).await.unwrap();
    let before = store.subscribers().await.unwrap();

    release.wait();
    eventually("the former owner stood by", async || stalling.position() == 2).await;
    assert_eq!(
        (store.subscribers().await.unwrap(), entered.all(), successor.seen.all()),
        (before, vec![1], vec![1, 2])
    );
}

#[derive(Clone, Default)]
struct Busy(Seen<u64>);

#[reactor(name = "busy")]
impl Busy {
    #[on]
    fn posted(&self, _: &Posted, record: &EventRecord) {
        self.0.push(record.sequence_number);
        std::thread::sleep(Duration::from_millis(15));
    }
}

async fn handlers_that_never_yield_still_save_their_progress(place: &Place) {
    let (store, processes) = (with_postings(place, &[1; 100]).await, [OneThread::new(), OneThread::new()]);
    for process in &processes {
        let (backend, options) =
            (place.backend().await, ReactorOptions::new().lease_duration(Duration::from_millis(900)));
        process
            .run(async {
                Store::builder().open_backend(backend).await?.start_reactor(Busy::default(), options).await
            })
            .await
            .unwrap();
    }
    store.wait_for_subscriber("busy", 100, PATIENCE).await.unwrap();
}

#[derive(Event)]
struct Audited;

async fn a_process_that_reads_more_types_takes_over_at_once(place: &Place) {
    struct Wider(Seen<u64>);
    #[reactor(name = "mailer")]
    impl Wider {
        #[on]
        fn posted(&self, _: &Posted) {}
        #[on]
        fn audited(&self, _: &Audited, record: &EventRecord) {
            self.0.push(record.sequence_number);
        }
    }
    let (store, seen, options) =
        (place.open().await, Seen::default(), || ReactorOptions::new().lease_duration(PATIENCE));
    place.open().await.start_reactor(Mailer::default(), options()).await.unwrap();
    let wider = store.start_reactor(Wider(seen.clone()), options()).await.unwrap();
    place.open().await.start_reactor(Mailer::default(), options()).await.unwrap();
    store.append_events(Audited).await.unwrap();
    wider.caught_up().await.unwrap();
    assert_eq!(seen.all(), [1]);
    wider.stop().await.unwrap();
    let brief = ReactorOptions::new().lease_duration(Duration::from_millis(200));
    place.open().await.start_reactor(Mailer::default(), brief).await.unwrap();
    store.append_events(posted("a", 1)).await.unwrap();
    store.wait_for_subscriber("mailer", 2, PATIENCE).await.unwrap();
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

struct Slow(Seen<u64>);

#[reactor(name = "mailer")]
impl Slow {
    #[on]
    async fn posted(&self, _: &Posted) {
        self.0.push(1);
        tokio::time::sleep(Duration::from_secs(7)).await;
    }
}

async fn a_slow_handler_keeps_its_lease(place: &Place) {
    let (store, rival, calls) = (with_postings(place, &[1]).await, Mailer::default(), Seen::default());
    store
        .start_reactor(Slow(calls.clone()), ReactorOptions::new().lease_duration(Duration::from_secs(5)))
        .await
        .unwrap();
    place
        .open()
        .await
        .start_reactor(rival.clone(), ReactorOptions::new())
        .await
        .unwrap()
        .caught_up()
        .await
        .unwrap();
    assert_eq!((calls.count(), rival.seen.count()), (1, 0));
}

async fn a_running_reactor_obeys_a_reset_and_a_removal(place: &Place) {
    let (store, operator, mailer) =
        (with_postings(place, &[1, 1, 1]).await, place.open().await, Mailer::default());
    let running = store.start_reactor(mailer.clone(), ReactorOptions::new()).await.unwrap();
    running.caught_up().await.unwrap();
    operator.reset_subscriber("mailer", ResetTo::After(1)).await.unwrap();
    running.caught_up().await.unwrap();
    assert_eq!(mailer.seen.all(), [1, 2, 3, 2, 3]);
    assert_fails!(operator.reset_subscriber("mailer", ResetTo::After(4)).await, NotFound, "ends at 3");
    assert_fails!(
        operator.stream_all_durable("mailer", |_| async { Ok(()) }).await,
        Definition,
        "is a reactor"
    );
    operator.remove_subscriber("mailer").await.unwrap();
    assert_fails!(running.ended().await, NotFound, "\"mailer\"");
    assert_fails!(operator.reset_subscriber("mailer", ResetTo::End).await, NotFound);
}

async fn a_process_that_reads_fewer_types_waits_for_the_others(place: &Place) {
    struct Flushing(Seen<u64>, AtomicU32);
    #[reactor(name = "mailer")]
    impl Flushing {
        #[on]
        fn posted(&self, _: &Posted) {}
        #[on]
        fn audited(&self, _: &Audited) {}
        #[after_batch]
        fn flush(&self, handled: &[EventRecord]) -> Result<(), &'static str> {
            if take_one(&self.1) {
                return Err("not flushed");
            }
            handled.iter().for_each(|record| self.0.push(record.sequence_number));
            Ok(())
        }
    }
    let (store, flushed, options) =
        (place.open().await, Seen::default(), || ReactorOptions::new().lease_duration(PATIENCE));
    let wider = store.start_reactor(Flushing(flushed.clone(), 4.into()), options()).await.unwrap();
    place.open().await.start_reactor(Mailer::default(), options()).await.unwrap();
    store.append_events(Audited).await.unwrap();
    wider.caught_up().await.unwrap();
    assert_eq!(flushed.all(), [1]);

    wider.stop().await.unwrap();
    store.append_events(Audited).await.unwrap();
    place.open().await.start_reactor(Mailer::default(), options()).await.unwrap();
    assert_eq!(store.subscribers().await.unwrap()[0].owner, None);
}

/// A store whose stopped "mailer" has two dead letters, both waiting to be tried again.
async fn with_letters(place: &Place) -> Store {
    let store = with_postings(place, &[13, 13]).await;
    let parking = store.start_reactor(failing(2), quickly(1).on_failure(OnFailure::Park)).await.unwrap();
    parking.caught_up().await.unwrap();
    parking.stop().await.unwrap();
    for number in [1, 2] {
        store.retry_dead_letter("mailer", number).await.unwrap();
    }
    store
}

/// Fails on every event of 13 cents, once the gate is open.
#[derive(Clone, Default)]
struct Gated {
    seen: Seen<u64>,
    gate: Arc<tokio::sync::Mutex<()>>,
}

#[reactor(name = "mailer")]
impl Gated {
    #[on]
    async fn posted(&self, event: &Posted, record: &EventRecord) -> Result<(), &'static str> {
        self.seen.push(record.sequence_number);
        drop(self.gate.lock().await);
        if event.cents == 13 { Err("unlucky") } else { Ok(()) }
    }
}

async fn a_discarded_letter_is_not_retried_and_does_not_come_back(place: &Place) {
    let (store, gated) = (with_letters(place).await, Gated::default());
    let closed = gated.gate.lock().await;
    let running = store.start_reactor(gated.clone(), quickly(1)).await.unwrap();
    eventually("a retry began", async || gated.seen.count() == 1).await;
    for number in [1, 2] {
        store.discard_dead_letter("mailer", number).await.unwrap();
    }
    drop(closed);
    store.append_events(posted("a", 1)).await.unwrap();
    running.caught_up().await.unwrap();
    assert_eq!((gated.seen.all(), store.dead_letters("mailer").await.unwrap()), (vec![1, 3], vec![]));
}

async fn unsubscribing_ends_a_round_of_retries(place: &Place) {
    let (store, gated, successor) = (with_letters(place).await, Gated::default(), Mailer::default());
    let closed = gated.gate.lock().await;
    let running = store.start_reactor(gated.clone(), quickly(1)).await.unwrap();
    eventually("a retry began", async || gated.seen.count() == 1).await;
    running.unsubscribe();
    drop(closed);
    running.ended().await.unwrap();
    assert_eq!(gated.seen.all(), [1]);
    store.start_reactor(successor.clone(), quickly(1)).await.unwrap();
    eventually("the other letter was retried", async || successor.seen.all() == [2]).await;
}

async fn a_letter_stays_if_the_owner_does_not_read_its_type(place: &Place) {
    struct Auditor;
    #[reactor(name = "mailer")]
    impl Auditor {
        #[on]
        fn audited(&self, _: &Audited) {}
    }
    let store = with_letters(place).await;
    store.start_reactor(Auditor, quickly(1)).await.unwrap();
    let letters = async || store.dead_letters("mailer").await.unwrap();
    eventually("both were tried", async || letters().await.iter().all(|letter| !letter.retry_requested))
        .await;
    assert_eq!(letters().await.len(), 2);
}

async fn an_abandoned_removal_leaves_no_letters_behind(place: &Place) {
    let store = with_letters(place).await;
    let mut removal = Box::pin(store.remove_subscriber("mailer"));
    while !store.subscribers().await.unwrap().is_empty()
        && futures_util::FutureExt::now_or_never(&mut removal).is_none()
    {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    drop(removal);
    assert_eq!(store.dead_letters("mailer").await.unwrap(), []);
}
