//! The ids in an event's payload, and whether a load would find it by them.

use std::collections::HashSet;

use super::event_type::{EventType, IdPath, field_path};
use crate::{
    EventRecord, FieldPath, Payload,
    error::{ErrorKind, Result},
    log::{ParsedEvent, Scalar, predicates::Form},
};

/// Fails if an `#[id]` field holds something that no state can be loaded by, such as a struct.
pub(crate) fn check_usable(event: &EventType, record: &EventRecord) -> Result<()> {
    // Most payloads have nothing nested, which shows without parsing them.
    let is_flat = !record.payload.as_str().bytes().skip(1).any(|byte| matches!(byte, b'{' | b'['));
    if is_flat && event.ids.iter().all(|id| id.nested.is_none()) {
        return Ok(());
    }
    let parsed = ParsedEvent::new(record);
    for path in event.ids.iter().flat_map(|id| id.paths()).map(as_loads_look) {
        if parsed.scalars_at(&path)?.is_none() {
            return Err(ErrorKind::Definition.error(format_args!(
                "the id `{}` of `{}` must serialise to a string or a number, alone or in an option or a \
                 list; for an id of several parts, mark each part as a field of its own",
                field_path(&path),
                event.rust_name
            )));
        }
    }
    Ok(())
}

/// A top-level list may also serialise to one id, since a load looks for both forms there.
fn as_loads_look(mut path: IdPath) -> IdPath {
    if let [step] = path.as_mut_slice()
        && step.form == Form::List
    {
        step.form = Form::Either;
    }
    path
}

/// The first id that the record spells differently from `rewritten`, which is how its own type writes it. Loads
/// look for the type's spelling, so they miss such a record.
pub(crate) fn misspelt(
    event: &EventType,
    record: &EventRecord,
    rewritten: &Payload,
) -> Result<Option<FieldPath>> {
    let rewritten = EventRecord { payload: rewritten.clone(), ..record.clone() };
    let stored = ParsedEvent::new(record);
    let expected = ParsedEvent::new(&rewritten);
    for id in event.ids {
        let paths: Vec<IdPath> = id.paths().into_iter().map(as_loads_look).collect();
        let mut found = HashSet::new();
        for path in &paths {
            found.extend(stored.scalars_at(path)?.unwrap_or_default());
        }
        for path in &paths {
            if !expected.scalars_at(path)?.unwrap_or_default().iter().all(|wanted| found.contains(wanted)) {
                return Ok(Some(field_path(path)));
            }
        }
    }
    Ok(None)
}

/// Each id that the record carries, with its kind. It is `None` if the record's version is unknown, or its ids are unreadable.
pub(crate) fn all_in<'a>(
    event: &EventType,
    record: &'a EventRecord,
) -> Option<Vec<(&'static str, Scalar<'a>)>> {
    let version = event.chain().find(|link| link.version == record.schema_version)?;
    let parsed = ParsedEvent::new(record);
    let mut ids = Vec::new();
    for field in version.ids {
        for path in field.paths().into_iter().map(as_loads_look) {
            ids.extend(parsed.scalars_at(&path).ok()??.into_iter().map(|value| (field.kind, value)));
        }
    }
    Some(ids)
}
