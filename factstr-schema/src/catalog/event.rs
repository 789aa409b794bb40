//! One version of one event type.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::CatalogError;
use super::personal::{self, PersonalField};
use crate::{SchemaError, Validator};

/// Sets of names, each under a name.
type Groups = BTreeMap<String, BTreeSet<String>>;

/// One version of an event type: its stored name, its payload's schema, its ids and its former names.
///
/// ```
/// use factstr_schema::EventSchema;
/// use serde_json::json;
///
/// let event = EventSchema::new("Transferred", 2, json!({"type": "object"}))
///     .with_id("account_id", "from")
///     .with_id("account_id", "to")
///     .with_upgrades_from("Moved", 1);
/// assert!(event.ids().eq([("account_id", "from"), ("account_id", "to")]));
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(expecting = "an event with a name, a version and a schema")]
pub struct EventSchema {
    name: String,
    version: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    type_name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    description: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    aliases: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    upgrades_from: Option<Predecessor>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    ids: Groups,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    nested_ids: BTreeMap<String, BTreeSet<Vec<String>>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    field_aliases: Groups,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    personal: BTreeSet<PersonalField>,
    #[serde(serialize_with = "super::file::in_key_order")]
    schema: Value,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Predecessor {
    name: String,
    version: u32,
}

impl EventSchema {
    /// An event stored under `name`, whose payload follows a self-contained JSON Schema 2020-12.
    pub fn new(name: impl Into<String>, version: u32, schema: Value) -> Self {
        Self {
            name: name.into(),
            version,
            type_name: None,
            description: None,
            aliases: BTreeSet::new(),
            upgrades_from: None,
            ids: Groups::new(),
            nested_ids: BTreeMap::new(),
            field_aliases: Groups::new(),
            personal: BTreeSet::new(),
            schema,
        }
    }

    /// Sets the event's documentation. An empty text counts as none.
    #[must_use]
    pub fn with_description(mut self, description: impl Into<String>) -> Self {
        self.description = Some(description.into()).filter(|text| !text.is_empty());
        self
    }

    /// Declares that a top-level field carries an id of some kind. The schema need not declare the field.
    #[must_use]
    pub fn with_id(mut self, kind: impl Into<String>, field: impl Into<String>) -> Self {
        self.ids.entry(kind.into()).or_default().insert(field.into());
        self
    }

    /// As [`with_id`](Self::with_id), for an id at any depth. The path has the names of the fields from the top level down,
    /// and goes on in each item of a list. An empty one declares nothing.
    #[must_use]
    pub fn with_id_at(
        mut self,
        kind: impl Into<String>,
        path: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        let path: Vec<String> = path.into_iter().map(Into::into).collect();
        match path.as_slice() {
            [] => {}
            [field] => return self.with_id(kind, field),
            _ => _ = self.nested_ids.entry(kind.into()).or_default().insert(path),
        }
        self
    }

    /// Declares that this version is also read under a former stored name.
    #[must_use]
    pub fn with_alias(mut self, former_stored_name: impl Into<String>) -> Self {
        self.aliases.insert(former_stored_name.into());
        self
    }

    /// Declares that a top-level field is also read under a former name, as with `#[serde(alias)]`.
    #[must_use]
    pub fn with_field_alias(mut self, field: impl Into<String>, former_name: impl Into<String>) -> Self {
        self.field_aliases.entry(field.into()).or_default().insert(former_name.into());
        self
    }

    /// Declares that a top-level field holds personal data of the subject whose id is in the top-level field `subject`. The
    /// schema describes the plain value.
    #[must_use]
    pub fn with_personal(mut self, field: impl Into<String>, subject: impl Into<String>) -> Self {
        self.personal.insert(PersonalField { field: field.into(), subject: subject.into() });
        self
    }

    pub(super) fn with_schema(self, schema: Value) -> Self {
        Self { schema, ..self }
    }

    /// Sets the name of the Rust type, with or without its module path. Exports name their types after it.
    #[must_use]
    pub fn with_type_name(mut self, rust_type_name: impl Into<String>) -> Self {
        self.type_name = Some(rust_type_name.into());
        self
    }

    /// Sets the previous link of the upgrade chain, which may be stored under another name.
    #[must_use]
    pub fn with_upgrades_from(mut self, name: impl Into<String>, version: u32) -> Self {
        self.upgrades_from = Some(Predecessor { name: name.into(), version });
        self
    }

    /// The name under which new events are stored.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The `schema_version` of the records that this entry describes.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// The payload's schema, as it was given.
    pub fn schema(&self) -> &Value {
        &self.schema
    }

    /// The payload's schema as readers meet it: each personal field may also be `{"$erased": true}`.
    pub fn schema_with_erased(&self) -> Value {
        personal::schema_with_erased(self)
    }

    /// The event's documentation.
    pub fn description(&self) -> Option<&str> {
        self.description.as_deref()
    }

    /// The name of the Rust type.
    pub fn type_name(&self) -> Option<&str> {
        self.type_name.as_deref()
    }

    /// The top-level ids as sorted `(kind, field)` pairs.
    pub fn ids(&self) -> impl Iterator<Item = (&str, &str)> {
        pairs(&self.ids)
    }

    /// All ids as `(kind, path)` pairs: the top-level ones, and then those further down.
    pub fn id_paths(&self) -> impl Iterator<Item = (&str, &[String])> {
        let top_level = self.ids.iter().flat_map(|(kind, fields)| {
            fields.iter().map(move |field| (kind.as_str(), std::slice::from_ref(field)))
        });
        let nested = self
            .nested_ids
            .iter()
            .flat_map(|(kind, paths)| paths.iter().map(move |path| (kind.as_str(), path.as_slice())));
        top_level.chain(nested.filter(|(_, path)| !path.is_empty()))
    }

    /// The former stored names, sorted.
    pub fn aliases(&self) -> impl Iterator<Item = &str> {
        self.aliases.iter().map(String::as_str).filter(|alias| *alias != self.name)
    }

    /// The field aliases as sorted `(field, former name)` pairs.
    pub fn field_aliases(&self) -> impl Iterator<Item = (&str, &str)> {
        pairs(&self.field_aliases).filter(|(field, former)| field != former)
    }

    /// The personal fields as sorted `(field, subject)` pairs. The subject is the field that says whose data it is.
    pub fn personal(&self) -> impl Iterator<Item = (&str, &str)> {
        self.personal.iter().map(|each| (each.field.as_str(), each.subject.as_str()))
    }

    /// The kind of subject that a field names: its kind of id, or else the field's own name.
    pub fn subject_kind<'a>(&'a self, subject: &'a str) -> &'a str {
        self.ids().find(|(_, field)| *field == subject).map_or(subject, |(kind, _)| kind)
    }

    /// The stored name and version that this version is upgraded from.
    pub fn upgrades_from(&self) -> Option<(&str, u32)> {
        self.upgrades_from.as_ref().map(|previous| (previous.name.as_str(), previous.version))
    }

    /// The name, then the aliases.
    pub(crate) fn stored_names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.name()).chain(self.aliases())
    }

    pub(crate) fn validator(&self) -> Result<Validator, CatalogError> {
        Validator::new(&self.schema).map_err(|error| self.schema_error(error))
    }

    pub(crate) fn schema_error(&self, error: SchemaError) -> CatalogError {
        CatalogError::InvalidSchema { event: self.name.clone(), version: self.version, error }
    }
}

fn pairs(groups: &Groups) -> impl Iterator<Item = (&str, &str)> {
    groups.iter().flat_map(|(key, members)| members.iter().map(move |member| (key.as_str(), member.as_str())))
}
