//! `events.py`: pydantic 2 models that accept what the validator accepts.

mod annotation;
mod attributes;

use self::annotation::Annotations;
use super::model::{Declaration, Field, Model, Object, Type};
use super::{NOTICE, ids, joined, quoted};
use crate::Catalog;
use crate::schema::formats::TEXT_FORMATS;

const PRELUDE: &str = include_str!("prelude.py");

pub(super) fn render(catalog: &Catalog, model: &Model<'_>) -> String {
    // Payloads are classes even if they are not records, so that each has `model_validate`.
    let (classes, aliases): (Vec<_>, Vec<_>) = (model.declarations.iter().enumerate())
        .partition(|(position, each)| *position < model.events.len() || each.body.as_record().is_some());

    // A class's annotations are evaluated late. An alias is evaluated at once, and must quote later names.
    let mut annotations = Annotations::new(model);
    let mut blocks = vec![format!("# {NOTICE}\n{}", PRELUDE.trim_end())];
    blocks.extend(classes.iter().map(|(_, each)| class(&annotations, each)));
    annotations.undefined = aliases.iter().map(|(position, _)| *position).collect();
    for (position, Declaration { name, description, body }) in aliases.into_iter().rev() {
        let description =
            description.as_deref().map(|text| format!("\n{}", docstring(text, ""))).unwrap_or_default();
        blocks.push(format!("{name} = TypeAliasType(\"{name}\", {}){description}", annotations.spell(body)));
        annotations.undefined.remove(&position);
    }

    let formats = TEXT_FORMATS.iter().map(|format| (quoted(format.name), quoted(&format.pattern)));
    let payloads = model.payloads().flat_map(|(event, payload)| {
        event
            .stored_names()
            .map(|name| (format!("({}, {})", quoted(name), event.version()), payload.name.clone()))
    });
    let field_aliases = model.payloads().filter_map(|(event, payload)| {
        let pairs =
            event.field_aliases().map(|(field, former)| format!("{}: {}", quoted(former), quoted(field)));
        Some(joined(pairs, ", "))
            .filter(|pairs| !pairs.is_empty())
            .map(|pairs| (payload.name.clone(), format!("{{{pairs}}}")))
    });
    blocks.push(table("PAYLOADS: dict[tuple[str, int], type[BaseModel]]", payloads));
    // These names are in lower case, as no model's is.
    blocks.push(records("event_ids", ids::ABOUT_EVENTS, &ids::event_lines(catalog)));
    blocks.push(records("state_ids", ids::ABOUT_STATES, &ids::state_lines(catalog)));
    blocks.push(table("_FIELD_ALIASES: dict[type[BaseModel], dict[str, str]]", field_aliases));
    blocks.push(table("_FORMATS: dict[str, str]", formats));
    blocks.push(joined(classes.iter().map(|(_, each)| format!("{}.model_rebuild()", each.name)), "\n"));
    blocks.join("\n\n\n").trim_end().to_owned() + "\n"
}

fn table(target: &str, entries: impl Iterator<Item = (String, String)>) -> String {
    format!("{target} = {{\n{}}}", joined(entries.map(|(key, value)| format!("    {key}: {value},\n")), ""))
}

fn records(name: &str, about: &str, items: &[String]) -> String {
    let items = joined(items.iter().map(|item| format!("    {item},\n")), "");
    format!("# {about}\n{name}: list[dict[str, Any]] = [\n{items}]")
}

fn class(annotations: &Annotations<'_>, declaration: &Declaration) -> String {
    let (base, lines) = match &declaration.body {
        Type::Object(object) if !object.fields.is_empty() || object.patterns.is_empty() && !object.is_map => {
            ("_Record", record(annotations, object))
        }
        other => ("RootModel", vec![format!("root: {}", annotations.spell(other))]),
    };
    let description = declaration.description.as_deref().map(|text| docstring(text, "    ") + "\n");
    let lines: Vec<String> = description.into_iter().chain(lines).collect();
    let body = if lines.is_empty() { "pass".to_owned() } else { lines.join("\n    ") };
    format!("class {}({base}):\n    {}", declaration.name, body.trim_end())
}

fn record(annotations: &Annotations<'_>, object: &Object) -> Vec<String> {
    let names = attributes::names(object);
    let fields = || object.fields.iter().zip(&names);
    let mut lines: Vec<String> = fields().map(|(field, name)| attribute(annotations, field, name)).collect();
    // With aliases, our own check tells keys from attribute names, whatever pydantic makes of them.
    let forbids = object.rest.is_never()
        && object.patterns.is_empty()
        && fields().all(|(field, name)| field.name == *name);
    lines.extend(forbids.then(|| "model_config = ConfigDict(extra=\"forbid\")".to_owned()));
    if let Some(check) = annotations.entries(object, if forbids { &Type::Any } else { &object.rest }) {
        lines.push(format!("_check = model_validator(mode=\"before\")({check})"));
    }
    lines
}

fn attribute(annotations: &Annotations<'_>, field: &Field, name: &str) -> String {
    let mut annotation = annotations.spell(&field.value);
    let mut options = Vec::new();
    if !field.required {
        options.push("default=None".to_owned());
        if annotations.refuses_null(&field.value) {
            annotation = format!("Annotated[Optional[{annotation}], _not_null]");
        }
    }
    options.extend((name != field.name).then(|| format!("alias={}", quoted(&field.name))));
    options.extend(field.description.iter().map(|text| format!("description={}", quoted(text))));
    match &options[..] {
        [] => format!("{name}: {annotation}"),
        [_] if !field.required => format!("{name}: {annotation} = None"),
        _ => format!("{name}: {annotation} = Field({})", options.join(", ")),
    }
}

fn docstring(text: &str, indent: &str) -> String {
    let escaped = |line: &str| {
        let literal = quoted(line);
        literal[1..literal.len() - 1].to_owned()
    };
    let mut lines = text.trim().lines().map(escaped);
    let first = lines.next().unwrap_or_default();
    let rest: String =
        lines.map(|line| if line.is_empty() { "\n".into() } else { format!("\n{indent}{line}") }).collect();
    let close = if rest.is_empty() { String::new() } else { format!("\n{indent}") };
    format!("\"\"\"{first}{rest}{close}\"\"\"")
}
