//! Index keys. They are stored, so the hash and its input are part of the format.

use std::hash::Hasher;

use twox_hash::XxHash64;

use super::{
    ParsedEvent,
    json::{Node, Scalar},
};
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

/// Null has no key: it would only list the events that lack an optional id.
pub(super) fn of_field(field: &str, value: &Scalar<'_>) -> Option<i64> {
    let (kind, text) = match value {
        Scalar::Null => return None,
        Scalar::Bool(value) => ("bool", if *value { "true" } else { "false" }),
        Scalar::Number(number) => ("number", number.as_str()),
        Scalar::String(text) => ("string", text.as_ref()),
    };
    Some(digest([kind, field, text]) as i64)
}

/// Every key of an event, once: that of its type, that of its idempotency key, and those of its fields, without tags.
pub(crate) fn of_event<'a>(
    event: &ParsedEvent<'_>,
    fields: impl IntoIterator<Item = &'a str>,
) -> Result<Vec<i64>> {
    let mut keys = of_fields(event, fields)?;
    keys.push(of_type(event.view.event_type));
    keys.extend(event.idempotency_key.map(of_idempotency_key));
    keys.sort_unstable();
    keys.dedup();
    Ok(keys)
}

/// The key of each scalar that one of `fields` holds, directly or as an element of an array.
pub(crate) fn of_fields<'a>(
    event: &ParsedEvent<'_>,
    fields: impl IntoIterator<Item = &'a str>,
) -> Result<Vec<i64>> {
    let mut keys = Vec::new();
    for field in fields {
        let Some(value) = event.root()?.member(field) else { continue };
        match event.open(value)? {
            Node::Scalar(scalar) => keys.extend(of_field(field, &scalar)),
            Node::Array(items) => {
                for item in items {
                    if let Node::Scalar(scalar) = event.open(item)? {
                        keys.extend(of_field(field, &scalar));
                    }
                }
            }
            Node::Object(_) => {}
        }
    }
    Ok(keys)
}
