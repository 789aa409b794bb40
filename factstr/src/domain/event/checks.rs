//! The checks that the macros leave to the compiler, because they need to see through type names.
//! Each gives the text of a compile error, or nothing.

use super::event_type::{EventType, IdField, Shape};
use crate::domain::view::ViewType;

/// Text put together at compile time.
pub struct Message {
    bytes: [u8; 1024],
    length: usize,
}

impl Message {
    const fn of(parts: &[&str]) -> Option<Self> {
        let mut message = Self { bytes: [0; 1024], length: 0 };
        message.extend(parts);
        Some(message)
    }

    /// A part that does not fit is left out.
    const fn extend(&mut self, mut parts: &[&str]) {
        while let [part, rest @ ..] = parts {
            if let Some((room, _)) = self.bytes.split_at_mut(self.length).1.split_at_mut_checked(part.len()) {
                room.copy_from_slice(part.as_bytes());
                self.length += part.len();
            }
            parts = rest;
        }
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
        Shape::One(_) if has_stand_in(applies) => None,
        Shape::One(event) => Message::of(&[
            "this command emits `",
            event.rust_name,
            "`, which `",
            aggregate,
            "` does not apply; add an `#[apply]` method for it",
        ]),
    }
}

/// Whether the list has the [stand-in](crate::domain::stand_ins) for a type that is no event. That mistake has its own
/// error, and whatever follows from it gets none.
const fn has_stand_in(shape: Shape) -> bool {
    match shape {
        Shape::One(_) => false,
        Shape::Many([]) => true,
        Shape::Many(parts) => {
            find_map!(part in parts => if has_stand_in(*part) { Some(()) } else { None }).is_some()
        }
    }
}

pub const fn is_event(is_event: bool, name: &str) -> Option<Message> {
    if is_event {
        return None;
    }
    Message::of(&[
        "`",
        name,
        "` is not an event; add `#[derive(Serialize, Deserialize, JsonSchema, Event)]` to it",
    ])
}

/// A field has `#[personal]` exactly if its type is `Personal`.
pub const fn marks_personal(is_marked: bool, is_personal: bool) -> Option<Message> {
    match (is_marked, is_personal) {
        (true, false) => Message::of(&[
            "a personal field can be erased, so its type must be `Personal<T>` or `Option<Personal<T>>`; that needs factstr's feature `personal`",
        ]),
        (false, true) => Message::of(&[
            "this field would be stored in clear; add `#[personal(subject)]` to it, with the `#[id]` field that says whose data it is",
        ]),
        _ => None,
    }
}

/// A handler returns events. `applies` has those of its aggregate, if it has one.
pub const fn returns_events(is_decision: bool, applies: Option<Shape>) -> Option<Message> {
    if is_decision || matches!(applies, Some(applies) if has_stand_in(applies)) {
        return None;
    }
    Message::of(&[
        "a command handler cannot return this; return an event, or an option, list or tuple of events, alone or in a `Result`. Every event needs \
         `#[derive(Serialize, Deserialize, JsonSchema, Event)]`",
    ])
}

/// The value in an `#[ids]` field has ids of the kind.
pub const fn has_nested_id(has_id: bool, name: &str, kind: &str) -> Option<Message> {
    if has_id {
        return None;
    }
    Message::of(&[
        "`",
        name,
        "` has no id `",
        kind,
        "`; give it `#[derive(factstr::Ids)]`, and mark that field with `#[id]`",
    ])
}

const fn has_kind(ids: &[IdField], kind: &str) -> bool {
    find_map!(id in ids => if same(id.kind, kind) { Some(()) } else { None }).is_some()
}

/// Whether every value with these ids has one of the kind.
const fn always_has_kind(ids: &[IdField], kind: &str) -> bool {
    const fn is_required(id: &IdField) -> bool {
        match id.nested {
            Some(nested) => !id.optional && always_has_kind(nested, id.kind),
            None => !id.optional,
        }
    }
    find_map!(id in ids => if same(id.kind, kind) && is_required(id) { Some(()) } else { None }).is_some()
}

/// The first event that has an id of the kind, or with `false` the first that has none.
const fn first_event(shape: Shape, kind: &str, has_it: bool) -> Option<&'static EventType> {
    match shape {
        Shape::One(event) if has_kind(event.ids, kind) == has_it => Some(event),
        Shape::One(_) => None,
        Shape::Many(parts) => find_map!(part in parts => first_event(*part, kind, has_it)),
    }
}

/// Some event of a state has the kind of id that the state names. Otherwise the name is probably the mistake.
pub const fn names_a_kind(all_events: Shape, kind: &str) -> Option<Message> {
    if first_event(all_events, kind, true).is_some() || has_stand_in(all_events) {
        return None;
    }
    Message::of(&[
        "none of this state's events has an id `",
        kind,
        "`; name one that they have, or mark their fields with `#[id]`",
    ])
}

/// One of a state's events has the state's kind of id, in every version. `has_one_type` says whether it has one type for it.
pub const fn carries_id(shape: Shape, kind: &str, has_one_type: bool, all_events: Shape) -> Option<Message> {
    if has_one_type {
        return id_in_history(shape, kind);
    }
    if has_stand_in(shape) || first_event(all_events, kind, true).is_none() {
        return None;
    }
    match first_event(shape, kind, false) {
        Some(event) => Message::of(&[
            "`",
            event.rust_name,
            "` has no id `",
            kind,
            "`; mark its field with `#[id]`, or with `#[id(",
            kind,
            ")]` if the field has another name",
        ]),
        None => Message::of(&[
            "the variants of this enum have different types for the id `",
            kind,
            "`; use one type",
        ]),
    }
}

/// Old versions carry the id too, or a load would pass over them. An optional id may be new.
const fn id_in_history(shape: Shape, kind: &str) -> Option<Message> {
    const fn check(event: &EventType, kind: &str) -> Option<Message> {
        let Some(previous) = event.previous else { return None };
        if always_has_kind(event.ids, kind) && !has_kind(previous.ids, kind) {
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

/// The number of the view's key with this name.
#[allow(clippy::result_large_err, reason = "it only runs at compile time")]
pub const fn find_key(view: &ViewType, name: &str) -> Result<usize, Message> {
    let mut message = Message { bytes: [0; 1024], length: 0 };
    message.extend(&["this view has no key `", name, "`; add it to the attribute with `view(by = ...)`"]);
    let mut number = 0;
    while number < view.keys.len() {
        let declared = view.keys[number].name;
        if same(declared, name) {
            return Ok(number);
        }
        message.extend(&[if number == 0 { ", or use `" } else { " or `" }, declared, "`"]);
        number += 1;
    }
    Err(message)
}
