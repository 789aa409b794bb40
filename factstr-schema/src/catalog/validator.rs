//! Validates a record against whichever entry of a catalog it names.

use std::collections::{BTreeMap, HashMap};

use serde_json::Value;

use super::{Catalog, CatalogError, EventSchema, personal};
use crate::schema::step;
use crate::shape::{Case, Kind, Shapes, Term};
use crate::validate::large_numbers;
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
    /// The paths of the ids that are UUIDs.
    uuid_ids: Vec<Vec<String>>,
    personal_fields: Vec<String>,
    /// Takes over from `validator` if one of the personal fields is erased.
    with_erased: Option<Validator>,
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
            let validator = event.validator()?;
            let personal_fields: Vec<String> = event.personal().map(|(field, _)| field.to_owned()).collect();
            let with_erased = (!personal_fields.is_empty())
                .then(|| Validator::new(&event.schema_with_erased()))
                .transpose()
                .map_err(|error| event.schema_error(error))?;
            let uuid_ids = uuid_ids(event, &validator);
            let entry = Entry { uuid_ids, validator, field_aliases, personal_fields, with_erased };
            for name in event.stored_names() {
                by_name.entry(name.to_owned()).or_default().insert(event.version(), entry.clone());
            }
        }
        Ok(Self { by_name })
    }

    /// Checks a payload. An event's aliases count as its name, and a field's aliases as that field.
    ///
    /// An id that is a UUID must be in lower case. Ids are compared as text, so no query would find another spelling. A
    /// personal field may also be `{"$erased": true}`.
    ///
    /// # Errors
    ///
    /// If the catalog lacks the type or the version, or the payload breaks the schema.
    pub fn validate(&self, event_type: &str, version: u32, payload: &Value) -> Result<(), Mismatch> {
        let versions = self.by_name.get(event_type).ok_or(Mismatch::UnknownType)?;
        let unknown = || Mismatch::UnknownVersion { known: versions.keys().copied().collect() };
        Ok(versions.get(&version).ok_or_else(unknown)?.validate(payload)?)
    }

    /// As [`validate`](Self::validate), for JSON text. Unlike a `Value`, that keeps integers beyond 64 bits exact.
    ///
    /// # Errors
    ///
    /// Those of [`validate`](Self::validate). Text that cannot be read is a violation of the rule `json`.
    pub fn validate_text(&self, event_type: &str, version: u32, payload: &str) -> Result<(), Mismatch> {
        large_numbers::with_payload(payload, |payload| self.validate(event_type, version, payload))
    }
}

fn uuid_ids(event: &EventSchema, validator: &Validator) -> Vec<Vec<String>> {
    let shapes = &Shapes::new(validator.document());
    let paths = event.id_paths().map(|(_, path)| path);
    paths.filter(|path| has_uuid_at(shapes, &shapes.root(), path)).map(<[String]>::to_vec).collect()
}

fn has_uuid_at<'a>(shapes: &Shapes<'a>, term: &Term<'a>, path: &[String]) -> bool {
    let any_case = |term: &Term<'a>, test: &dyn Fn(&Case<'a>) -> bool| {
        shapes.cases(term).is_some_and(|cases| cases.iter().any(test))
    };
    let Some((field, rest)) = path.split_first() else {
        return any_case(term, &|case| {
            case.kind == Kind::String && case.texts("format").any(|name| name == "uuid")
        });
    };
    any_case(term, &|record| {
        let value = record.property(shapes, field);
        has_uuid_at(shapes, &value, rest)
            || any_case(&value, &|case| {
                case.kind == Kind::Array && has_uuid_at(shapes, &case.item(shapes, 0), rest)
            })
    })
}

fn has_upper_case_at(value: &Value, path: &[String]) -> bool {
    let Some((field, rest)) = path.split_first() else {
        return value.as_str().is_some_and(|id| id.bytes().any(|byte| byte.is_ascii_uppercase()));
    };
    let value = &value[field.as_str()];
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
        .iter()
        .any(|item| has_upper_case_at(item, rest))
}

impl Entry {
    fn validate(&self, payload: &Value) -> Result<(), Violation> {
        let used: Vec<_> =
            self.field_aliases.iter().filter(|(_, former)| payload.get(former).is_some()).collect();
        let Some(fields) = payload.as_object().filter(|_| !used.is_empty()) else {
            return self.validate_renamed(payload);
        };
        let mut fields = fields.clone();
        for (field, former) in &used {
            // serde refuses a field that is given twice.
            if fields.remove(former).and_then(|value| fields.insert(field.clone(), value)).is_some() {
                return Err(Violation::repeated_field(field, former));
            }
        }
        self.validate_renamed(&Value::Object(fields)).map_err(|mut violation| {
            used.iter().for_each(|(field, former)| violation.rename(field, former));
            violation
        })
    }

    /// Checks a payload that uses no former names.
    fn validate_renamed(&self, payload: &Value) -> Result<(), Violation> {
        let has_erased =
            self.personal_fields.iter().any(|field| personal::is_erased(&payload[field.as_str()]));
        self.with_erased.as_ref().filter(|_| has_erased).unwrap_or(&self.validator).validate(payload)?;
        match self.uuid_ids.iter().find(|path| has_upper_case_at(payload, path)) {
            Some(path) => {
                let pointer: String = path.iter().map(|field| step(field)).collect();
                Err(Violation::new(&pointer, "id", "is an id, so it must be a UUID in lower case"))
            }
            None => Ok(()),
        }
    }
}
