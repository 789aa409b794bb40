//! The event types that a store has seen, so that two which contradict each other are noticed.

use std::{
    any::TypeId,
    collections::{HashMap, HashSet},
};

use parking_lot::RwLock;
use serde_json::Value;

use super::event_type::{EventType, Shape};
use crate::error::{ErrorKind, Result};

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
        link.id_fields(kind).find_map(|field| holds_text(&schema, schema.get("properties")?.get(field)?, 8))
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

/// Whether the ids that a schema describes are strings or numbers, if it says.
fn holds_text(root: &Value, schema: &Value, depth: u8) -> Option<bool> {
    let types =
        schema.get("type").map(|named| named.as_array().map_or(std::slice::from_ref(named), Vec::as_slice));
    let direct = types.unwrap_or_default().iter().find_map(|name| match name.as_str()? {
        "string" => Some(true),
        "integer" | "number" => Some(false),
        _ => None,
    });
    let target = schema.get("$ref").and_then(|pointer| root.pointer(pointer.as_str()?.strip_prefix('#')?));
    let options = schema.get("anyOf").and_then(Value::as_array).into_iter().flatten();
    let mut inner = target.into_iter().chain(schema.get("items")).chain(options);
    direct.or_else(|| inner.find_map(|inner| holds_text(root, inner, depth.checked_sub(1)?)))
}
