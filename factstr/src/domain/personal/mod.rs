//! Personal data in typed events, and knowing which states it has gone into.

#[cfg(feature = "personal")]
mod any_json;
#[cfg(feature = "personal")]
pub(crate) mod erased;
#[cfg(feature = "personal")]
pub(crate) mod value;

use std::cell::Cell;

use factstr_schema::EventSchema;
use serde_json::Value;

use super::{event::event_type::EventType, state::state_type::StateType};
use crate::{
    error::{ErrorKind, Result},
    log::{EventView, personal::FormerFields},
    store::personal::{opening::Opened, subject::Subjects},
};

/// The keyword by which the schema of a `Personal` differs from that of its value.
const SCHEMA_MARK: &str = "x-factstr-personal";

thread_local! {
    /// Every way to learn something about a `Personal`, or to copy one, sets this.
    static WAS_USED: Cell<bool> = const { Cell::new(false) };
}

/// Runs the fold of an opened event into a state, and adds the event's subjects to the state's if it has used their data.
///
/// So a state that only counts such events holds nobody's data, and no erasure concerns it.
pub(crate) fn track_fold(
    state_type: &StateType,
    subjects: &mut Option<Subjects>,
    event: EventView<'_>,
    opened: &Opened,
    fold: impl FnOnce() -> Result<()>,
) -> Result<()> {
    if state_type.is_last_event_only {
        *subjects = None;
    }
    let Some(of_event) = opened.subjects_of(event) else { return fold() };
    WAS_USED.set(false);
    fold()?;
    if WAS_USED.get() || !declares_all(state_type, event, opened) {
        Subjects::add(subjects, of_event);
    }
    Ok(())
}

/// Whether the event's Rust type has a `Personal` for each sealed field. The use of a plain value would go unnoticed.
fn declares_all(state_type: &StateType, event: EventView<'_>, opened: &Opened) -> bool {
    let mut versions = state_type.events.find(event.event_type).into_iter().flat_map(EventType::chain);
    let declared =
        versions.find(|link| link.version == event.schema_version).map_or(&[][..], |link| link.personal);
    opened
        .fields_of(event)
        .all(|sealed| declared.iter().any(|field| field.names.contains(&sealed.field.as_str())))
}

/// The personal fields of every other name and version that the event may be stored with.
pub(crate) fn former_fields(event: &EventType) -> Vec<FormerFields> {
    let all =
        event.names().flat_map(|name| event.chain().map(move |link| (name, link.version, link.personal)));
    all.filter(|&(name, version, _)| (name, version) != (event.name, event.version)).collect()
}

/// The event's schema, which describes its personal fields by their plain values.
pub(crate) fn plain_schema(event: &EventType) -> Value {
    let mut schema = (event.schema)();
    remove_marks(&mut schema);
    schema
}

/// Adds the event's personal fields to its entry for a catalog.
pub(crate) fn declare(entry: EventSchema, event: &EventType) -> EventSchema {
    event
        .personal
        .iter()
        .fold(entry, |entry, field| entry.with_personal(field.names[0], field.subject_names[0]))
}

/// Fails if the event has a `Personal` that is not one of its `#[personal]` fields, and so would be stored in clear.
pub(crate) fn check_all_marked(event: &EventType) -> Result<()> {
    let mut schema = (event.schema)();
    for field in event.personal {
        let properties = schema.get_mut("properties").and_then(Value::as_object_mut);
        properties.map(|properties| properties.remove(field.names[0]));
    }
    if !remove_marks(&mut schema) {
        return Ok(());
    }
    Err(ErrorKind::Definition.error(format_args!(
        "`{}` has a `Personal` inside another value, or without `#[personal]`, where it would not be sealed; make the whole \
         top-level field a `Personal`, and mark that",
        event.rust_name
    )))
}

/// Returns whether there were any.
fn remove_marks(schema: &mut Value) -> bool {
    let had_own = schema.as_object_mut().is_some_and(|keywords| keywords.remove(SCHEMA_MARK).is_some());
    let parts: Vec<&mut Value> = match schema {
        Value::Object(members) => members.values_mut().collect(),
        Value::Array(items) => items.iter_mut().collect(),
        _ => Vec::new(),
    };
    let parts_with_marks = parts.into_iter().map(remove_marks).filter(|had_any| *had_any).count();
    had_own || parts_with_marks > 0
}
