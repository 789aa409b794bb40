//! `events.md`: a reference to the events, their types and the components.

mod diagram;

use std::collections::{BTreeSet, HashMap};

use super::model::{Declaration, Model, Type};
use super::{NOTICE, distinct, joined};
use crate::schema::formats::IntegerFormat;
use crate::shape::{Length, Range};
use crate::{Catalog, Component, ComponentKind, EventSchema};

pub(super) fn render(catalog: &Catalog, model: &Model<'_>) -> String {
    let mut blocks =
        vec![format!("<!-- {NOTICE} -->"), "# Event catalog".to_owned(), diagram::render(catalog)];
    let mut section = |title: &str, entries: Vec<String>| {
        blocks.extend((!entries.is_empty()).then(|| format!("## {title}")));
        blocks.extend(entries.into_iter().filter(|block| !block.is_empty()));
    };
    let emitters = Users::new(catalog, Component::emits);
    let readers = Users::new(catalog, Component::reads);
    section(
        "Events",
        model
            .payloads()
            .flat_map(|(each, payload)| event(&emitters, &readers, model, each, payload))
            .collect(),
    );
    let types = model.declarations.iter().skip(model.events.len());
    section(
        "Types",
        types
            .flat_map(|each| [format!("### {}", text(&each.name)), about(each), body(model, &each.body)])
            .collect(),
    );
    section("Components", catalog.components().iter().flat_map(component).collect());
    blocks.join("\n\n") + "\n"
}

/// Which components emit each event, or read it.
struct Users<'a> {
    components: &'a [Component],
    places_by_event: HashMap<&'a str, Vec<usize>>,
}

impl<'a> Users<'a> {
    fn new<I: Iterator<Item = &'a str>>(catalog: &'a Catalog, events: fn(&'a Component) -> I) -> Self {
        let mut places_by_event = HashMap::<_, Vec<_>>::new();
        for (place, component) in catalog.components().iter().enumerate() {
            events(component).for_each(|event| places_by_event.entry(event).or_default().push(place));
        }
        Self { components: catalog.components(), places_by_event }
    }

    fn of(&self, event: &EventSchema) -> Vec<String> {
        let places: BTreeSet<_> =
            event.stored_names().filter_map(|name| self.places_by_event.get(name)).flatten().collect();
        // A view has the name of its state, which is listed already.
        let components = places.into_iter().map(|&place| &self.components[place]);
        components
            .filter(|each| each.kind() != ComponentKind::View)
            .map(|each| each.name().to_owned())
            .collect()
    }
}

fn event(
    emitters: &Users<'_>,
    readers: &Users<'_>,
    model: &Model<'_>,
    event: &EventSchema,
    payload: &Declaration,
) -> [String; 4] {
    let facts = facts([
        ("Payload type", vec![payload.name.clone()]),
        ("Ids", event.id_paths().map(|(kind, path)| format!("{kind} in {}", path.join("."))).collect()),
        ("Personal data", event.personal().map(|(field, subject)| format!("{field} of {subject}")).collect()),
        ("Former names", event.aliases().map(str::to_owned).collect()),
        (
            "Former field names",
            event.field_aliases().map(|(field, former)| format!("{former} for {field}")).collect(),
        ),
        (
            "Upgraded from",
            event.upgrades_from().iter().map(|(name, v)| format!("{name} version {v}")).collect(),
        ),
        ("Emitted by", emitters.of(event)),
        ("Read by", readers.of(event)),
    ]);
    let title = format!("### {}, version {}", text(event.name()), event.version());
    [title, about(payload), facts, body(model, &payload.body)]
}

fn component(component: &Component) -> [String; 3] {
    let input = component.schema().and_then(|schema| schema.get("properties")?.as_object());
    let mut input: Vec<&str> =
        input.into_iter().flat_map(|fields| fields.keys()).map(String::as_str).collect();
    input.sort_unstable();
    let rules = [
        (component.is_last_event_only(), "only its last event counts"),
        (component.denies_unknown_events(), "no other event may have its id"),
    ];
    let keys: Vec<String> = component.keys().map(|key| format!("({key})")).collect();
    let facts = facts([
        ("Ids", component.ids().collect()),
        ("Found by", keys.iter().map(String::as_str).collect()),
        ("Rules", rules.into_iter().filter_map(|(applies, rule)| applies.then_some(rule)).collect()),
        ("Input", input),
        ("Decides on", component.decides_on().collect()),
        ("Emits", component.emits().collect()),
        ("Reads", component.reads().collect()),
    ]);
    [
        format!("### {} ({})", text(component.name()), component.kind()),
        paragraphs(component.description()),
        facts,
    ]
}

/// A list with an item for each label that has values.
fn facts<T: AsRef<str>>(facts: impl IntoIterator<Item = (&'static str, Vec<T>)>) -> String {
    let present = facts.into_iter().filter(|(_, values)| !values.is_empty());
    joined(present.map(|(label, values)| format!("- {label}: {}", text(&joined(values, ", ")))), "\n")
}

fn about(declaration: &Declaration) -> String {
    paragraphs(declaration.description.as_deref())
}

fn body(model: &Model<'_>, body: &Type) -> String {
    let Some(record) = body.as_record() else { return format!("Value: {}", text(&spell(model, body))) };
    let fields = record.fields.iter().map(|field| {
        let required = if field.required { "yes" } else { "no" };
        let description = field.description.as_deref().unwrap_or_default();
        [&field.name, &spell(model, &field.value), required, description].map(text)
    });
    let entries = record.entries().map(|entry| ["(any other)", &spell(model, entry), "no", ""].map(text));
    let rows = joined(fields.chain(entries).map(|cells| format!("| {} |", cells.join(" | "))), "\n");
    format!("| Field | Type | Required | Description |\n|---|---|---|---|\n{rows}")
}

/// The type in plain words.
fn spell(model: &Model<'_>, value: &Type) -> String {
    let each =
        |types: &mut dyn Iterator<Item = &Type>| types.map(|each| spell(model, each)).collect::<Vec<_>>();
    let either =
        |all: Vec<String>| if all.is_empty() { "nothing".to_owned() } else { distinct(all).join(" or ") };
    let length = |length: Length| (length != Length::default()).then(|| format!("length {}", length.range()));
    let (name, notes) = match value {
        Type::Any => ("any JSON".to_owned(), Vec::new()),
        Type::Null => ("null".to_owned(), Vec::new()),
        Type::Boolean => ("boolean".to_owned(), Vec::new()),
        Type::Listed(values) => (joined(values.iter().map(ToString::to_string), " or "), Vec::new()),
        Type::Number(number) => {
            let implied = number.format.and_then(IntegerFormat::named);
            let implied = implied.map_or(Range::default(), |format| Range::between(format.min, format.max));
            let range = (number.range != implied).then(|| number.range.to_string());
            let steps = number.multiple_of.iter().map(|step| format!("multiple of {step}"));
            let name = number.format.unwrap_or(if number.integer { "integer" } else { "number" });
            (name.to_owned(), range.into_iter().chain(steps).collect())
        }
        Type::Text(text) => {
            let formats = text.formats.iter().map(|format| format.name.to_owned());
            let patterns = text.patterns.iter().map(|pattern| format!("matching {pattern}"));
            ("string".to_owned(), formats.chain(patterns).chain(length(text.length)).collect())
        }
        Type::List(list) if list.is_tuple() => ("tuple".to_owned(), each(&mut list.prefix.iter())),
        Type::List(list) => {
            let items = each(&mut list.prefix.iter().chain([&list.rest])).join(", then ");
            let unique = list.unique.then(|| "unique".to_owned());
            (
                "list".to_owned(),
                [format!("of {items}")].into_iter().chain(length(list.length)).chain(unique).collect(),
            )
        }
        Type::Object(object) => {
            ("map".to_owned(), vec![format!("of {}", either(each(&mut object.entries())))])
        }
        Type::Union(members) => (either(each(&mut members.iter())), Vec::new()),
        Type::Named(position) => (model.declarations[*position].name.clone(), Vec::new()),
        Type::Checked(plain, _) => (spell(model, plain), vec!["with further rules".to_owned()]),
    };
    if notes.is_empty() { name } else { format!("{name} ({})", notes.join(", ")) }
}

fn paragraphs(description: Option<&str>) -> String {
    let paragraphs = description.unwrap_or_default().split("\n\n").map(text);
    joined(paragraphs.filter(|paragraph| !paragraph.is_empty()), "\n\n")
}

/// The text on one line, with nothing that Markdown would take as markup.
fn text(text: &str) -> String {
    let words = text.split(|c: char| c.is_whitespace() || c.is_control()).filter(|word| !word.is_empty());
    let characters: Vec<char> = joined(words, " ").chars().collect();
    let mut escaped = String::new();
    for (index, &character) in characters.iter().enumerate() {
        let is_markup = match character {
            '_' => !is_inside_word(&characters, index),
            '-' | '+' | '=' => index == 0,
            '.' | ')' => index > 0 && characters[..index].iter().all(char::is_ascii_digit),
            _ => "\\`*[]<>#|~&$".contains(character),
        };
        escaped.extend(is_markup.then_some('\\'));
        escaped.push(character);
    }
    escaped
}

fn is_inside_word(characters: &[char], index: usize) -> bool {
    index > 0
        && characters[index - 1].is_alphanumeric()
        && characters.get(index + 1).is_some_and(|c| c.is_alphanumeric())
}
