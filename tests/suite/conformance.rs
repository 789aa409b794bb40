#[path = "../../examples/custom_backend/backend.rs"]
mod example;

use std::{collections::HashMap, ops::RangeInclusive, sync::Arc};

use factstr::{
    backend::{IndexRow, async_trait, batch::*},
    testing::conformance,
};
use rig::batch::Maps;

use crate::{spy::Spy, stores::*};

on_every_store![a_built_in_backend_keeps_the_contract];

async fn a_built_in_backend_keeps_the_contract(place: &Place) {
    let mut places = Vec::new();
    conformance::run_with_handles(async |number| {
        if number == places.len() {
            places.push(Place::new(place.kind).await);
        }
        places[number].backend().await
    })
    .await;
}

#[tokio::test]
async fn the_example_backend_keeps_the_contract() {
    conformance::run(async || Arc::new(example::CopyOnWrite::default()) as _).await;
}

#[tokio::test]
async fn the_kit_catches_a_broken_condition_check() {
    let failures = conformance::failures(async || {
        Arc::new(Spy::credulous(Arc::new(example::CopyOnWrite::default()))) as _
    })
    .await;
    let failed: Vec<_> = failures.iter().map(|failure| failure.check).collect();
    assert!(failed.contains(&"a_condition_holds_only_at_exactly_its_version"), "{failed:?}");
    assert!(failed.contains(&"a_condition_sees_what_another_writer_appended_after_the_read"), "{failed:?}");
    assert!(failed.contains(&"a_guarded_group_stops_at_the_first_guard_that_fails"), "{failed:?}");
    assert!(!failed.contains(&"records_come_back_exactly"), "{failed:?}");
}

#[derive(Clone, Copy, PartialEq)]
enum Defect {
    IgnoresTheRevision,
    CutsLongPayloads,
    ForgetsEventIds,
}

struct Defective(Maps, Defect);

#[async_trait]
impl BatchStorage for Defective {
    async fn head(&self) -> Result<Head, Error> {
        self.0.head().await
    }

    async fn events(&self, numbers: &[RangeInclusive<u64>]) -> Result<Vec<StoredEvent>, Error> {
        let mut events = self.0.events(numbers).await?;
        for event in events
            .iter_mut()
            .filter(|event| self.1 == Defect::CutsLongPayloads && event.payload.len() > 1 << 23)
        {
            event.payload.pop();
        }
        Ok(events)
    }

    async fn sequence_numbers(&self, ids: &[Uuid]) -> Result<Vec<u64>, Error> {
        self.0.sequence_numbers(if self.1 == Defect::ForgetsEventIds { &[] } else { ids }).await
    }

    async fn index_rows(
        &self,
        rows: RangeInclusive<IndexRow>,
        back: bool,
        limit: usize,
    ) -> Result<Vec<IndexRow>, Error> {
        self.0.index_rows(rows, back, limit).await
    }

    async fn entries(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<(String, String)>, Error> {
        self.0.entries(space, keys, backwards, limit).await
    }

    async fn apply(&self, batch: &Batch) -> Result<bool, Error> {
        let mut batch = batch.clone();
        if self.1 == Defect::IgnoresTheRevision {
            batch.expected_revision = self.0.head().await?.revision;
        }
        self.0.apply(&batch).await
    }

    fn max_value_bytes(&self) -> usize {
        usize::MAX
    }
}

#[tokio::test]
async fn the_kit_catches_a_storage_that_fails_in_races_in_doubt_or_on_large_values() {
    for (defect, check) in [
        (Defect::IgnoresTheRevision, "of_two_transactions_that_continue_one_head_only_one_commits"),
        (Defect::ForgetsEventIds, "a_commit_whose_answer_is_lost_is_stored_once"),
        (Defect::CutsLongPayloads, "an_event_at_the_limits_comes_back_exactly"),
    ] {
        let mut databases = HashMap::<_, Maps>::new();
        let open = async |number| {
            Arc::new(BatchBackend::new(Defective(databases.entry(number).or_default().clone(), defect))) as _
        };
        let failures = conformance::failures_with_handles(open).await;
        assert!(failures.iter().any(|failure| failure.check == check), "{failures:?}");
        assert!(failures.iter().all(|failure| failure.check != "records_come_back_exactly"), "{failures:?}");
    }
}
