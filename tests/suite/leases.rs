//! Leases under wrong clocks and slow handlers.

use std::time::Duration;

use rig::place::{Kind, with};

use crate::stores::*;

on_every_store![
    a_lease_from_a_fast_clock_is_free_once_it_goes_unrenewed,
    a_lease_from_a_slow_clock_is_kept_while_it_is_renewed,
];

on_sql_stores![slow_read_models_finish_beside_a_process_that_stands_by];

struct Counter(Seen<u64>);

#[reactor(name = "counter")]
impl Counter {
    #[on]
    fn posted(&self, _: &Posted, record: &EventRecord) {
        self.0.push(record.sequence_number);
    }
}

/// Writes the lease of a process whose clock is off by an hour.
async fn renew(place: &Place, is_fast: bool) {
    let hour = Duration::from_secs(3600);
    let now = Timestamp::now();
    let expires_at = if is_fast { now.checked_add(hour) } else { now.checked_sub(hour) };
    let mut transaction = place.backend().await.begin().await.unwrap();
    let mut checkpoint: Value =
        transaction.entry("subscriber", "counter").await.unwrap().unwrap().parse().unwrap();
    checkpoint["owner"] = json!({"id": "elsewhere", "expires_at": expires_at.unwrap()});
    transaction.set_entry("subscriber", "counter", Some(&checkpoint.to_string())).await.unwrap();
    transaction.commit().await.unwrap();
}

/// Starts a reactor that finds its name owned by a process whose clock is fast.
async fn standing_by(place: &Place, lease: Duration) -> (Subscription, Seen<u64>) {
    let store = place.open().await;
    let options = ReactorOptions::new().lease_duration(lease);
    store.start_reactor(Counter(Seen::default()), options.clone()).await.unwrap().stop().await.unwrap();
    store.append_events(posted("a", 1)).await.unwrap();
    renew(place, true).await;
    let seen = Seen::default();
    (store.start_reactor(Counter(seen.clone()), options).await.unwrap(), seen)
}

async fn a_lease_from_a_fast_clock_is_free_once_it_goes_unrenewed(place: &Place) {
    let (_running, seen) = standing_by(place, Duration::from_millis(200)).await;
    eventually("it took over", async || seen.all() == [1]).await;
}

async fn a_lease_from_a_slow_clock_is_kept_while_it_is_renewed(place: &Place) {
    let (_running, seen) = standing_by(place, PATIENCE).await;
    for _ in 0..5 {
        renew(place, false).await;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    assert_eq!(seen.count(), 0);
}

/// Declares read models whose handlers outlast their leases.
macro_rules! slow_models {
    ($($model:ident $name:literal),*) => {$(
        struct $model(Seen<&'static str>);

        #[read_model(name = $name)]
        impl $model {
            #[reset]
            fn reset(&self) {}

            #[on]
            async fn posted(&self, _: &Posted) {
                self.0.push($name);
                tokio::time::sleep(Duration::from_secs(4)).await;
            }
        }
    )*};
}

slow_models!(First "first", Second "second");

async fn slow_read_models_finish_beside_a_process_that_stands_by(place: &Place) {
    let location = if place.kind == Kind::Postgres {
        with(&place.location, "pool_size=2")
    } else {
        place.location.clone()
    };
    let calls = Seen::default();
    let options = || ReadModelOptions::new().lease_duration(Duration::from_secs(3));
    let mut stores = Vec::new();
    for _ in 0..2 {
        let store = Store::open(&location).await.unwrap();
        store.start_read_model(First(calls.clone()), options()).await.unwrap();
        store.start_read_model(Second(calls.clone()), options()).await.unwrap();
        stores.push(store);
    }
    stores[0].append_events(posted("a", 1)).await.unwrap();
    for name in ["first", "second"] {
        stores[1].wait_for_subscriber(name, 1, PATIENCE).await.unwrap();
    }
    assert_eq!(calls.count(), 2, "a handler's work was thrown away");
}
