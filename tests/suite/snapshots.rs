use std::{sync::Arc, time::Duration};

use crate::{logs, spy::Spy, stores::*};

on_every_store![
    a_snapshot_every_n_events_spares_the_replay,
    a_changed_shape_fold_query_or_version_replays,
    two_versions_coexist_until_one_is_pruned,
    a_damaged_snapshot_costs_a_replay_and_a_warning,
    a_watched_state_is_saved_by_interval,
];
on_sql_stores![
    a_snapshot_from_before_a_restore_is_not_used,
    a_snapshot_that_falls_due_under_the_write_lock_is_saved_later
];

#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct Bonus {
    #[id]
    account: String,
}

/// Declares one deployment's idea of the state "sum".
macro_rules! sum {
    ($name:ident { $($field:ident),* } $snapshot:tt $($methods:tt)*) => {
        #[derive(Debug, Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
        #[serde(rename = "Sum")]
        struct $name { cents: i64, $(#[serde(default)] $field: u8),* }

        #[projection(name = "sum", id = account, snapshot $snapshot)]
        impl $name { $($methods)* }
    };
}

sum!(Sum {} (every = 10, interval_seconds = 1) #[apply] fn posted(&mut self, event: &Posted) { self.cents += event.cents; });
sum!(Commented {} () #[doc = "Only a comment is new."] #[apply] fn posted(&mut self, event: &Posted) { self.cents += event.cents; });
sum!(Reshaped { extra } () #[apply] fn posted(&mut self, event: &Posted) { self.cents += event.cents; });
sum!(Doubling {} () #[apply] fn posted(&mut self, event: &Posted) { self.cents += 2 * event.cents; });
sum!(Raised {} (version = 2) #[apply] fn posted(&mut self, event: &Posted) { self.cents += event.cents; });

/// The fold's tokens and its module are the same, but the name `Posted` stands for more events.
async fn widened(place: &Place) -> (i64, usize) {
    use rig::ledger::Posted as Plain;

    #[derive(Event)]
    enum Posted {
        Plain(Plain),
        Bonus(Bonus),
    }

    impl std::ops::Deref for Posted {
        type Target = Plain;

        fn deref(&self) -> &Plain {
            static BONUS: Plain = Plain { account: String::new(), cents: 100, saw: 0 };
            if let Self::Plain(event) = self { event } else { &BONUS }
        }
    }

    sum!(Sum {} () #[apply] fn posted(&mut self, event: &Posted) { self.cents += event.cents; });
    let (state, read) = cold::<Sum>(place).await;
    (state.cents, read)
}

/// The same tokens could name other constants and functions here.
mod elsewhere {
    use super::*;

    sum!(Sum {} () #[apply] fn posted(&mut self, event: &Posted) { self.cents += event.cents; });

    pub async fn reads(place: &Place) -> usize {
        cold::<Sum>(place).await.1
    }
}

/// The state in a new process, and how many events that read.
async fn cold<S: State<Id = String>>(place: &Place) -> (Loaded<S>, usize) {
    let spy = Arc::new(Spy::new(place.backend().await));
    let store = Store::builder().open_backend(spy.clone()).await.unwrap();
    let state = store.load::<S>("a").await.unwrap();
    store.close().await;
    (state, spy.records_read())
}

/// Six events of one account, with a snapshot of `Sum` after them.
async fn saved(place: &Place) -> Store {
    let store = place.open().await;
    store.append_events((vec![posted("a", 1); 5], Bonus { account: "a".into() })).await.unwrap();
    store.save_snapshot::<Sum>("a").await.unwrap();
    store
}

struct Add;

#[command]
fn add(_: &Add, #[id("a")] _sum: &Sum) -> Posted {
    posted("a", 1)
}

async fn a_snapshot_every_n_events_spares_the_replay(place: &Place) {
    let store = place.open().await;
    for _ in 0..13 {
        store.execute(Add).await.unwrap();
    }
    store.close().await;
    let (sum, read) = cold::<Sum>(place).await;
    assert_eq!((sum.cents, sum.version(), sum.context_version(), read), (13, 13, Some(13), 3));
    place
        .open()
        .await
        .execute_with(Add, CommandOptions::new().expected_version(13).retry(RetryPolicy::never()))
        .await
        .unwrap();
}

async fn a_changed_shape_fold_query_or_version_replays(place: &Place) {
    saved(place).await;
    let (commented, reshaped, doubling, raised) = (
        cold::<Commented>(place).await,
        cold::<Reshaped>(place).await,
        cold::<Doubling>(place).await,
        cold::<Raised>(place).await,
    );
    assert_eq!((commented.0.cents, commented.1), (5, 0));
    assert_eq!(
        [(reshaped.0.cents, reshaped.1), (doubling.0.cents, doubling.1), (raised.0.cents, raised.1)],
        [(5, 5), (10, 5), (5, 5)]
    );
    assert_eq!((widened(place).await, elsewhere::reads(place).await), ((105, 6), 5));
}

async fn two_versions_coexist_until_one_is_pruned(place: &Place) {
    let store = saved(place).await;
    store.save_snapshot::<Doubling>("a").await.unwrap();
    store.save_snapshot::<Doubling>("b").await.unwrap();
    let reads = async || [cold::<Sum>(place).await.1, cold::<Doubling>(place).await.1];
    assert_eq!(
        (reads().await, store.snapshots().await.unwrap().iter().map(|set| set.count).sum()),
        ([0, 0], 3)
    );
    assert_eq!(store.prune_snapshots(PruneOptions::all().name("other")).await.unwrap(), 0);
    assert_eq!(
        store.prune_snapshots(PruneOptions::all().older_than(Duration::from_secs(3600))).await.unwrap(),
        0
    );
    assert_eq!(
        (store.prune_snapshots(PruneOptions::superseded()).await.unwrap(), reads().await),
        (1, [5, 0])
    );
    assert_eq!((store.prune_snapshots(PruneOptions::all()).await.unwrap(), reads().await), (2, [5, 5]));
}

async fn a_damaged_snapshot_costs_a_replay_and_a_warning(place: &Place) {
    logs::capture();
    saved(place).await;
    let backend = place.backend().await;
    let (key, good) = backend.entries("snapshot", "a"..="z", 1).await.unwrap().remove(0);
    for bad in [&good[..good.len() / 2], &good.replace("\"cents\":5", "\"cents\":6"), ""] {
        let mut transaction = backend.begin().await.unwrap();
        transaction.set_entry("snapshot", &key, Some(bad)).await.unwrap();
        transaction.commit().await.unwrap();
        let warnings = logs::lines_with("ignoring a snapshot").len();
        let (sum, read) = cold::<Sum>(place).await;
        assert_eq!((sum.cents, read, logs::lines_with("ignoring a snapshot").len() > warnings), (5, 5, true));
    }
    place.open().await.execute(Add).await.unwrap();
}

async fn a_watched_state_is_saved_by_interval(place: &Place) {
    let store = place.open().await;
    let mut watch = store.watch::<Sum>("a").await.unwrap();
    store.append_events(posted("a", 1)).await.unwrap();
    let watching = tokio::spawn(async move { while watch.next().await.is_some() {} });
    eventually("it was saved", async || !store.snapshots().await.unwrap().is_empty()).await;
    store.close().await;
    watching.await.unwrap();
    assert_eq!(cold::<Sum>(place).await.1, 0);
}

async fn a_snapshot_from_before_a_restore_is_not_used(place: &Place) {
    saved(place).await;
    roll_back(place, 0).await;
    place.open().await.append_events(vec![posted("a", 2); 7]).await.unwrap();
    assert_eq!(cold::<Sum>(place).await.0.cents, 14);
}

#[tokio::test]
async fn a_state_that_does_not_survive_serialising_gets_no_snapshot() {
    #[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
    struct Forgetful {
        #[serde(skip)]
        cents: i64,
    }
    #[projection(snapshot)]
    impl Forgetful {
        #[apply]
        fn posted(&mut self, event: &Posted) {
            self.cents += event.cents;
        }
    }
    let store = memory().await;
    store.append_events(posted("a", 1)).await.unwrap();
    assert_fails!(store.save_snapshot::<Forgetful>(()).await, Definition, "not the same");
    assert_fails!(store.save_snapshot::<Account>("a").await, Definition, "add `snapshot`");
}

async fn a_snapshot_that_falls_due_under_the_write_lock_is_saved_later(place: &Place) {
    let store = place.open().await;
    store.load::<Sum>("a").await.unwrap();
    store.append_events(vec![posted("a", 1); 10]).await.unwrap();
    let inner = store.clone();
    let load = |_, _| async move { Ok(inner.load::<Sum>("a").await.map(drop)?) };
    store.append_with(Append::new(event("other", json!(1))).sql(load)).await.unwrap();
    store.load::<Sum>("a").await.unwrap();
    store.close().await;
    assert_eq!(cold::<Sum>(place).await.1, 0);
}
