//! Handling several events at once.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::{Audited, quickly};
use crate::stores::*;

on_every_store![other_ids_go_on_while_one_waits_but_the_checkpoint_does_not];

/// An event of 7 cents waits for a permit, and one of 13 fails without one.
#[derive(Clone)]
struct Gated {
    permits: Arc<Semaphore>,
    done: Seen<u64>,
}

#[reactor(name = "gated")]
impl Gated {
    #[on]
    async fn posted(&self, event: &Posted, record: &EventRecord) -> Result<(), BoxError> {
        match event.cents {
            7 => self.permits.acquire().await?.forget(),
            13 => self.permits.try_acquire()?.forget(),
            _ => {}
        }
        self.done.push(record.sequence_number);
        Ok(())
    }

    #[on]
    fn audited(&self, _: &Audited, record: &EventRecord) {
        self.done.push(record.sequence_number);
    }
}

async fn other_ids_go_on_while_one_waits_but_the_checkpoint_does_not(place: &Place) {
    for (cents, name) in [(7, "waits"), (13, "fails")] {
        let store = place.open().await;
        let start = head(&store).await;
        let reactor = Gated { permits: Arc::new(Semaphore::new(0)), done: Seen::default() };
        let options = quickly(1).name(name).start(StartAt::End).concurrency(4);
        let running = store.start_reactor(reactor.clone(), options).await.unwrap();
        let postings = [posted("a", cents), posted("b", 1), posted("a", 1), posted("c", 1)];
        store.append_events((postings, Audited, posted("b", 1))).await.unwrap();
        let done = || reactor.done.all().iter().map(|number| number - start).collect::<Vec<_>>();
        eventually("the other ids were handled", async || done().len() == 2).await;
        if cents == 13 {
            eventually("it was tried again", async || running.last_error().is_some()).await;
        }
        let stored = store.subscribers().await.unwrap().into_iter().find(|each| each.name == name).unwrap();
        assert_eq!((done(), stored.position), (vec![2, 4], start));

        reactor.permits.add_permits(1);
        running.caught_up().await.unwrap();
        running.stop().await.unwrap();
        assert_eq!(done(), [2, 4, 1, 3, 5, 6]);
    }
}
