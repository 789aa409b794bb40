//! The checks that the macros leave to the compiler, because they need to see through type names.
//! Each gives the text of a compile error, or nothing.

use super::event_type::{EventType, Shape};

/// Text put together at compile time.
pub struct Message {
    bytes: [u8; 1024],
    length: usize,
}

impl Message {
    const fn of(parts: &[&str]) -> Option<Self> {
        let mut message = Self { bytes: [0; 1024], length: 0 };
        let mut index = 0;
        while index < parts.len() {
            let part = parts[index].as_bytes();
            if let Some((room, _)) =
                message.bytes.split_at_mut(message.length).1.split_at_mut_checked(part.len())
            {
                room.copy_from_slice(part);
                message.length += part.len();
            }
            index += 1;
        }
        Some(message)
    }

    pub const fn as_str(&self) -> &str {
        match std::str::from_utf8(self.bytes.split_at(self.length).0) {
            Ok(text) => text,
            Err(_) => "",
        }
    }
}

/// `Iterator::find_map`, for a `const fn`.
macro_rules! find_map {
    ($item:ident in $list:expr => $found:expr) => {{
        let list = $list;
        let mut index = 0;
        loop {
            if index == list.len() {
                break None;
            }
            let $item = &list[index];
            if let Some(found) = $found {
                break Some(found);
            }
            index += 1;
        }
    }};
}

const fn same(left: &str, right: &str) -> bool {
    let left = left.as_bytes();
    let right = right.as_bytes();
    left.len() == right.len() && {
        let mut index = 0;
        while index < left.len() && left[index] == right[index] {
            index += 1;
        }
        index == left.len()
    }
}

const fn has_name(event: &EventType, name: &str) -> bool {
    same(event.name, name)
        || find_map!(alias in event.aliases => if same(alias, name) { Some(()) } else { None }).is_some()
        || matches!(event.previous, Some(previous) if has_name(previous, name))
}

/// The event that has this stored name. `digest` is that of the name, where it is known.
///
/// The checks run this loop for every pair of events, and the compiler interprets calls slowly, even those of
/// `len`. So it passes over most events with patterns alone.
const fn find(shape: Shape, name: &str, digest: Option<u64>) -> Option<&'static EventType> {
    let mut parts = match shape {
        Shape::One(event) => return if has_name(event, name) { Some(event) } else { None },
        Shape::Many(parts) => parts,
    };
    while let [part, rest @ ..] = parts {
        parts = rest;
        if let Shape::One(EventType { digest: only_name, aliases: [], previous: None, .. }) = part
            && let Some(wanted) = digest
            && *only_name != wanted
        {
            continue;
        }
        if let Some(found) = find(*part, name, digest) {
            return Some(found);
        }
    }
    None
}

/// An event of `shape` that shares a stored name with some version of `event`.
const fn namesake(shape: Shape, event: &EventType) -> Option<(&'static EventType, &'static str)> {
    if let Some(other) = find(shape, event.name, Some(event.digest)) {
        return Some((other, event.name));
    }
    match (
        find_map!(alias in event.aliases => match find(shape, alias, None) { Some(other) => Some((other, *alias)), None => None }),
        event.previous,
    ) {
        (None, Some(previous)) => namesake(shape, previous),
        (found, _) => found,
    }
}

/// The member at `index` of a list shares no stored name with those before it.
pub const fn distinct(list: Shape, index: usize) -> Option<Message> {
    const fn against(earlier: Shape, member: Shape) -> Option<Message> {
        match member {
            Shape::Many(parts) => find_map!(part in parts => against(earlier, *part)),
            Shape::One(event) => match namesake(earlier, event) {
                Some((other, name)) => Message::of(&[
                    "`",
                    other.rust_name,
                    "` and `",
                    event.rust_name,
                    "` both stand for the stored event \"",
                    name,
                    "\"; keep one of them, or give one another `#[event(name = ...)]`",
                ]),
                None => None,
            },
        }
    }
    let Shape::Many(members) = list else { return None };
    against(Shape::Many(members.split_at(index).0), members[index])
}

/// The aggregate applies every event that its command can emit.
pub const fn applied(aggregate: &str, applies: Shape, emits: Shape) -> Option<Message> {
    match emits {
        Shape::Many(parts) => find_map!(part in parts => applied(aggregate, applies, *part)),
        Shape::One(event) if find(applies, event.name, Some(event.digest)).is_some() => None,
        Shape::One(event) => Message::of(&[
            "this command emits `",
            event.rust_name,
            "`, which `",
            aggregate,
            "` does not apply; add an `#[apply]` method for it",
        ]),
    }
}

/// Old versions carry the id too, or a load would pass over them. An optional id may be new.
pub const fn id_in_history(shape: Shape, kind: &str) -> Option<Message> {
    const fn check(event: &EventType, kind: &str) -> Option<Message> {
        let Some(previous) = event.previous else { return None };
        let required =
            find_map!(id in event.ids => if same(id.kind, kind) && !id.optional { Some(()) } else { None });
        if required.is_some()
            && find_map!(id in previous.ids => if same(id.kind, kind) { Some(()) } else { None }).is_none()
        {
            return Message::of(&[
                "`",
                previous.rust_name,
                "`, which `",
                event.rust_name,
                "` upgrades, has no id `",
                kind,
                "`, so a load would miss those events; mark its field with `#[id(",
                kind,
                ")]`",
            ]);
        }
        check(previous, kind)
    }
    match shape {
        Shape::One(event) => check(event, kind),
        Shape::Many(parts) => find_map!(part in parts => id_in_history(*part, kind)),
    }
}

/// An event upgrades an older version.
pub const fn in_order(event: &EventType) -> Option<Message> {
    match event.previous {
        Some(previous) if previous.version >= event.version => Message::of(&[
            "`",
            event.rust_name,
            "` upgrades `",
            previous.rust_name,
            "`, so it needs a higher `version` than that has",
        ]),
        _ => None,
    }
}
