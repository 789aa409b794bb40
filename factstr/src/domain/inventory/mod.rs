//! A domain's parts in one list, from which its catalog is made.

mod versions;

use std::{collections::BTreeMap, fmt};

use factstr_schema::{Catalog, Component, ComponentKind, EventSchema};
use serde_json::Value;

use super::{
    event::{
        event_type::{EventType, Shape},
        registry::Registry,
    },
    personal,
    state::state_type::StateType,
    view::ViewType,
};
use crate::{
    Command, Event, State,
    error::{Error, ErrorKind, Result},
};

/// Lists a domain's aggregates, projections, commands, reactors and read models as a [`Domain`].
///
/// A state brings its commands, its timers and its view, and everything brings the events that it reads or emits. Name a free
/// command by its type, and name an event only if nothing else uses it.
///
/// ```
/// # include!("../../../doc_fixture.rs");
/// # fn main() -> Result<(), factstr::Error> {
/// let catalog = factstr::domain![Account].catalog()?;
/// assert_eq!(catalog.events().len(), 2);
/// # Ok(()) }
/// ```
#[macro_export]
macro_rules! domain {
    ($($part:ty),* $(,)?) => {{
        let mut domain = $crate::Domain::default();
        $(<$part as $crate::__private::Part<_>>::add_to(&mut domain);)*
        domain
    }};
}

/// The types of one application. Make it with [`domain!`](crate::domain!).
#[derive(Default)]
pub struct Domain {
    pub(crate) events: Vec<&'static EventType>,
    /// Each state or subscriber by name, with each event that it reads.
    pub(crate) readers: Vec<(String, &'static EventType)>,
    components: Vec<Component>,
}

/// `Role` only keeps the implementations apart.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not part of a domain",
    label = "list aggregates, projections, commands, reactors, read models and events"
)]
pub trait Part<Role> {
    fn add_to(domain: &mut Domain);
}

#[diagnostic::do_not_recommend]
impl<E: Event> Part<[(); 0]> for E {
    fn add_to(domain: &mut Domain) {
        domain.events.extend(E::SHAPE.types());
    }
}

#[diagnostic::do_not_recommend]
impl<S: State> Part<[(); 1]> for S {
    fn add_to(domain: &mut Domain) {
        domain.add_state(S::TYPE);
        (S::TYPE.add_members)(domain);
    }
}

#[diagnostic::do_not_recommend]
impl<C: Command> Part<[(); 2]> for C {
    fn add_to(domain: &mut Domain) {
        C::describe(domain);
    }
}

impl Domain {
    /// Every version of every event, with its schema, ids and doc comment, and who emits and reads what.
    /// It is the same on every run.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Definition`] if two types claim one stored name and version, or if a state or a subscriber cannot
    /// read a version of its events that the domain has.
    pub fn catalog(&self) -> Result<Catalog> {
        if let Some(mistake) = self.mistakes().into_iter().next() {
            return Err(ErrorKind::Definition.error(mistake));
        }
        for warning in self.warnings() {
            tracing::warn!("{warning}");
        }
        let versions: BTreeMap<_, _> = self
            .events
            .iter()
            .flat_map(|event| event.chain())
            .map(|link| ((link.name, link.version), link))
            .collect();
        Catalog::new(versions.into_values().map(describe), self.components.clone())
            .map_err(|error| Error::caused(ErrorKind::Definition, "cannot make the catalog", error))
    }

    /// A sentence for each way in which the types contradict each other.
    pub(crate) fn mistakes(&self) -> Vec<String> {
        let registry = Registry::default();
        let clash = self.events.iter().find_map(|event| registry.register(Shape::One(event)).err());
        let unmarked = self.events.iter().find_map(|event| personal::check_all_marked(event).err());
        clash.iter().chain(&unmarked).map(Error::to_string).chain(self.unread_versions()).collect()
    }

    fn add_state(&mut self, state: &StateType) {
        let kind = if state.is_aggregate { ComponentKind::Aggregate } else { ComponentKind::Projection };
        let described = component(kind, state.name, state.doc)
            .with_last_event_only(state.is_last_event_only)
            .with_deny_unknown_events(state.denies_unknown_events);
        self.add_reader(state.id_kinds.iter().copied().fold(described, Component::with_id), state.events);
    }

    pub(crate) fn add_reader(&mut self, reader: Component, events: Shape) {
        let events = events.types();
        self.readers.extend(events.iter().map(|&event| (reader.name().to_owned(), event)));
        self.components.push(events.iter().fold(reader, |reader, event| reader.with_reads(event.name)));
        self.events.extend(events);
    }
}

pub(crate) fn component(kind: ComponentKind, name: &str, doc: &str) -> Component {
    Some(doc)
        .into_iter()
        .filter(|doc| !doc.is_empty())
        .fold(Component::new(kind, name), Component::with_description)
}

pub fn add_view(domain: &mut Domain, view: &ViewType) {
    let state = view.states.state_type;
    let described = state
        .id_kinds
        .iter()
        .copied()
        .fold(Component::new(ComponentKind::View, state.name), Component::with_id);
    domain
        .add_reader(view.keys.iter().map(|key| key.name).fold(described, Component::with_key), state.events);
}

/// Adds a command, or a timer, which is a command that the store runs.
pub fn add_command(
    domain: &mut Domain,
    kind: ComponentKind,
    name: &str,
    doc: &str,
    schema: Option<Value>,
    states: &[Option<&StateType>],
    emits: Shape,
) {
    let mut command = schema.into_iter().fold(component(kind, name, doc), Component::with_schema);
    for state in states.iter().flatten() {
        command = command.with_decides_on(state.name);
        domain.add_state(state);
    }
    let events = emits.types();
    domain.components.push(events.iter().fold(command, |command, event| command.with_emits(event.name)));
    domain.events.extend(events);
}

fn describe(event: &EventType) -> EventSchema {
    let mut entry = EventSchema::new(event.name, event.version, personal::plain_schema(event))
        .with_type_name(event.rust_name.replace("::", ""));
    if !event.doc.is_empty() {
        entry = entry.with_description(event.doc);
    }
    if let Some(previous) = event.previous {
        entry = entry.with_upgrades_from(previous.name, previous.version);
    }
    for id in event.ids {
        for path in id.paths() {
            entry = entry.with_id_at(id.kind, path.iter().map(|step| step.name));
        }
    }
    entry = personal::declare(entry, event);
    entry = event.aliases.iter().fold(entry, |entry, alias| entry.with_alias(*alias));
    event.field_aliases.iter().fold(entry, |entry, (field, alias)| entry.with_field_alias(*field, *alias))
}

impl fmt::Debug for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Domain").field("components", &self.components).finish_non_exhaustive()
    }
}
