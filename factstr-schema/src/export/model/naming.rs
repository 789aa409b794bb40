//! Gives each declaration a name of its own, and lets events share the definitions that they have in common.

use std::collections::HashMap;

use serde_json::Value;

use super::{Declaration, Type};
use crate::EventSchema;
use crate::export::names::{Names, pascal_case};
use crate::schema::document::Document;
use crate::schema::same::Same;

/// What the generated code declares or imports, and the globals that its users would not want hidden.
const RESERVED: &str = "Annotated Any Array BaseModel BeforeValidator BigInt Boolean Callable ConfigDict \
    Date DomainEvent Error Exception False Field Fraction Function Infinity Literal Map NaN None Number \
    Object Optional PAYLOADS Promise Record RootModel Set StrictBool StrictInt StrictStr String Symbol True \
    TypeAdapter TypeAliasType Union ValidationError ValueError";

pub(super) struct Declarations<'a> {
    pub(super) list: Vec<Declaration>,
    names: Names,
    /// The definitions declared so far, by their name in `$defs`.
    shared: HashMap<&'a str, Vec<(&'a Document, &'a Value, usize)>>,
}

impl<'a> Declarations<'a> {
    /// Declares the payloads first, so that they get the plain names.
    pub(super) fn for_payloads(events: &[EventSchema]) -> Self {
        let mut this = Self { list: Vec::new(), names: Names::default(), shared: HashMap::new() };
        for event in events {
            let name = base_name(event);
            let superseded =
                events.iter().any(|other| other.version() > event.version() && base_name(other) == name);
            let name = if superseded { format!("{name}V{}", event.version()) } else { name };
            this.declare(&name, event.description().or(description(event.schema())));
        }
        this
    }

    /// Adds a declaration whose body is to follow, and returns its position.
    pub(super) fn declare(&mut self, wanted: &str, description: Option<&str>) -> usize {
        let mut name = pascal_case(wanted);
        if !name.starts_with(|c: char| c.is_ascii_uppercase()) {
            name.insert_str(0, "Type");
        }
        if RESERVED.split_whitespace().any(|reserved| reserved == name) {
            name.push('_');
        }
        let description = description.map(str::to_owned);
        self.list.push(Declaration { name: self.names.claim(&name), description, body: Type::Any });
        self.list.len() - 1
    }

    /// The position of a definition, and whether it is new, so that its body is to follow.
    pub(super) fn share(
        &mut self,
        name: &'a str,
        document: &'a Document,
        schema: &'a Value,
    ) -> (usize, bool) {
        let mut namesakes = self.shared.get(name).into_iter().flatten();
        if let Some((.., position)) =
            namesakes.find(|(old, other, _)| Same { old, new: document }.schemas(other, schema))
        {
            return (*position, false);
        }
        let position = self.declare(name, description(schema));
        self.shared.entry(name).or_default().push((document, schema, position));
        (position, true)
    }
}

fn base_name(event: &EventSchema) -> String {
    let without_generics = event.type_name().and_then(|name| name.split('<').next());
    pascal_case(without_generics.and_then(|path| path.rsplit("::").next()).unwrap_or(event.name()))
}

pub(super) fn description(schema: &Value) -> Option<&str> {
    schema.get("description")?.as_str().filter(|text| !text.trim().is_empty())
}
