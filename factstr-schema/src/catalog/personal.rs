//! The fields of an event that hold personal data, and what readers find in them after an erasure.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Catalog, CatalogError, EventSchema};
use crate::schema::keywords::{applies_in_place, children};
use crate::schema::step;

/// The stored name of the event that records an erasure. Its payload has the subject's `kind` and `id`, both as strings.
pub const ERASURE_EVENT: &str = "factstr.subject-erased";

const ERASED_KEY: &str = "$erased";

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(expecting = "a personal field: an object with `field` and `subject`")]
pub(super) struct PersonalField {
    pub(super) field: String,
    pub(super) subject: String,
}

/// Whether the value is the one that takes the place of erased data.
pub(super) fn is_erased(value: &Value) -> bool {
    value.as_object().is_some_and(|members| members.len() == 1) && value[ERASED_KEY] == true
}

/// Fails for a declaration that would leave data in clear, or that no erasure could reach.
pub(super) fn check(event: &EventSchema) -> Result<(), CatalogError> {
    let places = top_level_schemas(event.schema());
    let declared: BTreeSet<&String> = places
        .iter()
        .filter_map(|place| event.schema().pointer(place)?.get("properties")?.as_object())
        .flat_map(|properties| properties.keys())
        .collect();
    for (field, subject) in event.personal() {
        let reason = if event.id_paths().any(|(_, path)| path[0] == field) {
            "is also an id, which must stay readable; give the subject an id that says nothing about them"
        } else if event.personal().any(|(other, _)| other == subject) {
            "has a subject that is personal itself; name a field with an id"
        } else if event.personal().any(|(other, its_subject)| other == field && its_subject != subject) {
            "has two subjects; give each subject's data a field of its own"
        } else if event.subject_kind(subject).is_empty() {
            "has a subject without a name"
        } else if !declared.is_empty() && !declared.contains(&field.to_owned()) {
            "is not among the schema's properties"
        } else {
            continue;
        };
        return Err(CatalogError::InvalidPersonalField {
            event: event.name().to_owned(),
            version: event.version(),
            field: field.to_owned(),
            reason: reason.to_owned(),
        });
    }
    Ok(())
}

/// The pointers of the schemas that describe the payload itself, and not a part of it.
fn top_level_schemas(root: &Value) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    let mut pending = vec![String::new()];
    while let Some(pointer) = pending.pop() {
        let Some(keywords) = root.pointer(&pointer).and_then(Value::as_object) else { continue };
        if !found.insert(pointer.clone()) {
            continue;
        }
        let target = keywords.get("$ref").and_then(Value::as_str).and_then(|target| target.strip_prefix('#'));
        pending.extend(target.map(str::to_owned));
        for (keyword, value) in keywords {
            // These two only test the payload, and demand nothing of it.
            if applies_in_place(keyword) && !["if", "not"].contains(&keyword.as_str()) {
                pending
                    .extend(children(keyword, value).into_iter().map(|(path, _)| format!("{pointer}{path}")));
            }
        }
    }
    found
}

pub(super) fn schema_with_erased(event: &EventSchema) -> Value {
    let mut schema = event.schema().clone();
    if !schema.is_object() || event.personal().next().is_none() {
        return schema;
    }
    let mut name = "Erased".to_owned();
    while schema["$defs"].get(&name).is_some() {
        name += "Value";
    }
    let erased = json!({"$ref": format!("#/$defs/{name}")});
    let places = top_level_schemas(event.schema());
    for (field, _) in event.personal() {
        for place in &places {
            let Some(plain) = schema.pointer_mut(&format!("{place}/properties{}", step(field))) else {
                continue;
            };
            let description = plain.get("description").cloned();
            *plain = json!({"anyOf": [plain.take(), erased]});
            if let Some(description) = description {
                plain["description"] = description;
            }
        }
    }
    if !schema["$defs"].is_object() {
        schema["$defs"] = json!({});
    }
    schema["$defs"][name] = json!({
        "description": "Takes the place of personal data whose subject has been erased.",
        "type": "object",
        "properties": {ERASED_KEY: {"const": true}},
        "required": [ERASED_KEY],
        "additionalProperties": false,
    });
    schema
}

impl Catalog {
    /// The catalog as the readers of a log meet it: personal fields may be erased, and erasures are events.
    pub(crate) fn for_readers(&self) -> Self {
        let mut events: Vec<EventSchema> =
            self.events.iter().map(|event| event.clone().with_schema(event.schema_with_erased())).collect();
        let has_personal_data = events.iter().any(|event| event.personal().next().is_some());
        if has_personal_data && self.event(ERASURE_EVENT, 1).is_none() {
            let schema = json!({
                "type": "object",
                "properties": {"kind": {"type": "string"}, "id": {"type": "string"}},
                "required": ["kind", "id"],
            });
            let erasure = EventSchema::new(ERASURE_EVENT, 1, schema)
                .with_type_name("SubjectErased")
                .with_description("The personal data of one subject has been erased.");
            events.insert(events.partition_point(|event| event.name() < ERASURE_EVENT), erasure);
        }
        Self { events, components: self.components.clone() }
    }
}
