//! The event types that a store has seen, so that two which contradict each other are noticed.

use std::{
    any::TypeId,
    collections::{HashMap, HashSet},
};

use parking_lot::RwLock;
use serde_json::Value;

use super::event_type::{EventType, Shape};
use crate::{
    error::{ErrorKind, Result},
    log::predicates::Step,
};

/// How many references, options and lists in a row are followed to find the type of an id.
const MOST_REFERENCES: u8 = 8;

#[derive(Default)]
pub(crate) struct Registry {
    known: RwLock<Known>,
}

#[derive(Default)]
struct Known {
    types: HashSet<TypeId>,
    by_stored_name: HashMap<(&'static str, u32), &'static EventType>,
}

impl Registry {
    /// Fails if another type in this store claims the same stored name and version.
    pub(crate) fn register(&self, shape: Shape) -> Result<()> {
        let event = match shape {
            Shape::Many(parts) => return parts.iter().try_for_each(|part| self.register(*part)),
            Shape::One(event) if self.known.read().types.contains(&(event.type_id)()) => return Ok(()),
            Shape::One(event) => event,
        };
        check_id_types(event)?;
        let mut known = self.known.write();
        let claims: Vec<_> = event
            .chain()
            .flat_map(|link| {
                link.aliases.iter().chain([&link.name]).map(move |name| ((*name, link.version), link))
            })
            .collect();
        for (key, link) in &claims {
            if let Some(other) =
                known.by_stored_name.get(key).filter(|other| (other.type_id)() != (link.type_id)())
            {
                return Err(ErrorKind::Definition.error(format_args!(
                    "`{}` and `{}` are two types for the stored event {:?} version {}; give one another `#[event(name = ...)]`",
                    other.rust_name, link.rust_name, key.0, key.1
                )));
            }
        }
        known.by_stored_name.extend(claims);
        known.types.insert((event.type_id)());
        Ok(())
    }
}

/// An id that was a number and is now a string would leave its old events out of every query.
fn check_id_types(event: &EventType) -> Result<()> {
    let Some(previous) = event.previous else { return Ok(()) };
    let is_text = |link: &EventType, kind: &str| {
        let schema = (link.schema)();
        link.id_paths(kind).iter().find_map(|path| holds_text(&schema, &schema, path, MOST_REFERENCES))
    };
    for id in event.ids {
        if is_text(event, id.kind).zip(is_text(previous, id.kind)).is_some_and(|(now, before)| now != before)
        {
            return Err(ErrorKind::Definition.error(format_args!(
                "the id `{}` is a string in one of `{}` and `{}` and a number in the other, so a query could not find both",
                id.kind, previous.rust_name, event.rust_name
            )));
        }
    }
    check_id_types(previous)
}

/// Whether the ids at a path in what a schema describes are strings or numbers, if it says.
fn holds_text(root: &Value, schema: &Value, path: &[Step<'_>], depth: u8) -> Option<bool> {
    let direct = match path.split_first() {
        Some((step, rest)) => schema
            .get("properties")
            .and_then(|properties| holds_text(root, properties.get(step.name)?, rest, MOST_REFERENCES)),
        None => names_text(schema),
    };
    let target = schema.get("$ref").and_then(|pointer| root.pointer(pointer.as_str()?.strip_prefix('#')?));
    let options = schema.get("anyOf").and_then(Value::as_array).into_iter().flatten();
    let mut inner = target.into_iter().chain(schema.get("items")).chain(options);
    direct.or_else(|| inner.find_map(|inner| holds_text(root, inner, path, depth.checked_sub(1)?)))
}

/// Whether a schema's own `type` is a string or a number, if it is either.
fn names_text(schema: &Value) -> Option<bool> {
    let named = schema.get("type")?;
    named.as_array().map_or(std::slice::from_ref(named), Vec::as_slice).iter().find_map(|name| {
        match name.as_str()? {
            "string" => Some(true),
            "integer" | "number" => Some(false),
            _ => None,
        }
    })
}
