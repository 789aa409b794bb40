//! Which keywords hold further schemas.

use serde_json::{Map, Value};

use super::step;

/// The keywords of one schema object.
pub(crate) type Keywords = Map<String, Value>;

/// How a keyword holds further schemas.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holds {
    One,
    List,
    Named,
}

pub(crate) fn holds(keyword: &str) -> Option<Holds> {
    match keyword {
        "additionalItems"
        | "additionalProperties"
        | "contains"
        | "contentSchema"
        | "else"
        | "if"
        | "items"
        | "not"
        | "propertyNames"
        | "then"
        | "unevaluatedItems"
        | "unevaluatedProperties" => Some(Holds::One),
        "allOf" | "anyOf" | "oneOf" | "prefixItems" => Some(Holds::List),
        "$defs" | "definitions" | "dependencies" | "dependentSchemas" | "patternProperties"
        | "properties" => Some(Holds::Named),
        _ => None,
    }
}

/// Whether the keyword's schemas apply to the value itself, and not to a part of it.
pub(crate) fn applies_in_place(keyword: &str) -> bool {
    matches!(
        keyword,
        "allOf" | "anyOf" | "oneOf" | "not" | "if" | "then" | "else" | "dependentSchemas" | "dependencies"
    )
}

/// The schemas under one keyword, each with its pointer from the keyword's owner.
pub(crate) fn children<'a>(keyword: &str, value: &'a Value) -> Vec<(String, &'a Value)> {
    let at = |key: &str| step(keyword) + &step(key);
    match (holds(keyword), value) {
        (Some(Holds::One), _) => vec![(step(keyword), value)],
        (Some(Holds::List), Value::Array(list)) => {
            list.iter().enumerate().map(|(index, child)| (at(&index.to_string()), child)).collect()
        }
        (Some(Holds::Named), Value::Object(named)) => {
            let mut children: Vec<_> = named.iter().map(|(name, child)| (at(name), child)).collect();
            children.sort_by(|a, b| a.0.cmp(&b.0));
            children
        }
        _ => Vec::new(),
    }
}

/// The entries of an object in key order, whether or not serde_json preserves their order.
pub(crate) fn sorted_entries(object: &Keywords) -> Vec<(&str, &Value)> {
    let mut entries: Vec<_> = object.iter().map(|(key, value)| (key.as_str(), value)).collect();
    entries.sort_by_key(|(key, _)| *key);
    entries
}

/// Every schema object in `schema`, itself first, with its pointer. References are not followed.
pub(crate) fn descendants(schema: &Value) -> Vec<(String, &Keywords)> {
    let mut found = Vec::new();
    let mut pending = vec![(String::new(), schema)];
    while let Some((pointer, schema)) = pending.pop() {
        let Some(keywords) = schema.as_object() else { continue };
        let below =
            sorted_entries(keywords).into_iter().flat_map(|(keyword, value)| children(keyword, value));
        pending.extend(below.rev().map(|(path, child)| (format!("{pointer}{path}"), child)));
        found.push((pointer, keywords));
    }
    found
}

/// Calls `edit` on every schema object in `schema`. Children come first, so an edit may move them.
pub(crate) fn rewrite(schema: &mut Value, mut edit: impl FnMut(&mut Keywords)) {
    for pointer in pointers(schema).iter().rev() {
        if let Some(Value::Object(keywords)) = schema.pointer_mut(pointer) {
            edit(keywords);
        }
    }
}

/// The pointers of [`descendants`].
pub(crate) fn pointers(schema: &Value) -> Vec<String> {
    descendants(schema).into_iter().map(|(pointer, _)| pointer).collect()
}

/// Adds a schema to the `allOf` list.
pub(crate) fn require_also(keywords: &mut Keywords, schema: Value) {
    if let Value::Array(all) = keywords.entry("allOf").or_insert(Value::Array(Vec::new())) {
        all.push(schema);
    }
}

/// Whether the keyword says anything about values. Annotations and unknown keywords do not.
pub(crate) fn constrains(keyword: &str) -> bool {
    #[rustfmt::skip]
    const PLAIN: [&str; 24] = [
        "$ref", "const", "contentEncoding", "contentMediaType", "dependentRequired", "enum",
        "exclusiveMaximum", "exclusiveMinimum", "format", "maxContains", "maxItems", "maxLength",
        "maxProperties", "maximum", "minContains", "minItems", "minLength", "minProperties", "minimum",
        "multipleOf", "pattern", "required", "type", "uniqueItems",
    ];
    PLAIN.contains(&keyword) || holds(keyword).is_some()
}

/// Whether the value of `type` includes `number`.
pub(crate) fn admits_fractions(types: &Value) -> bool {
    types == "number" || types.as_array().is_some_and(|names| names.iter().any(|name| name == "number"))
}
