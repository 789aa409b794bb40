//! Numbers that compare by exact value, also past 2^53.

use std::cmp::Ordering;
use std::fmt;

use serde_json::{Number, Value};

/// 2^127, the first float above every `i128`.
pub(crate) const PAST_I128: f64 = -(i128::MIN as f64);

/// A JSON number. Whole values that fit are always `Int`, so equal numbers have one form.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Exact {
    Int(i128),
    Float(f64),
}

impl Exact {
    pub(crate) fn of(number: &Number) -> Self {
        // Only serde_json's `arbitrary_precision` has numbers that overflow a float.
        let overflow = || if number.to_string().starts_with('-') { f64::MIN } else { f64::MAX };
        number.as_i128().map_or_else(|| Self::from_float(number.as_f64().unwrap_or_else(overflow)), Self::Int)
    }

    pub(crate) fn from_float(float: f64) -> Self {
        let fits = float.fract() == 0.0 && (-PAST_I128..PAST_I128).contains(&float);
        if fits { Self::Int(float as i128) } else { Self::Float(float) }
    }

    pub(crate) fn is_whole(self) -> bool {
        match self {
            Self::Int(_) => true,
            Self::Float(float) => float.fract() == 0.0,
        }
    }
}

impl PartialOrd for Exact {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        match (*self, *other) {
            (Self::Int(a), Self::Int(b)) => a.partial_cmp(&b),
            (Self::Float(a), Self::Float(b)) => a.partial_cmp(&b),
            // The float has a fraction or lies outside `i128`, so the two are never equal.
            (Self::Int(int), Self::Float(float)) => {
                let below = float >= -PAST_I128 && int <= float.floor() as i128;
                Some(if below { Ordering::Less } else { Ordering::Greater })
            }
            (Self::Float(_), Self::Int(_)) => other.partial_cmp(self).map(Ordering::reverse),
        }
    }
}

impl fmt::Display for Exact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Int(int) => write!(f, "{int}"),
            Self::Float(float) => write!(f, "{float:?}"),
        }
    }
}

/// Equality as JSON Schema has it: 1 equals 1.0.
pub(crate) fn same_value(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) => Exact::of(a) == Exact::of(b),
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same_value(a, b))
        }
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(key, a)| b.get(key).is_some_and(|b| same_value(a, b)))
        }
        _ => a == b,
    }
}
