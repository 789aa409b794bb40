//! A schema with its references flattened into one numbered list of definitions.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::keywords::{Keywords, applies_in_place, children, constrains, pointers, require_also};
use super::references::References;
use super::{SchemaError, cycles};

/// Leaves room for the levels that a catalog file adds, under the 128 that serde_json parses.
const MAX_NESTING: usize = 120;
const PREFIX: &str = "#/$defs/";
/// Keywords that only serve to find a reference's target.
const ADDRESSING: [&str; 7] =
    ["$anchor", "$defs", "$dynamicAnchor", "$id", "$schema", "$vocabulary", "definitions"];

/// The root of a schema, or the target of a reference.
#[derive(Debug)]
pub(crate) struct Definition {
    /// Where it was in the schema as written.
    pub(crate) pointer: String,
    pub(crate) schema: Value,
}

impl Definition {
    /// Its key in `$defs`, or else the last step of its pointer. The root has none.
    pub(crate) fn name(&self) -> Option<&str> {
        self.pointer.rsplit_once('/').map(|(_, name)| name)
    }
}

/// A well-formed schema in which every reference is `#/$defs/N`. Definition 0 is the root.
#[derive(Debug)]
pub(crate) struct Document {
    definitions: Vec<Definition>,
}

impl Document {
    pub(crate) fn new(schema: &Value) -> Result<Self, SchemaError> {
        check_nesting(schema)?;
        jsonschema::draft202012::meta::validate(schema)
            .map_err(|error| SchemaError::new(error.instance_path().as_str(), error.to_string()))?;

        let references = References::new(schema)?;
        let mut targets = vec![(String::new(), schema)];
        let mut numbers = HashMap::from([(String::new(), 0)]);
        let mut definitions = Vec::new();
        while let Some((pointer, target)) = targets.get(definitions.len()).cloned() {
            let mut schema = target.clone();
            for path in pointers(target) {
                // Whatever lay under `$defs` is gone by the time its turn comes.
                let Some(Value::Object(keywords)) = schema.pointer_mut(&path) else { continue };
                keywords.retain(|keyword, _| !ADDRESSING.contains(&keyword.as_str()));
                for keyword in ["$ref", "$dynamicRef"] {
                    let Some(Value::String(reference)) = keywords.remove(keyword) else { continue };
                    let target = references.resolve(&format!("{pointer}{path}"), &reference)?;
                    let number = *numbers.entry(target.0.clone()).or_insert_with(|| {
                        targets.push(target);
                        targets.len() - 1
                    });
                    refer(keywords, number);
                }
            }
            definitions.push(Definition { pointer, schema });
        }
        let document = Self { definitions };
        cycles::check(&document)?;
        Ok(document)
    }

    pub(crate) fn root(&self) -> &Value {
        &self.definitions[0].schema
    }

    pub(crate) fn definitions(&self) -> &[Definition] {
        &self.definitions
    }

    /// The number of the definition that a schema's `$ref` names.
    pub(crate) fn referenced(keywords: &Keywords) -> Option<usize> {
        keywords.get("$ref")?.as_str()?.strip_prefix(PREFIX)?.parse().ok()
    }

    /// The schema that a schema's `$ref` names.
    pub(crate) fn target(&self, keywords: &Keywords) -> Option<&Value> {
        Some(&self.definitions.get(Self::referenced(keywords)?)?.schema)
    }

    /// Follows references that add no rule of their own.
    pub(crate) fn resolve<'a>(&'a self, mut schema: &'a Value) -> &'a Value {
        let only_refers = |keywords: &&Keywords| keywords.keys().all(|key| key == "$ref" || !constrains(key));
        while let Some(target) = schema.as_object().filter(only_refers).and_then(|each| self.target(each)) {
            schema = target;
        }
        schema
    }

    /// The schemas that a schema applies to the value itself.
    pub(crate) fn applied_in_place<'a>(
        &'a self,
        keywords: &'a Keywords,
    ) -> impl Iterator<Item = &'a Keywords> {
        let in_place = keywords.iter().filter(|(keyword, _)| applies_in_place(keyword));
        let children = in_place.flat_map(|(keyword, value)| children(keyword, value)).map(|(_, child)| child);
        children.chain(self.target(keywords)).filter_map(Value::as_object)
    }

    /// A self-contained schema that means `part`, which may use this document's references.
    pub(crate) fn standalone(&self, part: Value) -> Value {
        let numbered = self.definitions.iter().enumerate();
        let definitions: Keywords = numbered.map(|(n, each)| (n.to_string(), each.schema.clone())).collect();
        json!({"$defs": definitions, "allOf": [part]})
    }

    /// Translates a pointer into [`Self::standalone`] of the root back to the schema as written.
    pub(crate) fn original_pointer(&self, pointer: &str) -> String {
        let in_definition = || {
            let rest = pointer.strip_prefix("/$defs/")?;
            let (number, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            Some(format!("{}{path}", self.definitions.get(number.parse::<usize>().ok()?)?.pointer))
        };
        in_definition().unwrap_or_else(|| pointer.strip_prefix("/allOf/0").unwrap_or(pointer).to_owned())
    }
}

fn refer(keywords: &mut Keywords, number: usize) {
    let reference = Value::from(format!("{PREFIX}{number}"));
    if keywords.contains_key("$ref") {
        require_also(keywords, json!({"$ref": reference}));
    } else {
        keywords.insert("$ref".to_owned(), reference);
    }
}

fn check_nesting(schema: &Value) -> Result<(), SchemaError> {
    let mut pending = vec![(schema, 1)];
    while let Some((value, depth)) = pending.pop() {
        if depth > MAX_NESTING {
            let reason = format!("it nests more than {MAX_NESTING} levels deep; move parts into $defs");
            return Err(SchemaError::new("", reason));
        }
        let items = value.as_array().into_iter().flatten();
        let entries = value.as_object().into_iter().flat_map(Keywords::values);
        pending.extend(items.chain(entries).map(|child| (child, depth + 1)));
    }
    Ok(())
}
