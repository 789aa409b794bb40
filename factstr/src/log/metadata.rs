use std::{collections::BTreeMap, fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::{Payload, json};
use crate::error::{Error, ErrorKind, Result};

const CORRELATION_ID: &str = "correlation_id";
const CAUSATION_ID: &str = "causation_id";

/// What is recorded about an event beside its payload: one JSON object, which queries do not look at. As in a
/// payload, no number is rounded.
///
/// ```
/// let metadata = factstr::Metadata::new().with_correlation_id("request-7").with("attempt", 2);
/// assert_eq!(metadata.to_string(), r#"{"attempt":2,"correlation_id":"request-7"}"#);
/// assert_eq!(metadata.get("attempt").unwrap().decode::<u8>()?, 2);
/// # Ok::<(), factstr::Error>(())
/// ```
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Metadata(BTreeMap<String, Entry>);

#[derive(Clone, PartialEq, Eq)]
struct Entry {
    json: Payload,
    /// The value unescaped, if it is a string.
    text: Option<String>,
}

impl Metadata {
    /// No entries.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets an entry of your own.
    #[must_use]
    pub fn with(mut self, key: impl Into<String>, value: impl Into<Value>) -> Self {
        self.insert(key, value);
        self
    }

    /// Sets the id shared by everything that one request set off.
    #[must_use]
    pub fn with_correlation_id(self, id: impl Into<String>) -> Self {
        self.with(CORRELATION_ID, id.into())
    }

    /// Sets the id of the event or message that directly led to this event.
    #[must_use]
    pub fn with_causation_id(self, id: impl Into<String>) -> Self {
        self.with(CAUSATION_ID, id.into())
    }

    /// Sets an entry in place.
    pub fn insert(&mut self, key: impl Into<String>, value: impl Into<Value>) {
        self.insert_payload(key, &value.into().into());
    }

    /// Sets an entry to any JSON value, such as one from [`Payload::encode`].
    pub fn insert_payload(&mut self, key: impl Into<String>, value: &Payload) {
        let json = Payload::from_json_unchecked(&json::compact(value.as_str()));
        let text = json.as_str().starts_with('"').then(|| json.decode().ok()).flatten();
        self.0.insert(key.into(), Entry { json, text });
    }

    /// The entry named `key`.
    pub fn get(&self, key: &str) -> Option<&Payload> {
        self.0.get(key).map(|entry| &entry.json)
    }

    /// The entry named `key`, if it is a string.
    pub fn get_str(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.text.as_deref()
    }

    /// The entry `correlation_id`, if it is a string.
    pub fn correlation_id(&self) -> Option<&str> {
        self.get_str(CORRELATION_ID)
    }

    /// The entry `causation_id`, if it is a string.
    pub fn causation_id(&self) -> Option<&str> {
        self.get_str(CAUSATION_ID)
    }

    /// Every entry, ordered by key.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Payload)> {
        self.0.iter().map(|(key, entry)| (key.as_str(), &entry.json))
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds the entries of `defaults` that are not set here.
    pub(crate) fn fill_from(&mut self, defaults: &Self) {
        for (key, value) in &defaults.0 {
            self.0.entry(key.clone()).or_insert_with(|| value.clone());
        }
    }
}

impl fmt::Display for Metadata {
    /// Writes the JSON object, without white space.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("{")?;
        for (index, (key, value)) in self.iter().enumerate() {
            write!(f, "{}{}:{value}", if index == 0 { "" } else { "," }, Value::from(key))?;
        }
        f.write_str("}")
    }
}

impl FromStr for Metadata {
    type Err = Error;

    /// Reads a JSON object.
    fn from_str(text: &str) -> Result<Self> {
        serde_json::from_str(text)
            .map_err(|error| Error::caused(ErrorKind::InvalidInput, "metadata must be a JSON object", error))
    }
}

impl fmt::Debug for Metadata {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Metadata {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

impl<'de> Deserialize<'de> for Metadata {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut metadata = Self::new();
        BTreeMap::<String, Payload>::deserialize(deserializer)?
            .into_iter()
            .for_each(|(key, value)| metadata.insert_payload(key, &value));
        Ok(metadata)
    }
}
