//! What `#[derive(Event)]` knows about an event, as constant data.

use std::any::TypeId;

use serde_json::Value;

use crate::{
    EventQuery, EventRecord, FieldPath, NewEvent, Payload,
    error::Result,
    log::{
        personal::PersonalNames,
        predicates::{Form, Step},
    },
};

/// One version of one event.
pub struct EventType {
    pub name: &'static str,
    /// A hash of the name, which is much cheaper to compare at compile time.
    pub digest: u64,
    /// Former stored names.
    pub aliases: &'static [&'static str],
    pub version: u32,
    pub ids: &'static [IdField],
    pub personal: &'static [PersonalNames],
    /// Pairs of a field and a former name of it.
    pub field_aliases: &'static [(&'static str, &'static str)],
    pub previous: Option<&'static EventType>,
    pub downgrade: Option<fn(&EventRecord) -> Result<NewEvent>>,
    /// Reads the record as this type, and gives the payload that the type would write for it.
    pub read: fn(&EventRecord) -> Result<Payload>,
    pub schema: fn() -> Value,
    pub type_id: fn() -> TypeId,
    pub rust_name: &'static str,
    pub doc: &'static str,
}

/// One `#[id]` field, or one kind of an `#[ids]` field.
pub struct IdField {
    pub kind: &'static str,
    /// Its name in the payload, then its aliases.
    pub names: &'static [&'static str],
    /// It is an option or a collection, so an event may have no such id.
    pub optional: bool,
    /// It is a collection.
    pub is_list: bool,
    /// For an `#[ids]` field, the ids of the value in it.
    pub nested: Option<&'static [IdField]>,
}

/// The way to an id in a payload.
pub(crate) type IdPath = Vec<Step<'static>>;

/// A struct that has `#[derive(Ids)]`.
pub trait NestedIds {
    const IDS: &'static [IdField];
}

impl IdField {
    /// Every path at which it can hold an id. The first is the one that its type writes.
    pub(crate) fn paths(&self) -> Vec<IdPath> {
        let form = if self.is_list { Form::List } else { Form::Single };
        let ends: Vec<IdPath> = match self.nested {
            Some(nested) => nested.iter().filter(|id| id.kind == self.kind).flat_map(Self::paths).collect(),
            None => vec![Vec::new()],
        };
        let with_ends = |&name| ends.iter().map(move |end| [&[Step { name, form }], end.as_slice()].concat());
        self.names.iter().flat_map(with_ends).collect()
    }
}

pub(crate) fn field_path(steps: &[Step<'_>]) -> FieldPath {
    steps[1..].iter().fold(FieldPath::field(steps[0].name), |path, step| path.then(step.name))
}

/// The events that a Rust type can stand for.
#[derive(Clone, Copy)]
pub enum Shape {
    One(&'static EventType),
    Many(&'static [Shape]),
}

impl EventType {
    /// This version and the older ones that it upgrades, newest first.
    pub(crate) fn chain(&self) -> impl Iterator<Item = &Self> + Clone {
        std::iter::successors(Some(self), |link| link.previous)
    }

    /// Every name under which some version was stored.
    pub(crate) fn names(&self) -> impl Iterator<Item = &'static str> {
        self.chain().flat_map(|link| link.aliases.iter().copied().chain([link.name]))
    }

    pub(crate) fn has_name(&self, name: &str) -> bool {
        self.name == name || self.names().any(|known| known == name)
    }

    /// The paths at which this version carries ids of a kind.
    pub(crate) fn id_paths(&self, kind: &str) -> Vec<IdPath> {
        self.ids.iter().filter(|id| id.kind == kind).flat_map(IdField::paths).collect()
    }
}

impl Shape {
    pub(crate) fn types(self) -> Vec<&'static EventType> {
        match self {
            Self::One(event) => vec![event],
            Self::Many(parts) => parts.iter().flat_map(|part| part.types()).collect(),
        }
    }

    pub(crate) fn find(self, name: &str) -> Option<&'static EventType> {
        match self {
            Self::One(event) => event.has_name(name).then_some(event),
            Self::Many(parts) => parts.iter().find_map(|part| part.find(name)),
        }
    }

    pub(crate) fn overlaps(self, other: Self) -> bool {
        match self {
            Self::One(event) => other.find(event.name).is_some(),
            Self::Many(parts) => parts.iter().any(|part| part.overlaps(other)),
        }
    }

    /// Whether the record is one of these events, under any name and of any version.
    pub fn includes(self, record: &EventRecord) -> bool {
        self.has_name(&record.event_type)
    }

    pub fn has_name(self, stored_name: &str) -> bool {
        self.find(stored_name).is_some()
    }

    /// Matches these events. It does not depend on the order in which they were listed.
    pub(crate) fn query(self) -> EventQuery {
        let names: std::collections::BTreeSet<_> =
            self.types().into_iter().flat_map(EventType::names).collect();
        EventQuery::for_event_types(names)
    }
}
