//! A Mermaid flowchart from commands to events to their readers.

use std::collections::{BTreeSet, HashMap};

use super::is_inside_word;
use crate::{Catalog, ComponentKind, EventSchema};

pub(super) fn render(catalog: &Catalog) -> String {
    let named = catalog.components().iter().flat_map(|each| each.emits().chain(each.reads()));
    let all = catalog.events().iter().map(EventSchema::name).chain(named);
    let current_names = current_names(catalog);
    let current = |name| current_names.get(name).copied().unwrap_or(name);
    let events: Vec<&str> = all.map(current).collect::<BTreeSet<_>>().into_iter().collect();
    let node = |name| format!("e{}", events.partition_point(|event| *event < current(name)));

    let numbered = catalog.components().iter().zip(0..);
    let aggregates: HashMap<&str, usize> = numbered
        .filter(|(each, _)| each.kind() == ComponentKind::Aggregate)
        .map(|(each, number)| (each.name(), number))
        .collect();

    let mut lines: Vec<String> =
        events.iter().map(|name| format!("{}([\"{}\"])", node(*name), label(name))).collect();
    for (number, component) in catalog.components().iter().enumerate() {
        let name = label(component.name());
        lines.push(match component.kind() {
            ComponentKind::Command => format!("c{number}[/\"{name}\"/]"),
            ComponentKind::Timer => format!("c{number}{{{{\"{name} (timer)\"}}}}"),
            ComponentKind::View => format!("c{number}[(\"{name} (view)\")]"),
            kind => format!("c{number}[\"{name} ({kind})\"]"),
        });
        if component.kind() == ComponentKind::Timer {
            let states = component.decides_on().filter_map(|name| aggregates.get(name));
            lines.extend(states.map(|state| format!("c{state} -.-> c{number}")));
        }
        lines.extend(component.emits().map(|event| format!("c{number} --> {}", node(event))));
        lines.extend(component.reads().map(|event| format!("{} --> c{number}", node(event))));
    }
    lines.dedup();
    let lines: String = lines.iter().map(|line| format!("    {line}\n")).collect();
    format!("```mermaid\nflowchart LR\n{lines}```")
}

/// For each stored name, the name itself, unless it is only known as an alias.
fn current_names(catalog: &Catalog) -> HashMap<&str, &str> {
    let mut names: HashMap<_, _> =
        catalog.events().iter().map(|event| (event.name(), event.name())).collect();
    for event in catalog.events() {
        for alias in event.aliases() {
            names.entry(alias).or_insert(event.name());
        }
    }
    names
}

/// Mermaid reads quotes, HTML and Markdown in a label, but not when they are written as character codes.
fn label(text: &str) -> String {
    let characters: Vec<char> = if text.is_empty() { vec![' '] } else { text.chars().collect() };
    let escaped = characters.iter().enumerate().map(|(index, &c)| {
        let is_plain = c.is_alphanumeric() || ("_.-".contains(c) && is_inside_word(&characters, index));
        if is_plain { c.to_string() } else { format!("#{};", u32::from(c)) }
    });
    escaped.collect()
}
