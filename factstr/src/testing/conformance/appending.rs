//! Appends, conditions and queries, through two stores.

use futures_util::future::{join, join_all, try_join_all};
use serde_json::json;

use super::{CheckResult, Rig, checks, event, having};
use crate::{Append, ErrorKind, EventQuery, NewEvent, Store, Uuid, error::Result};

checks![
    a_condition_holds_only_at_exactly_its_version,
    a_condition_sees_what_another_writer_appended_after_the_read,
    each_append_of_a_group_is_judged_alone_and_in_order,
    racing_writers_fill_a_capacity_exactly,
    an_idempotency_key_commits_once,
    an_event_id_is_stored_once,
    a_writer_learns_of_a_field_that_another_declared,
    long_results_come_whole_across_pages,
];

fn actual_version<T: std::fmt::Debug>(result: Result<T>) -> Option<Option<u64>> {
    result.err()?.conflict().map(|conflict| conflict.actual_context_version)
}

async fn a_condition_holds_only_at_exactly_its_version(rig: &Rig) -> CheckResult {
    rig.store.add_index("id").await?;
    for id in [1, 1, 2] {
        rig.store.append(event("noted", json!({"id": id}))).await?;
    }
    let query = having(json!({"id": 1}));
    let next = || event("noted", json!({"id": 1}));
    for wrong in [None, Some(0), Some(1), Some(3), Some(99)] {
        assert_eq!(
            actual_version(rig.store.append_if(next(), &query, wrong).await),
            Some(Some(2)),
            "expecting {wrong:?}"
        );
    }
    assert_eq!(
        actual_version(rig.store.append_if(next(), &having(json!({"id": 9})), Some(3)).await),
        Some(None)
    );
    assert_eq!(
        rig.store.append_if(next(), &query, Some(2)).await?.first_sequence_number,
        4,
        "a refusal uses no number"
    );
    Ok(())
}

async fn a_condition_sees_what_another_writer_appended_after_the_read(rig: &Rig) -> CheckResult {
    rig.store.add_index("id").await?;
    let queries = [
        having(json!({"id": 1})),
        having(json!({"plain": 1})),
        EventQuery::for_event_types(["noted"]),
        EventQuery::all(),
    ];
    for query in queries {
        let seen = rig.store.query(&query).await?.current_context_version;
        let theirs =
            rig.other.append(event("noted", json!({"id": 1, "plain": 1}))).await?.last_sequence_number;
        assert_eq!(
            actual_version(rig.store.append_if(event("late", json!({})), &query, seen).await),
            Some(Some(theirs)),
            "{query:?}"
        );
    }
    Ok(())
}

async fn each_append_of_a_group_is_judged_alone_and_in_order(rig: &Rig) -> CheckResult {
    rig.store.add_index("id").await?;
    let claim = |id: u32| {
        rig.store.append_with(
            Append::new(event("claimed", json!({"id": id}))).condition(&having(json!({"id": id})), None),
        )
    };
    let results = join_all([1, 2, 1, 3, 2, 4].map(claim)).await;
    let numbers: Vec<_> = results
        .iter()
        .map(|result| result.as_ref().map(|done| done.first_sequence_number).map_err(crate::Error::kind))
        .collect();
    assert_eq!(numbers, [Ok(1), Ok(2), Err(ErrorKind::Conflict), Ok(3), Err(ErrorKind::Conflict), Ok(4)]);
    Ok(())
}

async fn racing_writers_fill_a_capacity_exactly(rig: &Rig) -> CheckResult {
    async fn book(store: &Store) -> Result<()> {
        let seats = EventQuery::for_event_types(["booked"]);
        loop {
            let seen = store.query(&seats).await?;
            if seen.event_records.len() >= 25 {
                return Ok(());
            }
            match store.append_if(event("booked", json!({})), &seats, seen.current_context_version).await {
                Err(error) if error.kind() != ErrorKind::Conflict => return Err(error),
                _ => {}
            }
        }
    }
    try_join_all([&rig.store, &rig.other].repeat(8).into_iter().map(book)).await?;
    assert_eq!(rig.store.head().await?.sequence_number(), 25);
    Ok(())
}

async fn an_idempotency_key_commits_once(rig: &Rig) -> CheckResult {
    let keyed = |cents: u32| {
        Append::new([event("paid", json!(cents)), event("thanked", json!({}))].concat()).idempotency_key("k")
    };
    let (first, twin) = join(rig.store.append_with(keyed(1)), rig.other.append_with(keyed(1))).await;
    rig.store.append(event("noted", json!({}))).await?;
    let first = first?;
    assert_eq!([twin?, rig.store.append_with(keyed(1)).await?], [(); 2].map(|()| first.clone()));
    assert_eq!(
        rig.other.append_with(keyed(2)).await.err().map(|error| error.kind()),
        Some(ErrorKind::IdempotencyMismatch)
    );
    assert_eq!(rig.store.head().await?.sequence_number(), 3);
    Ok(())
}

async fn an_event_id_is_stored_once(rig: &Rig) -> CheckResult {
    let with_id = || [NewEvent::new("noted", json!({})).with_event_id(Uuid::from_u128(7))];
    rig.store.append(with_id()).await?;
    assert_eq!(
        rig.other.append(with_id()).await.err().map(|error| error.kind()),
        Some(ErrorKind::DuplicateEventId)
    );
    assert_eq!(rig.other.find_records(&[Uuid::from_u128(8), Uuid::from_u128(7)]).await?.len(), 1);
    Ok(())
}

async fn a_writer_learns_of_a_field_that_another_declared(rig: &Rig) -> CheckResult {
    rig.other.append(event("noted", json!({"id": 1.0}))).await?;
    rig.store.add_index("id").await?;
    rig.other.append(event("noted", json!({"id": 1}))).await?;
    assert_eq!(rig.store.query(&having(json!({"id": 1}))).await?.event_records.len(), 2);
    assert_eq!(rig.store.verify().await?.problems, []);
    Ok(())
}

async fn long_results_come_whole_across_pages(rig: &Rig) -> CheckResult {
    let filler = |number: u64| if number.is_multiple_of(1000) { "x".repeat(3 << 20) } else { String::new() };
    rig.store
        .append((1..=3000).map(|number| {
            NewEvent::new(["even", "odd"][number as usize % 2], json!([number, filler(number)]))
        }))
        .await?;
    for query in [EventQuery::all(), EventQuery::for_event_types(["even", "odd"])] {
        let forwards = rig.other.query(&query).await?.event_records;
        let mut backwards = rig.other.query(&query.with_backwards(true)).await?.event_records;
        backwards.reverse();
        assert!(
            forwards.iter().map(|record| record.sequence_number).eq(1..=3000),
            "a page lost or repeated an event"
        );
        assert!(forwards == backwards, "reading backwards gave other events than reading forwards");
        assert!(forwards[1999].payload == json!([2000, filler(2000)]), "a payload changed");
    }
    Ok(())
}
