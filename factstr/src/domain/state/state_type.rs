//! What the macros know about a state, and the query that follows from it.

use std::{
    any::{Any, TypeId},
    borrow::Cow,
    sync::{Arc, OnceLock},
};

use serde_json::Value;

use super::id_layout::IdLayout;
use crate::{
    Domain, EventQuery, EventRecord, Payload,
    domain::event::event_type::Shape,
    error::{Blame, ErrorKind, Result},
    log::{EventView, personal},
    store::{blame, user_code},
};

/// What the macros know about a state, as constant data.
pub struct StateType {
    pub name: &'static str,
    pub doc: &'static str,
    pub is_aggregate: bool,
    /// The kinds of the parts of the id that it is loaded by. Most ids have one, and a state without an id has none.
    pub id_kinds: &'static [&'static str],
    /// Reads an id back for the `#[apply]` methods. It is `None` if neither they nor a view or a timer need it.
    pub decode_id: Option<DecodeId>,
    pub id_layout: fn() -> &'static IdLayoutCell,
    pub events: Shape,
    /// It is the default with only its last event applied.
    pub is_last_event_only: bool,
    /// An event that has its id, and for which it has no method, fails a load.
    pub denies_unknown_events: bool,
    /// Folds in an event without its record. It is `None` if an `#[apply]` method takes the time or the metadata.
    pub fold_payload: Option<FoldPayload>,
    pub snapshots: Option<Snapshots>,
    pub type_id: fn() -> TypeId,
    pub empty: fn() -> Arc<dyn AnyState>,
    /// Adds its commands, its timers and its view.
    pub add_members: fn(&mut Domain),
}

/// A state whose type is only known at run time, so that one command can hold several kinds.
pub trait AnyState: Any + Send + Sync {
    fn duplicate(&self) -> Arc<dyn AnyState>;
    fn fold_record(&mut self, id: Option<&AnyId>, record: &EventRecord) -> Result<()>;
}

/// A value of a state's own type of id.
pub type AnyId = dyn Any + Send + Sync;
pub type IdLayoutCell = OnceLock<IdLayout>;
type DecodeId = fn(&Payload) -> Result<Arc<AnyId>>;
pub(crate) type FoldPayload = fn(&mut dyn AnyState, Option<&AnyId>, EventView<'_>) -> Result<()>;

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

/// Names one state: its type, and its id as JSON. An id of several parts is a list, and a state without an id has `null`.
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

/// The JSON of the id that has these parts. A whole number is written as an integer, however its event has spelt it, since a
/// load of that integer finds the event.
pub(crate) fn id_from_parts(parts: &[&str]) -> Payload {
    let respell = |part| if str::starts_with(part, '"') { None } else { personal::id_text(part) };
    let parts: Vec<Cow<'_, str>> = parts.iter().map(|&part| respell(part).unwrap_or(part.into())).collect();
    match parts.as_slice() {
        [] => Payload::from_json_unchecked("null"),
        [only] => Payload::from_json_unchecked(only),
        _ => Payload::from_json_unchecked(&format!("[{}]", parts.join(","))),
    }
}

impl StateType {
    pub(crate) fn id_layout(&self) -> &'static IdLayout {
        (self.id_layout)().get_or_init(|| IdLayout::of(self))
    }

    /// The JSON of each part of an id.
    pub(crate) fn id_parts(&self, id: &Payload) -> Result<Vec<Payload>> {
        let parts = match self.id_kinds.len() {
            0 => Vec::new(),
            1 => vec![id.clone()],
            _ => id.decode()?,
        };
        if parts.iter().any(|part| part.as_str().starts_with(['{', '[', 'n'])) {
            return Err(ErrorKind::Definition
                .error(format_args!("an id of {:?} must serialise to a string or a number", self.name)));
        }
        Ok(parts)
    }

    /// The query for the events of all its ids.
    pub(crate) fn query_for_all_ids(&self) -> EventQuery {
        if self.denies_unknown_events { EventQuery::all() } else { self.events.query() }
    }

    /// The ids that one of those events belongs to, each as the JSON texts of its parts. One may come twice.
    pub(crate) fn ids_in<'a>(&self, event: EventView<'a>) -> Result<Vec<Vec<&'a str>>> {
        if self.id_kinds.is_empty() { Ok(vec![Vec::new()]) } else { self.id_layout().ids_in(event) }
    }

    /// Fails for an event that has a state's id, if the state denies it.
    pub(crate) fn check_allowed(&self, event: EventView<'_>) -> Result<()> {
        if !self.denies_unknown_events || self.events.has_name(event.event_type) {
            return Ok(());
        }
        let error = ErrorKind::Decode.error(format_args!(
            "{} has the id of a state {:?}, which has `deny_unknown_events` and no `#[apply]` method for it",
            event.label(),
            self.name
        ));
        // Newer code may know the event, so a subscriber must not give up on it.
        let error = error.with_blame(Blame::UnknownVersion);
        blame::note(&error);
        Err(error)
    }

    /// Lets `apply` fold an event into a value, which is copied first if it is shared. After an error it must be dropped.
    pub(crate) fn apply(
        &self,
        value: &mut Arc<dyn AnyState>,
        event: EventView<'_>,
        apply: impl FnOnce(&mut dyn AnyState) -> Result<()>,
    ) -> Result<()> {
        let applied = user_code::call("its `#[apply]` method", || {
            if self.is_last_event_only {
                *value = (self.empty)();
            } else if Arc::get_mut(value).is_none() {
                *value = value.duplicate();
            }
            Arc::get_mut(value).map_or(Ok(()), apply)
        });
        applied.map_err(|panic| {
            panic.context(format_args!("{:?} cannot apply event {:?}", self.name, event.event_type))
        })?
    }

    pub(crate) fn query(&self, id: &Payload) -> Result<EventQuery> {
        if self.id_kinds.is_empty() {
            return Ok(self.events.query());
        }
        Ok(self.id_layout().query(&self.id_parts(id)?))
    }
}
