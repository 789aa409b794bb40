//! Where events carry their ids, and which kinds of id name each state, as every export lists them.

use serde_json::{Value, json};

use super::{joined, quoted};
use crate::{Catalog, Component, ComponentKind, EventSchema};

pub(super) const ABOUT_EVENTS: &str =
    "Where each event carries its ids. A path goes on in each item of a list.";
pub(super) const ABOUT_STATES: &str = "The kinds of id that name each state. Its events carry all of them.";

/// The value of `x-ids` for an event, unless it has no ids.
pub(super) fn of_event(event: &EventSchema) -> Option<Value> {
    let ids: Vec<Value> = event.id_paths().map(|(kind, path)| json!({"kind": kind, "path": path})).collect();
    (!ids.is_empty()).then(|| ids.into())
}

/// One line for each id of each event version under each stored name. TypeScript and Python both read it as a record.
pub(super) fn event_lines(catalog: &Catalog) -> Vec<String> {
    let mut lines = Vec::new();
    for event in catalog.events() {
        let version = event.version();
        for name in event.stored_names().map(quoted) {
            for (kind, path) in event.id_paths() {
                let kind = quoted(kind);
                let path = list(path.iter().map(String::as_str));
                lines.push(format!(
                    r#"{{"event_type": {name}, "schema_version": {version}, "kind": {kind}, "path": {path}}}"#
                ));
            }
        }
    }
    lines
}

/// One such line for each aggregate and projection that has an id.
pub(super) fn state_lines(catalog: &Catalog) -> Vec<String> {
    let has_an_id = |component: &&Component| {
        matches!(component.kind(), ComponentKind::Aggregate | ComponentKind::Projection)
            && component.ids().next().is_some()
    };
    let line = |state: &Component| {
        format!(r#"{{"state": {}, "kinds": {}}}"#, quoted(state.name()), list(state.ids()))
    };
    catalog.components().iter().filter(has_an_id).map(line).collect()
}

fn list<'a>(texts: impl Iterator<Item = &'a str>) -> String {
    format!("[{}]", joined(texts.map(quoted), ", "))
}
