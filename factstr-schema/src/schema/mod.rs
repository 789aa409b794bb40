//! What a JSON Schema means, read once for validation, compatibility and export.

mod cycles;
pub(crate) mod document;
pub(crate) mod formats;
pub(crate) mod keywords;
pub(crate) mod number;
mod references;
pub(crate) mod same;

/// A schema that cannot be used: it is not JSON Schema 2020-12, not self-contained, or too large.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("invalid schema at {}: {reason}", place(.path))]
pub struct SchemaError {
    path: String,
    reason: String,
}

impl SchemaError {
    pub(crate) fn new(path: impl Into<String>, reason: impl Into<String>) -> Self {
        Self { path: path.into(), reason: reason.into() }
    }

    /// The JSON pointer to the fault within the schema; empty for the root.
    pub fn path(&self) -> &str {
        &self.path
    }
}

/// A JSON pointer as messages show it. Control characters are escaped, so that a key cannot forge a log line.
pub(crate) fn place(pointer: &str) -> String {
    if pointer.is_empty() {
        return "the root".to_owned();
    }
    pointer.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
}

/// One step of a JSON pointer, with its leading slash.
pub(crate) fn step(key: &str) -> String {
    format!("/{}", key.replace('~', "~0").replace('/', "~1"))
}
