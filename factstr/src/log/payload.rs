use std::{collections::BTreeMap, fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::DeserializeOwned, ser::Error as _};
use serde_json::{Value, value::RawValue};

use super::{FieldPath, encode, json, limits::MAX_DEPTH};
use crate::error::{Error, ErrorKind, Result};

/// Any JSON value, kept as the text that was written, so that no number is ever rounded. Cheap to clone.
///
/// Two payloads are equal if they hold the same value: key order and spacing do not count, and `1` equals `1.0`.
///
/// ```
/// use factstr::Payload;
///
/// let payload: Payload = r#"{"big": 340282366920938463463374607431768211455}"#.parse()?;
/// let fields: std::collections::HashMap<String, u128> = payload.decode()?;
/// assert_eq!(fields["big"], u128::MAX);
/// assert!(Payload::encode(&[f64::NAN]).is_err());
/// # Ok::<(), factstr::Error>(())
/// ```
#[derive(Clone)]
pub struct Payload(Arc<str>);

impl Payload {
    /// Serialises a value. NaN and infinity, which JSON would turn into `null`, are refused with their path.
    pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        encode::to_json(value).map(|text| Self(text.into()))
    }

    /// Wraps text that is known to be JSON, such as what a [`Backend`](crate::backend::Backend) has read back,
    /// without parsing it. An append still refuses a payload that is not JSON.
    pub fn from_json_unchecked(text: &str) -> Self {
        Self(text.into())
    }

    /// The JSON text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Deserialises the payload. An error names the path that does not fit.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        decode_json(&self.0)
    }

    /// Each field's path with its value, at every depth. A list gives one pair for each of its items.
    pub(crate) fn field_values(&self) -> Vec<(FieldPath, Self)> {
        let mut values = Vec::new();
        self.add_field_values(None, &mut values);
        values
    }

    fn add_field_values(&self, start: Option<&FieldPath>, values: &mut Vec<(FieldPath, Self)>) {
        let is_too_deep = start.is_some_and(|start| start.names().len() >= MAX_DEPTH);
        if is_too_deep || !self.as_str().trim_start().starts_with('{') {
            return;
        }
        for (name, value) in self.decode::<BTreeMap<String, Self>>().unwrap_or_default() {
            let path = start.map_or_else(|| FieldPath::field(&name), |start| start.clone().then(&name));
            let items = value.as_str().starts_with('[').then(|| value.decode::<Vec<Self>>().ok()).flatten();
            for item in items.unwrap_or_else(|| vec![value]) {
                item.add_field_values(Some(&path), values);
                values.push((path.clone(), item));
            }
        }
    }

    /// The text with one member on each line, in key order, and with numbers as they were written.
    #[cfg_attr(target_family = "wasm", allow(dead_code, reason = "only scenarios use it"))]
    pub(crate) fn outline(&self) -> String {
        json::outline(&self.0, 0)
    }

    /// The payload as a `Value`, which rounds integers beyond 64 bits and long decimals to an `f64`.
    pub fn to_value(&self) -> Result<Value> {
        self.decode()
    }
}

/// Deserialises JSON text. An error names the path that does not fit.
pub(crate) fn decode_json<T: DeserializeOwned>(text: &str) -> Result<T> {
    serde_json::from_str(text).map_err(|error| {
        // Tracking the path costs time, so it is only done to explain a failure.
        let again = serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_str(text));
        let path = again.err().map_or_else(|| ".".to_owned(), |error| error.path().to_string());
        Error::caused(ErrorKind::Decode, format_args!("at `{}`", path.escape_debug()), error)
    })
}

impl From<Value> for Payload {
    fn from(value: Value) -> Self {
        Self::from(&value)
    }
}

impl From<&Value> for Payload {
    fn from(value: &Value) -> Self {
        Self(value.to_string().into())
    }
}

impl FromStr for Payload {
    type Err = Error;

    /// Takes JSON text as it is, less the white space around it.
    fn from_str(text: &str) -> Result<Self> {
        serde_json::from_str(text).map_err(|error| Error::caused(ErrorKind::InvalidInput, "not JSON", error))
    }
}

impl PartialEq for Payload {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0 || json::same_value(&self.0, &other.0)
    }
}

impl Eq for Payload {}

impl PartialEq<Value> for Payload {
    fn eq(&self, other: &Value) -> bool {
        json::same_value(&self.0, &other.to_string())
    }
}

impl fmt::Display for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Serialize for Payload {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serde_json::from_str::<&RawValue>(&self.0).map_err(S::Error::custom)?.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Payload {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Box::<RawValue>::deserialize(deserializer).map(|raw| Self(raw.get().into()))
    }
}
