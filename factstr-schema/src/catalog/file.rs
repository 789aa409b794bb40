//! The catalog as a JSON file.

use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;

use super::{Catalog, CatalogError, Component, ComponentKind, EventSchema};

pub(super) const FORMAT: u64 = 1;

/// Read first, since a newer format may lay out the rest differently.
#[derive(Deserialize)]
#[serde(expecting = "a catalog: an object with `format` and `events`")]
struct Header {
    format: u64,
}

#[derive(Deserialize)]
struct Contents {
    events: Vec<EventSchema>,
    #[serde(default)]
    components: Vec<Value>,
}

#[derive(Serialize)]
struct File<'a> {
    format: u64,
    events: &'a [EventSchema],
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    components: &'a [Component],
}

pub(super) fn read(text: &str) -> Result<Catalog, CatalogError> {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let malformed = |error: serde_json::Error| CatalogError::Malformed { reason: error.to_string() };
    let Header { format } = serde_json::from_str(text).map_err(malformed)?;
    if format != FORMAT {
        return Err(CatalogError::UnsupportedFormat { format });
    }
    let Contents { events, components } = serde_json::from_str(text).map_err(malformed)?;
    let known = (1..).zip(components).filter(|(_, component)| !is_of_a_later_kind(component));
    let components = known.map(|(number, component)| {
        serde_json::from_value(component)
            .map_err(|error| CatalogError::Malformed { reason: format!("component {number}: {error}") })
    });
    Catalog::new(events, components.collect::<Result<Vec<_>, _>>()?)
}

/// Every writer reads a store's registered catalog, so a kind that a later release adds must not stop this one.
fn is_of_a_later_kind(component: &Value) -> bool {
    component.get("kind").is_some_and(|kind| kind.is_string() && ComponentKind::deserialize(kind).is_err())
}

pub(super) fn write(catalog: &Catalog) -> String {
    pretty(&File { format: FORMAT, events: catalog.events(), components: catalog.components() })
}

/// Indented JSON with a final newline.
pub(crate) fn pretty(value: &impl Serialize) -> String {
    serde_json::to_string_pretty(value).expect("every key is a string, so serialising cannot fail") + "\n"
}

/// Keeps output the same whether or not some crate in the build turns on serde_json's `preserve_order`.
pub(crate) fn sorted(value: &Value) -> Value {
    let mut sorted = value.clone();
    sorted.sort_all_objects();
    sorted
}

pub(super) fn in_key_order<S: Serializer>(value: &Value, serializer: S) -> Result<S::Ok, S::Error> {
    sorted(value).serialize(serializer)
}
