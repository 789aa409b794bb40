//! Validates a record against whichever entry of a catalog it names.

use std::collections::{BTreeMap, HashMap};

use serde_json::Value;

use super::{Catalog, CatalogError};
use crate::{Validator, Violation};

/// Why a record does not fit a catalog.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Mismatch {
    /// No event has this name or alias.
    #[error("the catalog has no such event type")]
    UnknownType,
    /// The event type is known, but not in this version.
    #[error("the catalog has no such version of this event type, only {known:?}")]
    #[non_exhaustive]
    UnknownVersion {
        /// The versions that the catalog has, in ascending order.
        known: Vec<u32>,
    },
    /// The payload breaks the schema.
    #[error(transparent)]
    Violation(#[from] Violation),
}

/// The compiled schemas of a [`Catalog`]. The [crate's first example](crate) shows it in use.
#[derive(Debug, Clone)]
pub struct CatalogValidator {
    by_name: HashMap<String, BTreeMap<u32, Entry>>,
}

#[derive(Debug, Clone)]
struct Entry {
    validator: Validator,
    field_aliases: Vec<(String, String)>,
}

impl CatalogValidator {
    /// Compiles every schema of a catalog.
    ///
    /// # Errors
    ///
    /// If a schema does not compile.
    pub fn new(catalog: &Catalog) -> Result<Self, CatalogError> {
        let mut by_name = HashMap::<_, BTreeMap<_, _>>::new();
        for event in catalog.events() {
            let field_aliases = event.field_aliases().map(|(new, old)| (new.into(), old.into())).collect();
            let entry = Entry { validator: event.validator()?, field_aliases };
            for name in event.stored_names() {
                by_name.entry(name.to_owned()).or_default().insert(event.version(), entry.clone());
            }
        }
        Ok(Self { by_name })
    }

    /// Checks a payload. An event's aliases count as its name, and a field's aliases as that field.
    ///
    /// # Errors
    ///
    /// If the catalog lacks the type or the version, or the payload breaks the schema.
    pub fn validate(&self, event_type: &str, version: u32, payload: &Value) -> Result<(), Mismatch> {
        let versions = self.by_name.get(event_type).ok_or(Mismatch::UnknownType)?;
        let unknown = || Mismatch::UnknownVersion { known: versions.keys().copied().collect() };
        Ok(versions.get(&version).ok_or_else(unknown)?.validate(payload)?)
    }
}

impl Entry {
    fn validate(&self, payload: &Value) -> Result<(), Violation> {
        let used: Vec<_> =
            self.field_aliases.iter().filter(|(_, former)| payload.get(former).is_some()).collect();
        let Some(fields) = payload.as_object().filter(|_| !used.is_empty()) else {
            return self.validator.validate(payload);
        };
        let mut fields = fields.clone();
        for (field, former) in &used {
            // serde refuses a field that is given twice.
            if fields.remove(former).and_then(|value| fields.insert(field.clone(), value)).is_some() {
                return Err(Violation::repeated_field(field, former));
            }
        }
        self.validator.validate(&Value::Object(fields)).map_err(|mut violation| {
            used.iter().for_each(|(field, former)| violation.rename(field, former));
            violation
        })
    }
}
