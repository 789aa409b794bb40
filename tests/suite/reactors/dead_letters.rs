//! Events that a reactor has parked.

use super::*;

on_every_store![
    a_parked_event_can_be_listed_retried_and_discarded,
    a_discarded_letter_is_not_retried_and_does_not_come_back,
    unsubscribing_ends_a_round_of_retries,
    a_letter_stays_if_the_owner_does_not_read_its_type,
    an_abandoned_removal_leaves_no_letters_behind
];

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
