use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::error::{Error, ErrorKind, Result};

const CORRELATION_ID: &str = "correlation_id";
const CAUSATION_ID: &str = "causation_id";

/// What is recorded about an event beside its payload: one flat JSON object, which queries do not look at.
///
/// ```
/// let metadata = factstr::Metadata::new().with_correlation_id("request-7").with("user", "u-1");
/// assert_eq!(metadata.to_json(), r#"{"correlation_id":"request-7","user":"u-1"}"#);
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Metadata(BTreeMap<String, Value>);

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
        self.0.insert(key.into(), value.into());
    }

    /// The entry named `key`.
    pub fn get(&self, key: &str) -> Option<&Value> {
        self.0.get(key)
    }

    /// The entry `correlation_id`, if it is a string.
    pub fn correlation_id(&self) -> Option<&str> {
        self.get(CORRELATION_ID)?.as_str()
    }

    /// The entry `causation_id`, if it is a string.
    pub fn causation_id(&self) -> Option<&str> {
        self.get(CAUSATION_ID)?.as_str()
    }

    /// Every entry, ordered by key.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value))
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The JSON object.
    pub fn to_json(&self) -> String {
        if self.is_empty() {
            return "{}".to_owned();
        }
        Value::from_iter(self.0.clone()).to_string()
    }

    /// Reads a JSON object.
    pub fn from_json(text: &str) -> Result<Self> {
        serde_json::from_str(text)
            .map_err(|error| Error::caused(ErrorKind::InvalidInput, "metadata must be a JSON object", error))
    }

    /// Adds the entries of `defaults` that are not set here.
    pub(crate) fn fill_from(&mut self, defaults: &Self) {
        for (key, value) in &defaults.0 {
            self.0.entry(key.clone()).or_insert_with(|| value.clone());
        }
    }
}
