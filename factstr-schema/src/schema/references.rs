//! Resolves every form of reference to a JSON pointer within the same schema.

use std::collections::HashMap;

use jsonschema::{Uri, uri};
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::SchemaError;
use super::keywords::descendants;

/// The base of a schema without `$id`. Nothing is ever fetched from it.
const DEFAULT_BASE: &str = "json-schema:///";

pub(super) struct References<'a> {
    root: &'a Value,
    /// Each schema with an `$id`, by pointer, outer ones first.
    resources: Vec<(String, Uri<String>)>,
    /// The pointer of each anchor, by the pointer of its resource and its name.
    anchors: HashMap<(String, &'a str), String>,
}

impl<'a> References<'a> {
    pub(super) fn new(root: &'a Value) -> Result<Self, SchemaError> {
        let base = uri::from_str(DEFAULT_BASE).map_err(|error| SchemaError::new("", error.to_string()))?;
        let mut this = Self { root, resources: vec![(String::new(), base)], anchors: HashMap::new() };
        let mut dynamic_anchors = Vec::new();
        for (pointer, keywords) in descendants(root) {
            let text = |keyword| keywords.get(keyword).and_then(Value::as_str);
            if let Some(id) = text("$id") {
                let id = this.absolute(&pointer, id.trim_end_matches('#'))?;
                this.resources.push((pointer.clone(), id));
            }
            for name in text("$anchor").into_iter().chain(text("$dynamicAnchor")) {
                this.anchors.insert((this.resource(&pointer).0.clone(), name), pointer.clone());
            }
            if let Some(name) = text("$dynamicAnchor") {
                if dynamic_anchors.contains(&name) {
                    let reason = format!("the $dynamicAnchor {name:?} is declared twice; use $ref instead");
                    return Err(SchemaError::new(pointer, reason));
                }
                dynamic_anchors.push(name);
            }
        }
        Ok(this)
    }

    /// The pointer to the schema that `reference`, written at `from`, stands for.
    pub(super) fn resolve(&self, from: &str, reference: &str) -> Result<(String, &'a Value), SchemaError> {
        let fail = |reason| SchemaError::new(from, format!("the reference {reference:?} {reason}"));
        let (address, fragment) = reference.split_once('#').unwrap_or((reference, ""));
        let (resource, _) = if address.is_empty() {
            self.resource(from)
        } else {
            let wanted = self.absolute(from, address)?;
            let found = self.resources.iter().find(|(_, id)| *id == wanted);
            found.ok_or_else(|| fail("leaves the schema; copy its target into $defs"))?
        };
        let fragment = percent_decode_str(fragment).decode_utf8_lossy();
        let pointer = if fragment.is_empty() || fragment.starts_with('/') {
            Some(format!("{resource}{fragment}"))
        } else {
            self.anchors.get(&(resource.clone(), &*fragment)).cloned()
        };
        pointer
            .and_then(|pointer| self.root.pointer(&pointer).map(|target| (pointer, target)))
            .filter(|(_, target)| target.is_object() || target.is_boolean())
            .ok_or_else(|| fail("points to no schema"))
    }

    /// The innermost resource around a pointer.
    fn resource(&self, pointer: &str) -> &(String, Uri<String>) {
        let contains = |outer: &str| {
            pointer.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        self.resources.iter().rfind(|(outer, _)| contains(outer)).unwrap_or(&self.resources[0])
    }

    fn absolute(&self, from: &str, address: &str) -> Result<Uri<String>, SchemaError> {
        uri::resolve_against(&self.resource(from).1.borrow(), address)
            .map_err(|error| SchemaError::new(from, error.to_string()))
    }
}
