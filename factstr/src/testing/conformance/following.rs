//! Checkpoints, leases and snapshots.

use std::{sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{CheckResult, Rig, checks};
use crate::{
    Event, EventRecord, JsonSchema, PruneOptions, ReactorOptions, ResetTo, Store,
    domain::state::state_type::StateId,
    platform, projection, reactor,
    store::{entries::Space, transactions::Purpose},
};

checks![
    a_checkpoint_resumes_in_another_store,
    two_transactions_never_change_one_entry_at_once,
    one_store_holds_a_lease_until_it_lets_go,
    a_snapshot_is_stored_read_and_pruned,
];

const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct Ticked {}

#[derive(Clone, Default)]
struct Recorder(Arc<Mutex<Vec<u64>>>);

#[reactor(name = "recorder")]
impl Recorder {
    #[on]
    fn ticked(&self, _: &Ticked, record: &EventRecord) {
        self.0.lock().push(record.sequence_number);
    }
}

#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
struct Ticks {
    count: u64,
}

#[projection(snapshot(every = 0))]
impl Ticks {
    #[apply]
    fn ticked(&mut self, _: &Ticked) {
        self.count += 1;
    }
}

/// Appends an event and waits until the recorder has got there.
async fn tick(rig: &Rig) -> CheckResult {
    let last = rig.other.append_events(Ticked {}).await?.last_sequence_number;
    Ok(rig.other.wait_for_subscriber("recorder", last, PATIENCE).await?)
}

async fn a_checkpoint_resumes_in_another_store(rig: &Rig) -> CheckResult {
    let seen = Recorder::default();
    for store in [&rig.store, &rig.other] {
        rig.store.append_events(Ticked {}).await?;
        let running = store.start_reactor(seen.clone(), ReactorOptions::new()).await?;
        tick(rig).await?;
        running.stop().await?;
    }
    rig.store.reset_subscriber("recorder", ResetTo::After(3)).await?;
    rig.store.start_reactor(seen.clone(), ReactorOptions::new()).await?.caught_up().await?;
    assert_eq!(*seen.0.lock(), [1, 2, 3, 4, 4]);
    Ok(())
}

/// The fence of a lease rests on this.
async fn two_transactions_never_change_one_entry_at_once(rig: &Rig) -> CheckResult {
    const COUNTERS: Space = Space("conformance");
    let increment = |store: &Store| {
        let store = store.clone();
        let work = |tx| async move {
            let count = COUNTERS.lock::<u32>(&tx, "count").await?.unwrap_or(0);
            platform::sleep(Duration::from_millis(2)).await;
            COUNTERS.set(&tx, "count", &(count + 1)).await
        };
        async move { store.transact(Purpose::Handler, work).await }
    };
    try_join_all([&rig.store, &rig.other].repeat(10).into_iter().map(increment)).await?;
    assert_eq!(COUNTERS.get::<u32>(&rig.store, "count").await?, Some(20));
    Ok(())
}

async fn one_store_holds_a_lease_until_it_lets_go(rig: &Rig) -> CheckResult {
    let first = Recorder::default();
    let second = Recorder::default();
    let options = ReactorOptions::new().lease_duration(PATIENCE);
    let owner = rig.store.start_reactor(first.clone(), options.clone()).await?;
    rig.other.start_reactor(second.clone(), options).await?;
    tick(rig).await?;
    tick(rig).await?;
    owner.stop().await?;
    tick(rig).await?;
    assert_eq!((first.0.lock().clone(), second.0.lock().clone()), (vec![1, 2], vec![3]));
    Ok(())
}

async fn a_snapshot_is_stored_read_and_pruned(rig: &Rig) -> CheckResult {
    rig.store.append_events([Ticked {}, Ticked {}]).await?;
    rig.store.save_snapshot::<Ticks>(()).await?;
    rig.store.append_events(Ticked {}).await?;
    let restored = rig.other.current_states(&[StateId::of::<Ticks>(&())?]).await?.remove(0);
    assert_eq!((restored.saved_version, crate::Loaded::<Ticks>::of(&restored).count), (2, 3));
    assert_eq!(rig.other.prune_snapshots(PruneOptions::all()).await?, 1);
    assert_eq!(rig.store.snapshots().await?, []);
    Ok(())
}
