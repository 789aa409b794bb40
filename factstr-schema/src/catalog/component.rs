//! The parts of a domain that emit and read events.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// What a [`Component`] is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ComponentKind {
    /// A state that is folded from events and has commands.
    Aggregate,
    /// A state that is folded from events and has no commands.
    Projection,
    /// A decision that emits events.
    Command,
    /// A handler that acts on events after their commit.
    Reactor,
    /// Tables that are kept up to date from events.
    ReadModel,
    /// Every id's state, kept in the store to be listed. It has the name of its aggregate or projection.
    View,
    /// A decision that runs when a time in its aggregate's state has come.
    Timer,
}

impl fmt::Display for ComponentKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Aggregate => "aggregate",
            Self::Projection => "projection",
            Self::Command => "command",
            Self::Reactor => "reactor",
            Self::ReadModel => "read model",
            Self::View => "view",
            Self::Timer => "timer",
        })
    }
}

/// A part of a domain, with the events that it reads and emits.
///
/// ```
/// use factstr_schema::{Component, ComponentKind};
///
/// let deposit = Component::new(ComponentKind::Command, "Deposit").with_decides_on("Account").with_emits("Deposited");
/// assert!(deposit.emits().eq(["Deposited"]));
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(expecting = "a component with a kind and a name")]
pub struct Component {
    kind: ComponentKind,
    name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    description: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    ids: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    keys: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    last_event_only: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    deny_unknown_events: bool,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    decides_on: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    reads: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    emits: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "Value::is_null", serialize_with = "super::file::in_key_order")]
    schema: Value,
}

impl Component {
    /// A component that reads and emits nothing yet.
    pub fn new(kind: ComponentKind, name: impl Into<String>) -> Self {
        Self {
            kind,
            name: name.into(),
            description: None,
            ids: BTreeSet::new(),
            keys: BTreeSet::new(),
            last_event_only: false,
            deny_unknown_events: false,
            decides_on: BTreeSet::new(),
            reads: BTreeSet::new(),
            emits: BTreeSet::new(),
            schema: Value::Null,
        }
    }

    /// Sets the component's documentation. An empty text counts as none.
    #[must_use]
    pub fn with_description(mut self, description: impl Into<String>) -> Self {
        self.description = Some(description.into()).filter(|text| !text.is_empty());
        self
    }

    /// Adds a kind of id by which the component is addressed. A state with several has them all in its id.
    #[must_use]
    pub fn with_id(mut self, kind: impl Into<String>) -> Self {
        self.ids.insert(kind.into());
        self
    }

    /// Adds a key by which a view finds states, such as `status, starts_at`.
    #[must_use]
    pub fn with_key(mut self, key: impl Into<String>) -> Self {
        self.keys.insert(key.into());
        self
    }

    /// Sets whether a state is made from its last event alone.
    #[must_use]
    pub fn with_last_event_only(self, last_event_only: bool) -> Self {
        Self { last_event_only, ..self }
    }

    /// Sets whether a state fails to load if an event that it does not read has its id.
    #[must_use]
    pub fn with_deny_unknown_events(self, deny_unknown_events: bool) -> Self {
        Self { deny_unknown_events, ..self }
    }

    /// Sets the JSON Schema of a command's input.
    #[must_use]
    pub fn with_schema(self, schema: Value) -> Self {
        Self { schema, ..self }
    }

    /// Adds an event that the component reads, by stored name.
    #[must_use]
    pub fn with_reads(mut self, event_name: impl Into<String>) -> Self {
        self.reads.insert(event_name.into());
        self
    }

    /// Adds an event that the component emits, by stored name.
    #[must_use]
    pub fn with_emits(mut self, event_name: impl Into<String>) -> Self {
        self.emits.insert(event_name.into());
        self
    }

    /// Adds an aggregate or projection on which a command decides.
    #[must_use]
    pub fn with_decides_on(mut self, state_name: impl Into<String>) -> Self {
        self.decides_on.insert(state_name.into());
        self
    }

    /// What the component is.
    pub fn kind(&self) -> ComponentKind {
        self.kind
    }

    /// The component's name, which need not be unique.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The component's documentation.
    pub fn description(&self) -> Option<&str> {
        self.description.as_deref()
    }

    /// The JSON Schema of a command's input.
    pub fn schema(&self) -> Option<&Value> {
        Some(&self.schema).filter(|schema| !schema.is_null())
    }

    /// The kinds of id by which it is addressed, sorted.
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.ids.iter().map(String::as_str)
    }

    /// The keys by which a view finds states, sorted.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.keys.iter().map(String::as_str)
    }

    /// Whether it is a state that is made from its last event alone.
    pub fn is_last_event_only(&self) -> bool {
        self.last_event_only
    }

    /// Whether it is a state that fails to load if an event that it does not read has its id.
    pub fn denies_unknown_events(&self) -> bool {
        self.deny_unknown_events
    }

    /// The names of the events that it reads, sorted.
    pub fn reads(&self) -> impl Iterator<Item = &str> {
        self.reads.iter().map(String::as_str)
    }

    /// The names of the events that it emits, sorted.
    pub fn emits(&self) -> impl Iterator<Item = &str> {
        self.emits.iter().map(String::as_str)
    }

    /// The names of the states on which it decides, sorted.
    pub fn decides_on(&self) -> impl Iterator<Item = &str> {
        self.decides_on.iter().map(String::as_str)
    }
}
