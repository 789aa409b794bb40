//! The parameters of a statement of the user's, as the values that a backend takes.

use serde::Serialize;
use serde_json::Value;

use crate::{
    BoxError, Payload, Timestamp,
    error::{Error, ErrorKind, Result},
};

pub(super) struct Parameters {
    values: Vec<Value>,
    /// The same with each timestamp in the spelling that sorts as text, if that makes a difference.
    sortable: Option<Vec<Value>>,
}

impl Parameters {
    pub(super) fn new(parameters: impl Serialize) -> Result<Self> {
        Payload::encode(&parameters).map_err(unfit)?;
        let values = list_of(&parameters)?;
        // Only a second pass tells a timestamp from a string that looks like one.
        let sortable = match values.iter().any(may_be_short_timestamp) {
            true => Some(Timestamp::with_nine_digits(|| list_of(&parameters))?),
            false => None,
        };
        // A timestamp inside a struct is part of a document, and stays as it is in an event.
        let pick = |(plain, sortable): (&Value, Value)| {
            if may_be_short_timestamp(plain) { sortable } else { plain.clone() }
        };
        let sortable = sortable.map(|sortable| values.iter().zip(sortable).map(pick).collect());
        Ok(Self { sortable: sortable.filter(|sortable| *sortable != values), values })
    }

    /// The values. `allows_sortable` is only awaited if the answer matters.
    pub(super) async fn into_values(
        self,
        allows_sortable: impl Future<Output = Result<bool>>,
    ) -> Result<Vec<Value>> {
        match self.sortable {
            Some(sortable) if allows_sortable.await? => Ok(sortable),
            _ => Ok(self.values),
        }
    }
}

fn list_of(parameters: &impl Serialize) -> Result<Vec<Value>> {
    Ok(match serde_json::to_value(parameters).map_err(unfit)? {
        Value::Null => Vec::new(),
        Value::Array(values) => values,
        single => vec![single],
    })
}

/// Whether the value, or an item of it, could be a timestamp with fewer than nine digits of fraction.
fn may_be_short_timestamp(value: &Value) -> bool {
    match value {
        Value::String(text) => (20..30).contains(&text.len()) && text.ends_with('Z'),
        Value::Array(items) => items.iter().any(may_be_short_timestamp),
        _ => false,
    }
}

fn unfit(cause: impl Into<BoxError>) -> Error {
    Error::caused(ErrorKind::Sql, "invalid SQL parameters", cause)
}
