//! An AsyncAPI 3 document: the log is one channel, and each event version is a message on it.

use serde_json::{Value, json};

use super::ExportError;
use super::json_schema::{as_object, spell_out_integer_range};
use super::names::{Names, plain, versioned};
use crate::schema::document::Document;
use crate::schema::keywords::{Keywords, constrains, require_also, rewrite};
use crate::{Catalog, Component, EventSchema};

/// Any other annotation might mean something else to AsyncAPI, as `discriminator` does.
const ANNOTATIONS: [&str; 7] =
    ["default", "deprecated", "description", "examples", "readOnly", "title", "writeOnly"];

pub(super) fn document(catalog: &Catalog) -> Result<Value, ExportError> {
    let mut names = Names::default();
    let keyed: Vec<_> =
        catalog.events().iter().map(|event| (names.claim(&versioned(event)), event)).collect();
    let mut on_channel = Keywords::new();
    let mut messages = Keywords::new();
    let mut schemas = Keywords::new();
    for (key, event) in &keyed {
        on_channel.insert(key.clone(), reference(&format!("components/messages/{key}")));
        messages.insert(key.clone(), message(key, event));
        schemas.extend(payload_schemas(key, event)?);
    }
    let newest = catalog.events().iter().map(EventSchema::version).max().unwrap_or(1);
    Ok(json!({
        "asyncapi": "3.0.0",
        "info": {"title": "Events", "version": newest.to_string(), "description": super::NOTICE},
        "defaultContentType": "application/json",
        "channels": {"log": {"address": null, "description": "The event log.", "messages": on_channel}},
        "operations": operations(catalog, &keyed),
        "components": {"messages": messages, "schemas": schemas},
    }))
}

fn reference(path: &str) -> Value {
    json!({"$ref": format!("#/{path}")})
}

fn described(mut object: Value, description: Option<&str>) -> Value {
    if let Some(description) = description {
        object["description"] = description.into();
    }
    object
}

fn message(key: &str, event: &EventSchema) -> Value {
    let mut message = json!({
        "name": event.name(),
        "headers": {
            "type": "object",
            "properties": {
                "event_type": {"type": "string", "enum": event.stored_names().collect::<Vec<_>>()},
                "schema_version": {"type": "integer", "const": event.version()},
            },
        },
        "payload": reference(&format!("components/schemas/{key}")),
    });
    if let Some(ids) = super::ids::of_event(event) {
        message["x-ids"] = ids;
    }
    if let Some(fields) = super::personal_fields(event) {
        message["x-personal"] = fields;
    }
    described(message, event.description())
}

/// One operation for all that is appended, and one for what each component emits and for what it reads.
fn operations(catalog: &Catalog, keyed: &[(String, &EventSchema)]) -> Keywords {
    let mut names = Names::default();
    let mut operations = Keywords::new();
    let mut add = |component: Option<&Component>, action: &str, events: Vec<&str>| {
        let title = component.map_or("log", Component::name);
        let messages: Vec<Value> = (keyed.iter())
            .filter(|(_, event)| event.stored_names().any(|name| events.contains(&name)))
            .map(|(key, _)| reference(&format!("channels/log/messages/{key}")))
            .collect();
        if !messages.is_empty() {
            let channel = reference("channels/log");
            let mut operation =
                json!({"title": title, "action": action, "channel": channel, "messages": messages});
            let id_kinds: Vec<&str> = component.into_iter().flat_map(Component::ids).collect();
            if !id_kinds.is_empty() {
                operation["x-id-kinds"] = id_kinds.into();
            }
            let key = names.claim(&format!("{}-{action}", plain(title, "component")));
            operations.insert(key, described(operation, component.and_then(Component::description)));
        }
    };
    add(None, "send", catalog.events().iter().map(EventSchema::name).collect());
    // A view receives what its state does, under the same name.
    for component in catalog.components().iter().filter(|each| each.kind() != crate::ComponentKind::View) {
        add(Some(component), "send", component.emits().collect());
        add(Some(component), "receive", component.reads().collect());
    }
    operations
}

/// The payload's schema under `key`, and each of its definitions under `key.Name`.
fn payload_schemas(key: &str, event: &EventSchema) -> Result<Vec<(String, Value)>, ExportError> {
    let document = Document::new(event.schema()).map_err(|error| ExportError::unsupported(event, error))?;
    let mut names = Names::default();
    let keys: Vec<String> = (document.definitions().iter())
        .map(|each| {
            each.name().map_or(key.into(), |name| names.claim(&format!("{key}.{}", plain(name, "Type"))))
        })
        .collect();
    let schemas = document.definitions().iter().map(|definition| {
        let mut schema = as_object(&definition.schema);
        rewrite(&mut schema, |keywords| {
            keywords.retain(|keyword, _| constrains(keyword) || ANNOTATIONS.contains(&keyword.as_str()));
            spell_out_integer_range(keywords);
            relink(keywords, &keys);
            to_draft_7(keywords);
        });
        schema
    });
    Ok(keys.iter().cloned().zip(schemas).collect())
}

fn relink(keywords: &mut Keywords, keys: &[String]) {
    let Some(key) = Document::referenced(keywords).and_then(|number| keys.get(number)) else { return };
    let path = format!("components/schemas/{key}");
    keywords.remove("$ref");
    if keywords.is_empty() {
        keywords.insert("$ref".to_owned(), format!("#/{path}").into());
    } else {
        // Draft 7 ignores whatever stands beside a `$ref`.
        require_also(keywords, reference(&path));
    }
}

/// AsyncAPI's schemas build on draft 7, which has other names for tuples and dependencies.
fn to_draft_7(keywords: &mut Keywords) {
    // In 2020-12 it has no effect.
    keywords.remove("additionalItems");
    if let Some(prefix) = keywords.remove("prefixItems")
        && let Some(rest) = keywords.insert("items".to_owned(), prefix)
    {
        keywords.insert("additionalItems".to_owned(), rest);
    }
    for keyword in ["dependentRequired", "dependentSchemas"] {
        if let Some(dependencies) = keywords.remove(keyword) {
            require_also(keywords, json!({"dependencies": dependencies}));
        }
    }
}
