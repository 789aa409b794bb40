//! Makes the alternatives of a union fail early, for the sake of explaining a failure.
//!
//! To explain a union, the validator collects every error of every alternative. When several variants of a
//! recursive enum hold a child, that doubles the work at each level of the payload.

use serde_json::{Value, json};

use crate::schema::document::Document;
use crate::schema::keywords::{Keywords, rewrite};

/// A schema with the document's meaning, in which an alternative is entered only if its guard holds.
pub(super) fn guarded(document: &Document) -> Value {
    let mut schema = document.standalone(document.root().clone());
    rewrite(&mut schema, |keywords| {
        let unions = keywords.iter_mut().filter(|(keyword, _)| matches!(keyword.as_str(), "anyOf" | "oneOf"));
        for alternative in unions.filter_map(|(_, list)| list.as_array_mut()).flatten() {
            if let Some(guard) = guard(document.resolve(alternative)) {
                *alternative = json!({"if": guard, "then": alternative, "else": guard});
            }
        }
    });
    schema
}

/// What a record demands of its own level: its type, its required fields and its tags.
fn guard(alternative: &Value) -> Option<Value> {
    let tags: Keywords = (alternative.get("properties")?.as_object()?.iter())
        .filter(|(_, schema)| {
            schema.get("const").is_some() || schema["enum"].as_array().is_some_and(|all| all.len() == 1)
        })
        .map(|(name, schema)| (name.clone(), schema.clone()))
        .collect();
    let own = ["type", "required"].into_iter().filter_map(|key| Some((key, alternative.get(key)?.clone())));
    Some(own.chain([("properties", tags.into())]).collect())
}
