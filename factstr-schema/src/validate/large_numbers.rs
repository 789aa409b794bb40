//! Validating JSON text whose integers do not fit 64 bits.
//!
//! A `Value` rounds those to floats. Two that differ could then count as a repeat, and one that is just out of a type's
//! range as within it. So each gets a float of its own, under which the text that was written is kept.

use std::cell::RefCell;
use std::collections::HashMap;

use serde_json::value::RawValue;
use serde_json::{Number, Value};

use super::Violation;

/// 2^63. A number from here on may have been written as an integer and rounded by the parser.
const LARGE: f64 = 9_223_372_036_854_775_808.0;

thread_local! {
    /// For the payload that is being validated, the text of each large number, by the bits of its float.
    static WRITTEN: RefCell<HashMap<u64, String>> = RefCell::default();
}

/// Parses the text, and calls `validate` with the payload.
pub(crate) fn with_payload<E: From<Violation>>(
    text: &str,
    validate: impl FnOnce(&Value) -> Result<(), E>,
) -> Result<(), E> {
    let not_json = |_| Violation::new("", "json", "is not JSON that can be read");
    let mut payload: Value = serde_json::from_str(text).map_err(not_json)?;
    if !has_large_number(&payload) {
        return validate(&payload);
    }
    let mut floats = Floats::default();
    floats.assign(&mut payload, text).map_err(not_json)?;
    WRITTEN.set(floats.written);
    let result = validate(&payload);
    WRITTEN.take();
    result
}

/// Whether serde reads the number as this 128-bit format, if its text is known.
pub(super) fn fits(format: &str, number: &Number) -> Option<bool> {
    let bits = large(number)?.to_bits();
    WRITTEN.with_borrow(|written| match format {
        "int128" => Some(written.get(&bits)?.parse::<i128>().is_ok()),
        "uint128" => Some(written.get(&bits)?.parse::<u128>().is_ok()),
        _ => None,
    })
}

fn large(number: &Number) -> Option<f64> {
    number.as_f64().filter(|float| number.is_f64() && float.abs() >= LARGE)
}

fn has_large_number(value: &Value) -> bool {
    match value {
        Value::Number(number) => large(number).is_some(),
        Value::Array(items) => items.iter().any(has_large_number),
        Value::Object(members) => members.values().any(has_large_number),
        _ => false,
    }
}

#[derive(Default)]
struct Floats<'a> {
    written: HashMap<u64, String>,
    by_text: HashMap<&'a str, f64>,
    /// For each float that was wanted and taken, the last one that was given out in its place.
    last_substitute: HashMap<u64, f64>,
}

impl<'a> Floats<'a> {
    /// Gives each large number in `value`, which was parsed from `text`, its own float.
    fn assign(&mut self, value: &mut Value, text: &'a str) -> serde_json::Result<()> {
        match value {
            Value::Number(number) => {
                if let Some(own) =
                    large(number).and_then(|float| Number::from_f64(self.float_for(text.trim(), float)))
                {
                    *number = own;
                }
            }
            Value::Array(items) => {
                for (item, text) in items.iter_mut().zip(serde_json::from_str::<Vec<&RawValue>>(text)?) {
                    self.assign(item, text.get())?;
                }
            }
            Value::Object(members) => {
                let texts: HashMap<String, &RawValue> = serde_json::from_str(text)?;
                for (name, member) in members {
                    self.assign(member, texts.get(name).map_or("null", |text| text.get()))?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// The nearest free float, going away from zero.
    fn float_for(&mut self, text: &'a str, nearest: f64) -> f64 {
        if let Some(&known) = self.by_text.get(text) {
            return known;
        }
        let mut float = self.last_substitute.get(&nearest.to_bits()).copied().unwrap_or(nearest);
        while float.is_finite() && self.written.contains_key(&float.to_bits()) {
            float = if float > 0.0 { float.next_up() } else { float.next_down() };
        }
        self.last_substitute.insert(nearest.to_bits(), float);
        self.written.insert(float.to_bits(), text.to_owned());
        self.by_text.insert(text, float);
        float
    }
}
