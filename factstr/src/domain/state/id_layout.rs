//! Where a state's events carry its id, and the query that follows from that.

use std::collections::{BTreeMap, BTreeSet};

use super::state_type::StateType;
use crate::{
    EventFilter, EventQuery, Payload,
    domain::event::event_type::{EventType, IdPath, field_path},
    error::Result,
    log::{
        EventView, Index, ParsedEvent,
        predicates::{self, Form, Step},
    },
};

/// One way for a payload to carry the id: a path for each of its parts.
type Place = Vec<IdPath>;

/// It is worked out once for each type of state.
pub struct IdLayout {
    /// Each set of places, with the stored names of the events that use it in some version.
    names_by_places: BTreeMap<BTreeSet<Place>, BTreeSet<&'static str>>,
    /// Where events of any other type are looked for. It is empty unless the state denies unknown events.
    places_in_any_event: BTreeSet<Place>,
    versions: Vec<EventVersion>,
    indexes: BTreeSet<Index>,
}

/// One version of one of the state's events.
struct EventVersion {
    newest: &'static EventType,
    version: u32,
    own_places: BTreeSet<Place>,
    /// The query also looks at other places. A field that holds the id in another version or type of event may mean
    /// something else in this one.
    is_ambiguous: bool,
}

impl IdLayout {
    pub(super) fn of(state: &StateType) -> Self {
        let kinds = state.id_kinds;
        let events = if kinds.is_empty() { Vec::new() } else { state.events.types() };
        let own_places = |link: &EventType| places(kinds.iter().map(|kind| link.id_paths(kind)).collect());
        let mut all_places: BTreeSet<Place> =
            events.iter().flat_map(|event| event.chain()).flat_map(own_places).collect();
        let mut places_in_any_event = BTreeSet::new();
        if state.denies_unknown_events {
            all_places.extend(places(
                kinds.iter().map(|&name| vec![vec![Step { name, form: Form::Single }]]).collect(),
            ));
            places_in_any_event.clone_from(&all_places);
        }

        let mut names_by_places = BTreeMap::<_, BTreeSet<_>>::new();
        let mut versions = Vec::new();
        for newest in events {
            let searched: BTreeSet<Place> = newest.chain().flat_map(own_places).collect();
            for link in newest.chain() {
                let own_places = own_places(link);
                let is_ambiguous =
                    !searched.is_subset(&own_places) || !places_in_any_event.is_subset(&own_places);
                versions.push(EventVersion { newest, version: link.version, own_places, is_ambiguous });
            }
            names_by_places.entry(searched).or_default().extend(newest.names());
        }
        let index_on =
            |place: &Place| Index::on_separate_paths(place.iter().map(|path| field_path(path)).collect());
        let indexes = all_places.iter().map(index_on).collect();
        Self { names_by_places, places_in_any_event, versions, indexes }
    }

    /// The indexes that the query needs.
    pub(crate) fn indexes(&self) -> &BTreeSet<Index> {
        &self.indexes
    }

    pub(super) fn query(&self, id_parts: &[Payload]) -> EventQuery {
        let known = self.names_by_places.iter().map(|(places, names)| {
            EventFilter::for_event_types(names.iter().copied())
                .with_payload_predicates(predicates(places, id_parts))
        });
        let unknown = (!self.places_in_any_event.is_empty()).then(|| {
            EventFilter::all().with_payload_predicates(predicates(&self.places_in_any_event, id_parts))
        });
        EventQuery::all().with_filters(known.chain(unknown))
    }

    /// If the query may have found the event by a field that is not its id, this gives the filter that tells for an id.
    pub(super) fn further_check(&self, event: EventView<'_>) -> Option<impl Fn(&[Payload]) -> EventFilter> {
        let places = &self.version_of(event).filter(|version| version.is_ambiguous)?.own_places;
        Some(|id_parts: &[Payload]| EventFilter::all().with_payload_predicates(predicates(places, id_parts)))
    }

    fn version_of(&self, event: EventView<'_>) -> Option<&EventVersion> {
        self.versions
            .iter()
            .find(|known| known.version == event.schema_version && known.newest.has_name(event.event_type))
    }

    /// The ids whose loads would take the event for their own, each as the JSON texts of its parts. One may come twice.
    pub(super) fn ids_in<'a>(&self, event: EventView<'a>) -> Result<Vec<Vec<&'a str>>> {
        let places: Vec<&Place> = match self.version_of(event) {
            Some(known) => known.own_places.iter().collect(),
            // The loads that find such an event fail on it.
            None => {
                let with_name =
                    self.names_by_places.iter().filter(|(_, names)| names.contains(event.event_type));
                with_name.flat_map(|(places, _)| places).chain(&self.places_in_any_event).collect()
            }
        };
        let parsed = ParsedEvent::from_view(event);
        let mut ids = Vec::new();
        for place in places {
            ids.append(&mut parsed.combinations_at(place)?);
        }
        Ok(ids)
    }
}

/// Every way to take one path for each part of the id.
fn places(paths_by_part: Vec<Vec<IdPath>>) -> BTreeSet<Place> {
    let mut places = vec![Place::new()];
    for paths in paths_by_part {
        let with_each_path = |start: &Place| -> Vec<Place> {
            paths.iter().map(|path| start.iter().chain([path]).cloned().collect()).collect()
        };
        places = places.iter().flat_map(with_each_path).collect();
    }
    // A top-level id is found by itself or in a list, whichever its type has.
    for place in &mut places {
        if let [path] = place.as_mut_slice()
            && let [step] = path.as_mut_slice()
        {
            step.form = Form::Either;
        }
    }
    places.into_iter().collect()
}

fn predicates(places: &BTreeSet<Place>, id_parts: &[Payload]) -> Vec<Payload> {
    let at_place =
        |place: &Place| predicates::for_values(place.iter().map(Vec::as_slice).zip(id_parts).collect());
    places.iter().flat_map(at_place).collect()
}
