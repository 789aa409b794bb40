//! Whether a load would find an event by the ids in its payload.

use super::event_type::EventType;
use crate::{
    EventRecord, Payload,
    error::{ErrorKind, Result},
    log::{Holds, ParsedEvent},
};

/// Fails if an `#[id]` field holds something that no state can be loaded by, such as a struct.
pub(crate) fn check_usable(event: &EventType, record: &EventRecord) -> Result<()> {
    // Most payloads have nothing nested, which shows without parsing them.
    if !record.payload.as_str().bytes().skip(1).any(|byte| matches!(byte, b'{' | b'[')) {
        return Ok(());
    }
    let parsed = ParsedEvent::new(record);
    for id in event.ids {
        for field in id.names {
            match parsed.field_holds(field)? {
                Holds::Scalar => {}
                Holds::Scalars if id.is_list => {}
                _ => {
                    return Err(ErrorKind::Definition.error(format_args!(
                        "the id `{field}` of `{}` must serialise to a string or a number, alone or in an option or a \
                         list; for an id of several parts, mark each part as a field of its own",
                        event.rust_name
                    )));
                }
            }
        }
    }
    Ok(())
}

/// The first id field that the record spells differently from `rewritten`, which is how its own type writes it. Loads
/// look for the type's spelling, so they miss such a record.
pub(crate) fn misspelt(
    event: &EventType,
    record: &EventRecord,
    rewritten: &Payload,
) -> Result<Option<&'static str>> {
    let rewritten = EventRecord { payload: rewritten.clone(), ..record.clone() };
    let stored = ParsedEvent::new(record);
    let expected = ParsedEvent::new(&rewritten);
    for id in event.ids {
        let mut found = Vec::new();
        for field in id.names {
            found.extend(stored.scalars_in(field)?);
        }
        let found: std::collections::HashSet<_> = found.into_iter().collect();
        let Some(field) = id.names.first() else { continue };
        if !expected.scalars_in(field)?.iter().all(|wanted| found.contains(wanted)) {
            return Ok(Some(field));
        }
    }
    Ok(None)
}
