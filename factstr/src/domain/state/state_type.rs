//! What the macros know about a state, and the query that follows from it.

use std::{
    any::{Any, TypeId},
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde_json::Value;

use crate::{
    Domain, EventFilter, EventQuery, EventRecord, Payload,
    domain::event::event_type::Shape,
    error::{ErrorKind, Result},
    log::EventView,
};

/// What the macros know about a state, as constant data.
pub struct StateType {
    pub name: &'static str,
    pub doc: &'static str,
    pub is_aggregate: bool,
    /// The kind of id that it is loaded by.
    pub id: Option<&'static str>,
    pub events: Shape,
    /// Folds in an event without its record. It is `None` if an `#[apply]` method takes the time or the metadata.
    pub fold_payload: Option<FoldPayload>,
    pub snapshots: Option<Snapshots>,
    pub type_id: fn() -> TypeId,
    pub empty: fn() -> Arc<dyn AnyState>,
    pub add_commands: fn(&mut Domain),
}

/// A state whose type is only known at run time, so that one command can hold several kinds.
pub trait AnyState: Any + Send + Sync {
    fn duplicate(&self) -> Arc<dyn AnyState>;
    fn fold_record(&mut self, record: &EventRecord) -> Result<()>;
}

type FoldPayload = fn(&mut dyn AnyState, EventView<'_>) -> Result<()>;

/// What `snapshot(...)` in the attribute asks for.
pub struct Snapshots {
    pub every: u64,
    pub interval_seconds: u64,
    pub version: u64,
    /// A digest of the impl block's tokens, less its commands and doc comments.
    pub code: u64,
    /// The same tokens can mean something else in another module.
    pub module: &'static str,
    pub schema: fn() -> Value,
    pub encode: fn(&dyn AnyState) -> Result<Payload>,
    pub decode: fn(&Payload) -> Result<Arc<dyn AnyState>>,
}

/// Names one state: its type, and its id as JSON. A state without an id has `null`.
#[derive(Clone)]
pub(crate) struct StateId {
    pub(crate) state_type: &'static StateType,
    pub(crate) id: Payload,
}

/// A [`StateId`] in a form that can be hashed and sorted.
pub(crate) type StateKey = (TypeId, String);

impl StateId {
    pub(crate) fn key(&self) -> StateKey {
        ((self.state_type.type_id)(), self.id.as_str().to_owned())
    }
}

impl StateType {
    /// The payload fields that carry the id in any of its events.
    pub(crate) fn id_fields(&self) -> BTreeSet<&'static str> {
        self.names_by_id_fields().into_keys().flatten().collect()
    }

    /// Each set of payload fields that carries the id, with the stored names that use it.
    fn names_by_id_fields(&self) -> BTreeMap<BTreeSet<&'static str>, BTreeSet<&'static str>> {
        let mut groups = BTreeMap::<_, BTreeSet<_>>::new();
        for (event, kind) in self.events.types().into_iter().zip(self.id.into_iter().cycle()) {
            groups
                .entry(event.chain().flat_map(|link| link.id_fields(kind)).collect())
                .or_default()
                .extend(event.names());
        }
        groups
    }

    pub(crate) fn query(&self, id: &Payload) -> Result<EventQuery> {
        if self.id.is_none() {
            return Ok(self.events.query());
        }
        if id.as_str().starts_with(['{', '[', 'n']) {
            return Err(ErrorKind::Definition
                .error(format_args!("an id of {:?} must serialise to a string or a number", self.name)));
        }
        let filter = |(fields, names)| {
            EventFilter::for_event_types(names).with_payload_predicates(predicates(fields, id))
        };
        Ok(EventQuery::all().with_filters(self.names_by_id_fields().into_iter().map(filter)))
    }
}

/// A field may hold the id itself or a list with it. Both forms have the same index key.
pub(crate) fn predicates<'a>(fields: impl IntoIterator<Item = &'a str>, id: &Payload) -> Vec<Payload> {
    let quoted = fields.into_iter().map(|field| Value::from(field).to_string());
    quoted
        .flat_map(|field| [format!("{{{field}:{id}}}"), format!("{{{field}:[{id}]}}")])
        .map(|text| Payload::from_json_unchecked(&text))
        .collect()
}
