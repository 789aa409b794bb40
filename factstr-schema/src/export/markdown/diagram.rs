//! A Mermaid flowchart from commands to events to their readers.

use std::collections::BTreeSet;

use super::is_inside_word;
use crate::{Catalog, ComponentKind, EventSchema};

pub(super) fn render(catalog: &Catalog) -> String {
    let named = catalog.components().iter().flat_map(|each| each.emits().chain(each.reads()));
    let all = catalog.events().iter().map(EventSchema::name).chain(named);
    let events: BTreeSet<&str> = all.map(|name| current_name(catalog, name)).collect();
    let node = |name| format!("e{}", events.range(..current_name(catalog, name)).count());

    let mut lines: Vec<String> =
        events.iter().map(|name| format!("{}([\"{}\"])", node(*name), label(name))).collect();
    for (number, component) in catalog.components().iter().enumerate() {
        let name = label(component.name());
        lines.push(match component.kind() {
            ComponentKind::Command => format!("c{number}[/\"{name}\"/]"),
            kind => format!("c{number}[\"{name} ({kind})\"]"),
        });
        lines.extend(component.emits().map(|event| format!("c{number} --> {}", node(event))));
        lines.extend(component.reads().map(|event| format!("{} --> c{number}", node(event))));
    }
    lines.dedup();
    let lines: String = lines.iter().map(|line| format!("    {line}\n")).collect();
    format!("```mermaid\nflowchart LR\n{lines}```")
}

/// The name itself, unless it is only known as an alias.
fn current_name<'a>(catalog: &'a Catalog, name: &'a str) -> &'a str {
    let readers = catalog.events().iter().filter(|event| event.stored_names().any(|stored| stored == name));
    readers.map(EventSchema::name).min_by_key(|current| *current != name).unwrap_or(name)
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
