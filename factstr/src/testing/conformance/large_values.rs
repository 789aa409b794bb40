//! Values at the limits.

use serde_json::json;

use super::{CheckResult, Rig, checks, event};
use crate::{Append, EventQuery, Metadata, NewEvent, limits};

checks![
    an_event_at_the_limits_comes_back_exactly,
    payloads_of_many_lengths_come_back_exactly,
    a_commit_of_many_events_is_stored_whole,
    long_entries_and_settings_can_be_replaced_and_removed
];

/// A text of exactly this many bytes. Its characters have every length, so a cut at a fixed length falls inside one.
fn text(bytes: usize) -> String {
    const PATTERN: &str = "aé€🎉z";
    PATTERN.repeat(bytes / PATTERN.len()) + &"x".repeat(bytes % PATTERN.len())
}

async fn an_event_at_the_limits_comes_back_exactly(rig: &Rig) -> CheckResult {
    let name = text(limits::MAX_NAME_BYTES);
    let longest = rig.backend.limits().get_payload_bytes();
    let payload = crate::Payload::from_json_unchecked(&format!("\"{}\"", text(longest - 2)));
    let metadata = Metadata::new().with("m", text(limits::MAX_METADATA_BYTES - r#"{"m":""}"#.len()));
    let large = NewEvent::new(&name, payload.clone()).with_metadata(metadata.clone());
    rig.store.append_with(Append::new([large]).idempotency_key(&name)).await?;
    let record = rig.other.query(&EventQuery::for_event_types([&name])).await?.event_records.remove(0);
    assert!(record.payload.as_str() == payload.as_str(), "the payload changed");
    assert!(record.metadata == metadata, "the metadata changed");
    assert!(record.idempotency_key == Some(name), "the idempotency key changed");
    Ok(())
}

/// A payload at the limit may be stored in parts, so it says nothing about the column that holds shorter ones.
async fn payloads_of_many_lengths_come_back_exactly(rig: &Rig) -> CheckResult {
    let lengths = (7..20).flat_map(|power| [1 << power, 3 << (power - 1)]);
    for (before, length) in (0..).zip(lengths) {
        let payload = json!(text(length - 2));
        rig.store.append(event("sized", payload.clone())).await?;
        let query = EventQuery::all().with_min_sequence_number(before);
        let record = rig.other.query(&query).await?.event_records.remove(0);
        assert!(record.payload.to_value()? == payload, "a payload of {length} bytes changed");
    }
    Ok(())
}

async fn a_commit_of_many_events_is_stored_whole(rig: &Rig) -> CheckResult {
    let count = rig.backend.limits().get_commit_events().min(10_000) as u64;
    rig.store.append((1..=count).flat_map(|number| event("counted", json!(number)))).await?;
    let records = rig.other.query(&EventQuery::all()).await?.event_records;
    assert_eq!(records.len() as u64, count);
    assert!(
        records.iter().all(|record| record.commit_end == count
            && record.payload.as_str() == record.sequence_number.to_string())
    );
    Ok(())
}

async fn long_entries_and_settings_can_be_replaced_and_removed(rig: &Rig) -> CheckResult {
    // A snapshot's key is a little longer than the longest name.
    let key = text(limits::MAX_NAME_BYTES + 64);
    for value in
        [Some(text(3 << 20)), Some(text(1 << 20)), Some("@a/1".to_owned()), Some(String::new()), None]
    {
        let settings = value.as_deref().unwrap_or_default();
        let mut transaction = rig.backend.begin().await?;
        transaction.set_entry("s", &key, value.as_deref()).await?;
        transaction.set_settings(settings).await?;
        transaction.commit().await?;
        let stored = rig.other_backend.entries("s", ""..="\u{10ffff}", 10).await?;
        assert!(
            stored == Vec::from_iter(value.clone().map(|value| (key.clone(), value))),
            "the entry changed"
        );
        assert!(rig.other_backend.read(&[]).await?.settings == settings, "the settings changed");
    }
    Ok(())
}
