//! Damages good payloads in every small way, and records what our validator says of each.

use factstr::schema::{CatalogValidator, Mismatch};
use serde::Serialize;
use serde_json::{Value, json};

/// A payload as the JSON text that a store holds.
#[derive(Clone, Serialize)]
pub struct Written {
    event_type: String,
    schema_version: u32,
    payload: String,
}

impl Written {
    pub fn new(event_type: &str, schema_version: u32, payload: String) -> Self {
        Self { event_type: event_type.to_owned(), schema_version, payload }
    }
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Change {
    None,
    Replaced,
    Removed,
    Added,
}

#[derive(Serialize)]
pub struct Sample {
    #[serde(flatten)]
    written: Written,
    change: Change,
    /// The rule that the payload breaks, if any.
    broken_rule: Option<String>,
    message: Option<String>,
}

pub fn judge(validator: &CatalogValidator, originals: &[Written]) -> Result<Vec<Sample>, factstr::BoxError> {
    let mut samples = Vec::new();
    for original in originals {
        let Written { event_type, schema_version, payload } = original;
        let value: Value = serde_json::from_str(payload)?;
        validator
            .validate(event_type, *schema_version, &value)
            .map_err(|error| format!("{payload}: {error}"))?;
        samples.push(Sample {
            written: original.clone(),
            change: Change::None,
            broken_rule: None,
            message: None,
        });
        if has_rounded_integer(&value) {
            continue;
        }
        for (change, changed) in changes(&value) {
            let violation = match validator.validate(event_type, *schema_version, &changed) {
                Ok(()) => None,
                Err(Mismatch::Violation(violation)) => Some(violation),
                Err(other) => return Err(other.into()),
            };
            samples.push(Sample {
                written: Written::new(event_type, *schema_version, changed.to_string()),
                change,
                broken_rule: violation.as_ref().map(|violation| violation.rule().to_owned()),
                message: violation.map(|violation| violation.to_string()),
            });
        }
    }
    Ok(samples)
}

/// A `Value` rounds integers past 64 bits, so it cannot write such a payload back.
fn has_rounded_integer(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(has_rounded_integer),
        Value::Object(entries) => entries.values().any(has_rounded_integer),
        _ => value.is_f64() && value.as_f64().is_some_and(|float| float.abs() >= 2f64.powi(63)),
    }
}

fn changes(value: &Value) -> Vec<(Change, Value)> {
    let others = json!([
        null,
        true,
        -1,
        0,
        1,
        1.5,
        300,
        4_294_967_296_u64,
        u64::MAX,
        "",
        "x",
        "1",
        "2023-02-29",
        "a text of more than twenty characters",
        [],
        ["x"],
        {}
    ]);
    let mut all: Vec<_> =
        others.as_array().into_iter().flatten().map(|other| (Change::Replaced, other.clone())).collect();
    match value {
        Value::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                let with =
                    |middle: &[Value]| Value::from([&items[..index], middle, &items[index + 1..]].concat());
                all.push((Change::Removed, with(&[])));
                all.push((Change::Added, with(&[item.clone(), item.clone()])));
                all.extend(changes(item).into_iter().map(|(change, item)| (change, with(&[item]))));
            }
        }
        Value::Object(entries) => {
            let with = |key: &str, entry: Option<Value>| {
                let others = entries.clone().into_iter().filter(|(other, _)| other != key);
                others.chain(entry.map(|entry| (key.to_owned(), entry))).collect::<Value>()
            };
            for (key, entry) in
                [("extra", json!(1)), ("extra", json!("x")), ("7", json!([])), ("z", json!(true))]
            {
                all.push((Change::Added, with(key, Some(entry))));
            }
            for (key, entry) in entries {
                all.push((Change::Removed, with(key, None)));
                all.extend(
                    changes(entry).into_iter().map(|(change, entry)| (change, with(key, Some(entry)))),
                );
            }
        }
        _ => {}
    }
    all
}
