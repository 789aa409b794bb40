//! Which process runs a reactor, and how another takes over.

use super::*;

on_every_store![
    a_stalled_owner_is_replaced_and_fenced_off,
    handlers_that_never_yield_still_save_their_progress,
    a_process_that_reads_more_types_takes_over_at_once,
    a_slow_handler_keeps_its_lease,
    a_running_reactor_obeys_a_reset_and_a_removal,
    a_process_that_reads_fewer_types_waits_for_the_others
];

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
