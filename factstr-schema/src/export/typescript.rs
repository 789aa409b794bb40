//! `events.ts`: a type for each payload, the union `DomainEvent`, and the lists of ids.

use serde_json::Value;

use super::model::{Declaration, List, Model, Object, Type};
use super::{NOTICE, distinct, ids, joined, quoted};
use crate::Catalog;
use crate::schema::number::Exact;
use crate::shape::Range;

/// `Number.MAX_SAFE_INTEGER`.
const MAX_SAFE: i128 = (1 << 53) - 1;

pub(super) fn render(catalog: &Catalog, model: &Model<'_>) -> String {
    let mut members = String::new();
    for (event, payload) in model.payloads() {
        let version = event.version();
        let payload = &payload.name;
        let optional = if version == 1 { "?" } else { "" };
        for name in event.stored_names().map(quoted) {
            members += &format!(
                "\n  | {{ event_type: {name}; schema_version{optional}: {version}; payload: {payload} }}"
            );
        }
    }
    if members.is_empty() {
        members += " never";
    }
    let declarations = joined(model.declarations.iter().map(|each| declaration(model, each)), "");
    let about = "/** An event of the catalog. Narrow it by `event_type` and `schema_version`. */";
    let event_ids = constant("eventIds", ids::ABOUT_EVENTS, &ids::event_lines(catalog));
    let state_ids = constant("stateIds", ids::ABOUT_STATES, &ids::state_lines(catalog));
    format!(
        "// {NOTICE}\n\n{about}\nexport type DomainEvent ={members};\n{declarations}{event_ids}{state_ids}"
    )
}

fn constant(name: &str, about: &str, items: &[String]) -> String {
    let items = joined(items.iter().map(|item| format!("  {item},\n")), "");
    format!("\n/** {about} */\nexport const {name} = [\n{items}] as const;\n")
}

fn declaration(model: &Model<'_>, declaration: &Declaration) -> String {
    let Declaration { name, description, body } = declaration;
    format!("\n{}export type {name} = {};\n", comment(description.as_deref(), ""), spell(model, body))
}

fn comment(text: Option<&str>, indent: &str) -> String {
    // The compiler obeys `@ts-expect-error` and its like even in a documentation comment.
    let text = text.unwrap_or_default().replace("*/", "*\\/").replace("@ts-", "\\@ts-");
    match text.trim().lines().collect::<Vec<_>>()[..] {
        [] => String::new(),
        [line] => format!("{indent}/** {line} */\n"),
        ref lines => {
            let lines = lines.iter().map(|line| format!("{indent} * {line}").trim_end().to_owned());
            format!("{indent}/**\n{}\n{indent} */\n", joined(lines, "\n"))
        }
    }
}

fn spell(model: &Model<'_>, value: &Type) -> String {
    union(members(model, value))
}

fn union(members: Vec<String>) -> String {
    if members.is_empty() { "never".to_owned() } else { distinct(members).join(" | ") }
}

fn members(model: &Model<'_>, value: &Type) -> Vec<String> {
    vec![match value {
        Type::Union(all) => return all.iter().flat_map(|member| members(model, member)).collect(),
        Type::Checked(plain, _) => return members(model, plain),
        Type::Listed(values) => return values.iter().map(literal).collect(),
        Type::Number(number) if number.integer && !is_safe(number.range) => {
            return vec!["number".to_owned(), "bigint".to_owned()];
        }
        Type::Number(_) => "number".to_owned(),
        Type::Any => "unknown".to_owned(),
        Type::Null => "null".to_owned(),
        Type::Boolean => "boolean".to_owned(),
        Type::Text(_) => "string".to_owned(),
        Type::List(items) => list(model, items),
        Type::Object(properties) => object(model, properties),
        Type::Named(position) => model.declarations[*position].name.clone(),
    }]
}

fn is_safe(range: Range) -> bool {
    Range::between(Exact::Int(-MAX_SAFE), Exact::Int(MAX_SAFE)).covers(range)
}

fn literal(value: &Value) -> String {
    match value {
        Value::Number(number) if !is_safe(Range::between(Exact::of(number), Exact::of(number))) => {
            "number | bigint".to_owned()
        }
        Value::String(text) => quoted(text),
        Value::Array(items) => format!("[{}]", joined(items.iter().map(literal), ", ")),
        Value::Object(entries) => {
            format!(
                "{{ {} }}",
                joined(entries.iter().map(|(k, v)| format!("{}: {}", key(k), literal(v))), "; ")
            )
        }
        _ => value.to_string(),
    }
}

fn list(model: &Model<'_>, list: &List) -> String {
    let operand = |item| {
        let spelled = spell(model, item);
        if spelled.contains(" | ") { format!("({spelled})") } else { spelled }
    };
    let rest = format!("{}[]", operand(&list.rest));
    if list.prefix.is_empty() {
        return rest;
    }
    let reachable = list.prefix.iter().enumerate().filter(|(index, _)| list.length.reaches(*index));
    let items = reachable.map(|(index, item)| {
        if (index as u64) < list.length.min { spell(model, item) } else { operand(item) + "?" }
    });
    let rest = list.length.reaches(list.prefix.len()).then(|| format!("...{rest}"));
    format!("[{}]", joined(items.chain(rest), ", "))
}

fn object(model: &Model<'_>, object: &Object) -> String {
    let mut entries: Vec<String> = object.entries().flat_map(|entry| members(model, entry)).collect();
    if object.fields.is_empty() {
        return format!("{{ [key: string]: {} }}", union(entries));
    }
    let mut lines = String::new();
    for field in &object.fields {
        let optional = if field.required { "" } else { "?" };
        lines += &comment(field.description.as_deref(), "  ");
        lines += &format!("  {}{optional}: {};\n", key(&field.name), spell(model, &field.value));
    }
    if !entries.is_empty() {
        // An index signature has to admit the fields too.
        entries.extend(object.fields.iter().flat_map(|field| members(model, &field.value)));
        entries.extend(object.fields.iter().any(|field| !field.required).then(|| "undefined".to_owned()));
        lines += &format!("  [key: string]: {};\n", union(entries));
    }
    format!("{{\n{lines}}}")
}

fn key(name: &str) -> String {
    let is_identifier = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if is_identifier { name.to_owned() } else { quoted(name) }
}
