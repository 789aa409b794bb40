#[path = "../../examples/custom_backend/backend.rs"]
mod example;

use std::sync::Arc;

use factstr::testing::conformance;

use crate::{spy::Spy, stores::*};

on_every_store![a_built_in_backend_keeps_the_contract];

async fn a_built_in_backend_keeps_the_contract(place: &Place) {
    let mut places = Vec::new();
    conformance::run(async || {
        places.push(Place::new(place.kind).await);
        places[places.len() - 1].backend().await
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
    assert!(!failed.contains(&"records_come_back_exactly"), "{failed:?}");
}
