//! Spells a type as a Python annotation, with the helpers of `prelude.py`.

use std::collections::HashSet;

use serde_json::Value;

use super::attributes;
use crate::export::model::{Check, List, Model, Number, Object, Text, Type};
use crate::export::{distinct, joined, quoted};
use crate::schema::number::Exact;
use crate::shape::{Bound, Length};

pub(super) struct Annotations<'m> {
    model: &'m Model<'m>,
    /// The declarations that Python has not seen yet at this point of the file.
    pub(super) undefined: HashSet<usize>,
}

impl<'m> Annotations<'m> {
    pub(super) fn new(model: &'m Model<'m>) -> Self {
        Self { model, undefined: HashSet::new() }
    }

    pub(super) fn spell(&self, value: &Type) -> String {
        match value {
            Type::Any => "Any".to_owned(),
            Type::Null => "None".to_owned(),
            Type::Boolean => "StrictBool".to_owned(),
            Type::Listed(values) if values.iter().all(Value::is_string) => {
                format!("Literal[{}]", literals(values))
            }
            // `Literal[1]` would take `True` as well.
            Type::Listed(values) => format!("Annotated[Any, _one_of([{}])]", literals(values)),
            Type::Number(rules) => number(rules),
            Type::Text(rules) => text(rules),
            Type::List(list) => self.list(list),
            Type::Object(object) => self.map(object),
            Type::Union(members) => self.union(members),
            Type::Named(position) => {
                let name = &self.model.declarations[*position].name;
                if self.undefined.contains(position) { quoted(name) } else { name.clone() }
            }
            Type::Checked(plain, checks) => {
                annotated(self.spell(plain), checks.iter().map(|c| self.check(c)))
            }
        }
    }

    /// Whether null is certainly not a value of the type.
    pub(super) fn refuses_null(&self, value: &Type) -> bool {
        match value {
            Type::Any | Type::Null => false,
            Type::Union(members) => members.iter().all(|member| self.refuses_null(member)),
            Type::Named(position) => self.refuses_null(&self.model.declarations[*position].body),
            Type::Checked(plain, _) => self.refuses_null(plain),
            _ => true,
        }
    }

    /// A type that is only evaluated once the whole file has run.
    fn later(&self, value: &Type) -> String {
        format!("lambda: {}", Self::new(self.model).spell(value))
    }

    fn union(&self, members: &[Type]) -> String {
        let spelled = distinct(members.iter().map(|member| self.spell(member)));
        match &spelled[..] {
            [] => "_Never".to_owned(),
            [only] => only.clone(),
            [some, none] if none == "None" => format!("Optional[{some}]"),
            _ => {
                let tag =
                    self.discriminator(members).map(|tag| format!("Field(discriminator={})", quoted(&tag)));
                annotated(format!("Union[{}]", spelled.join(", ")), tag)
            }
        }
    }

    /// The attribute by which pydantic can pick a variant. Trying each takes exponential time on a deep tree.
    fn discriminator(&self, members: &[Type]) -> Option<String> {
        let tags = |member: &Type| {
            let Type::Named(position) = member else { return None };
            let record = self.model.declarations[*position].body.as_record()?;
            let fields = record.fields.iter().zip(attributes::names(record));
            let tags = fields.filter_map(|(field, attribute)| match &field.value {
                Type::Listed(values) if field.required && values.len() == 1 => {
                    Some(((field.name.clone(), attribute), values[0].as_str()?.to_owned()))
                }
                _ => None,
            });
            Some(tags.collect::<Vec<_>>())
        };
        let variants = members.iter().map(tags).collect::<Option<Vec<_>>>()?;
        let tells_apart = |names: &&(String, String)| {
            let values = variants.iter().filter_map(|tags| tags.iter().find(|(other, _)| other == *names));
            values.map(|(_, value)| value).collect::<HashSet<_>>().len() == variants.len()
        };
        variants
            .first()?
            .iter()
            .map(|(names, _)| names)
            .find(tells_apart)
            .map(|(_, attribute)| attribute.clone())
    }

    fn list(&self, list: &List) -> String {
        let unique = list.unique.then(|| "_unique".to_owned());
        if list.is_tuple() {
            return annotated(
                format!("tuple[{}]", joined(list.prefix.iter().map(|i| self.spell(i)), ", ")),
                unique,
            );
        }
        let rules = length(list.length).into_iter().chain(unique);
        if list.prefix.is_empty() {
            return annotated(format!("list[{}]", self.spell(&list.rest)), rules);
        }
        let prefix = joined(list.prefix.iter().map(|item| self.later(item)), ", ");
        annotated(
            "list[Any]".to_owned(),
            rules.chain([format!("_items([{prefix}], {})", self.later(&list.rest))]),
        )
    }

    fn map(&self, object: &Object) -> String {
        // Where all entries have one type, the dictionary checks it, and the validator only looks at the
        // keys.
        let (value, keys) = match (&object.patterns[..], &object.rest) {
            ([], rest) => (rest, self.entries(object, &Type::Any)),
            ([(pattern, value)], rest) if rest.is_never() => {
                let keys_only = Object { patterns: vec![(pattern.clone(), Type::Any)], ..object.clone() };
                (value, self.entries(&keys_only, rest))
            }
            (_, rest) => (&Type::Any, self.entries(object, rest)),
        };
        annotated(
            format!("dict[str, {}]", self.spell(value)),
            keys.map(|check| format!("BeforeValidator({check})")),
        )
    }

    /// The function that checks an object's keys and the entries that are not fields, if any rule asks for
    /// one.
    pub(super) fn entries(&self, object: &Object, rest: &Type) -> Option<String> {
        let Object { fields, patterns, names, length, .. } = object;
        if matches!((rest, names), (Type::Any, Type::Any))
            && patterns.is_empty()
            && *length == Length::default()
        {
            return None;
        }
        let fields = joined(fields.iter().map(|field| quoted(&field.name)), ", ");
        let patterns =
            joined(patterns.iter().map(|(p, value)| format!("{}: {}", quoted(p), self.later(value))), ", ");
        let rest = self.later(rest);
        let names = self.later(names);
        Some(format!("_entries([{fields}], {{{patterns}}}, {rest}, {names}, {})", limits(*length)))
    }

    fn check(&self, check: &Check) -> String {
        match check {
            Check::Conditional { condition, then, otherwise } => {
                format!(
                    "_conditional({})",
                    joined([condition, then, otherwise].map(|part| self.later(part)), ", ")
                )
            }
            Check::Contains { item, count } => format!("_contains({}, {})", self.later(item), limits(*count)),
            Check::Needs { property, others } => {
                format!(
                    "_needs({}, [{}])",
                    quoted(property),
                    joined(others.iter().map(|name| quoted(name)), ", ")
                )
            }
            Check::Implies { property, object } => {
                format!("_implies({}, {})", quoted(property), self.later(object))
            }
        }
    }
}

fn annotated(base: String, rules: impl IntoIterator<Item = String>) -> String {
    let rules = joined(rules, ", ");
    if rules.is_empty() { base } else { format!("Annotated[{base}, {rules}]") }
}

fn field(options: [Option<String>; 2]) -> Option<String> {
    Some(joined(options.into_iter().flatten(), ", "))
        .filter(|all| !all.is_empty())
        .map(|all| format!("Field({all})"))
}

fn length(length: Length) -> Option<String> {
    let min = (length.min > 0).then(|| format!("min_length={}", length.min));
    field([min, length.max.map(|max| format!("max_length={max}"))])
}

fn limits(length: Length) -> String {
    format!("{}, {}", length.min, length.max.map_or("None".to_owned(), |max| max.to_string()))
}

fn number(number: &Number) -> String {
    let option = |bound: Bound, side: char| {
        let comparison = if bound.exclusive { 't' } else { 'e' };
        match bound.value {
            Exact::Float(huge) if number.integer => format!("{side}{comparison}={huge:.0}"),
            value => format!("{side}{comparison}={value}"),
        }
    };
    let range =
        field([number.range.min.map(|min| option(min, 'g')), number.range.max.map(|max| option(max, 'l'))]);
    let steps = number.multiple_of.iter().map(|step| format!("_multiple_of({step})"));
    let whole = (number.integer && number.format.is_none()).then(|| "_whole".to_owned());
    let base = if number.integer { "StrictInt" } else { "_Float" };
    annotated(base.to_owned(), range.into_iter().chain(steps).chain(whole))
}

fn text(text: &Text) -> String {
    let patterns = text.patterns.iter().map(|pattern| format!("_pattern({})", quoted(pattern)));
    let formats = text.formats.iter().map(|format| format!("_format({})", quoted(format.name)));
    annotated("StrictStr".to_owned(), length(text.length).into_iter().chain(patterns).chain(formats))
}

fn literals(values: &[Value]) -> String {
    joined(values.iter().map(literal), ", ")
}

fn literal(value: &Value) -> String {
    match value {
        Value::Null => "None".to_owned(),
        Value::Bool(true) => "True".to_owned(),
        Value::Bool(false) => "False".to_owned(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => quoted(text),
        Value::Array(items) => format!("[{}]", literals(items)),
        Value::Object(entries) => {
            format!(
                "{{{}}}",
                joined(entries.iter().map(|(k, v)| format!("{}: {}", quoted(k), literal(v))), ", ")
            )
        }
    }
}
