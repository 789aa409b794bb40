//! Index keys. They are stored, so the hash and its input are part of the format.

use std::hash::Hasher;

use twox_hash::XxHash64;

use super::{Index, ParsedEvent, index::NoKeys, json::Scalar};
use crate::error::Result;

/// XXH64 with seed 0 over the parts, each followed by 0xFF, a byte that UTF-8 never holds.
pub(crate) fn digest<'a>(parts: impl IntoIterator<Item = &'a str>) -> u64 {
    let mut hasher = XxHash64::with_seed(0);
    for part in parts {
        hasher.write(part.as_bytes());
        hasher.write(&[0xff]);
    }
    hasher.finish()
}

pub(crate) fn of_type(event_type: &str) -> i64 {
    digest(["type", event_type]) as i64
}

pub(crate) fn of_idempotency_key(key: &str) -> i64 {
    digest(["idempotency", key]) as i64
}

/// The key of a value at the path with these names. Null has none: it would only list the events that lack an optional id.
pub(super) fn of_value(names: &[String], value: &Scalar<'_>) -> Option<i64> {
    let (kind, text) = match value {
        Scalar::Null => return None,
        Scalar::Bool(value) => ("bool", if *value { "true" } else { "false" }),
        Scalar::Number(number) => ("number", number.as_str()),
        Scalar::String(text) => ("string", text.as_ref()),
    };
    Some(digest([kind].into_iter().chain(names.iter().map(String::as_str)).chain([text])) as i64)
}

/// The key that an event gets in place of too many combinations of values.
pub(crate) fn of_crowded_events() -> i64 {
    digest(["crowded"]) as i64
}

/// Every key of an event, once: that of its type, that of its idempotency key, and those of its payload, without tags.
pub(crate) fn of_event<'a>(
    event: &ParsedEvent<'_>,
    indexes: impl IntoIterator<Item = &'a Index>,
) -> Result<Vec<i64>> {
    let mut keys = of_payload(event, indexes)?.keys;
    keys.push(of_type(event.view.event_type));
    keys.extend(event.idempotency_key.map(of_idempotency_key));
    keys.sort_unstable();
    keys.dedup();
    Ok(keys)
}

#[derive(Default)]
pub(crate) struct PayloadKeys {
    pub(crate) keys: Vec<i64>,
    /// One of the keys is that [of crowded events](of_crowded_events).
    pub(crate) is_crowded: bool,
}

/// The keys that these indexes have for an event, without tags.
pub(crate) fn of_payload<'a>(
    event: &ParsedEvent<'_>,
    indexes: impl IntoIterator<Item = &'a Index>,
) -> Result<PayloadKeys> {
    let mut found = PayloadKeys::default();
    for index in indexes {
        match index.keys(event.root()?) {
            Ok(keys) if found.keys.is_empty() => found.keys = keys,
            Ok(keys) => found.keys.extend(keys),
            Err(NoKeys::Crowded) => {
                found.keys.push(of_crowded_events());
                found.is_crowded = true;
            }
            Err(NoKeys::NotJson(error)) => return Err(event.not_json(error)),
        }
    }
    Ok(found)
}
