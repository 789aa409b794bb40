//! One alternative of a schema, for one JSON type.

use std::cell::OnceCell;
use std::collections::{BTreeSet, HashSet};

use serde_json::Value;

use super::{Bound, Range, Shapes, Term};
use crate::schema::formats::IntegerFormat;
use crate::schema::keywords::{Keywords, admits_fractions};
use crate::schema::number::{Exact, same_value};

/// A JSON type. Integers are numbers here.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    Boolean,
    Number,
    String,
    Array,
    Object,
    Null,
}

impl Kind {
    pub(crate) const ALL: [Self; 6] =
        [Self::Boolean, Self::Number, Self::String, Self::Array, Self::Object, Self::Null];

    pub(super) fn of(value: &Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(_) => Self::Boolean,
            Value::Number(_) => Self::Number,
            Value::String(_) => Self::String,
            Value::Array(_) => Self::Array,
            Value::Object(_) => Self::Object,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Boolean => "boolean",
            Self::Number => "number",
            Self::String => "string",
            Self::Array => "array",
            Self::Object => "object",
        }
    }

    pub(super) fn is_named(self, name: &Value) -> bool {
        name == self.name() || (self == Self::Number && name == "integer")
    }
}

/// What a value must satisfy along one way through a schema's unions.
#[derive(Debug, Clone, Default)]
pub(super) struct Rules<'a> {
    /// Schemas whose own keywords all hold. Their references and unions are dealt with.
    pub(super) atoms: Vec<&'a Keywords>,
    /// The schemas of each `not`.
    pub(super) negated: Vec<&'a Value>,
    /// Each `oneOf`, with the place of the only alternative that may match.
    pub(super) chosen: Vec<(&'a [Value], usize)>,
    /// Schemas that apply to some values only.
    pub(super) conditional: Vec<&'a Keywords>,
    /// Each `unevaluatedProperties`, with the atoms whose properties it leaves alone.
    pub(super) unevaluated: Vec<(&'a Value, Vec<&'a Keywords>)>,
}

impl Rules<'_> {
    pub(super) fn and(&self, other: &Self) -> Self {
        Self {
            atoms: [&self.atoms[..], &other.atoms].concat(),
            negated: [&self.negated[..], &other.negated].concat(),
            chosen: [&self.chosen[..], &other.chosen].concat(),
            conditional: [&self.conditional[..], &other.conditional].concat(),
            unevaluated: [&self.unevaluated[..], &other.unevaluated].concat(),
        }
    }
}

/// Limits on the characters of a string, the items of an array or the properties of an object.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Length {
    pub(crate) min: u64,
    pub(crate) max: Option<u64>,
}

impl Length {
    pub(crate) fn range(self) -> Range {
        let bound = |length: u64| Bound::inclusive(Exact::Int(length.into()));
        Range { min: Some(bound(self.min)), max: self.max.map(bound) }
    }

    pub(crate) fn at_most(self, max: usize) -> Self {
        Self { max: Some(self.max.map_or(max as u64, |own| own.min(max as u64))), ..self }
    }

    pub(crate) fn reaches(self, index: usize) -> bool {
        self.max.is_none_or(|max| (index as u64) < max)
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Case<'a> {
    pub(crate) kind: Kind,
    /// The only values that can match, if `const` or `enum` lists them.
    pub(crate) values: Option<Vec<&'a Value>>,
    pub(super) rules: Rules<'a>,
    /// Properties to present under another name, as `(new name, name in the schema)`.
    pub(super) renames: Vec<(&'a str, &'a str)>,
    /// These two are asked about once for each property or value, so they are worked out only once.
    pub(super) mentioned: OnceCell<BTreeSet<&'a str>>,
    listed_strings: OnceCell<HashSet<&'a str>>,
}

impl<'a> Case<'a> {
    pub(super) fn new(kind: Kind, rules: Rules<'a>) -> Self {
        let mut case = Self {
            kind,
            values: None,
            rules,
            renames: Vec::new(),
            mentioned: OnceCell::new(),
            listed_strings: OnceCell::new(),
        };
        let lists: Vec<_> = case.rules.atoms.iter().flat_map(|atom| listed_values(atom)).collect();
        case.values = lists.split_first().map(|(first, others)| {
            let in_all = |value: &&Value| others.iter().all(|list| list.iter().any(|v| same_value(v, value)));
            first.iter().filter(in_all).filter(|value| case.may_admit(value)).collect()
        });
        case
    }

    pub(super) fn is_empty(&self) -> bool {
        self.values.as_ref().is_some_and(Vec::is_empty) || self.extent().is_empty()
    }

    pub(crate) fn atoms(&self) -> &[&'a Keywords] {
        &self.rules.atoms
    }

    /// The schemas that must not match: `not`, and the other alternatives of a `oneOf`.
    pub(crate) fn excluded(&self) -> impl Iterator<Item = &'a Value> {
        let others =
            self.rules.chosen.iter().flat_map(|&(all, own)| all[..own].iter().chain(&all[own + 1..]));
        self.rules.negated.iter().copied().chain(others)
    }

    fn lists(&self, values: &[&'a Value], value: &Value) -> bool {
        match value.as_str() {
            Some(text) => self
                .listed_strings
                .get_or_init(|| values.iter().filter_map(|each| each.as_str()).collect())
                .contains(text),
            None => values.iter().any(|each| same_value(each, value)),
        }
    }

    /// The values of a keyword, from every atom that has it.
    pub(crate) fn all(&self, keyword: &'static str) -> impl Iterator<Item = &'a Value> {
        self.rules.atoms.iter().filter_map(move |atom| atom.get(keyword))
    }

    pub(crate) fn texts(&self, keyword: &'static str) -> impl Iterator<Item = &'a str> {
        self.all(keyword).filter_map(Value::as_str)
    }

    pub(crate) fn numbers(&self, keyword: &'static str) -> impl Iterator<Item = Exact> {
        self.all(keyword).filter_map(Value::as_number).map(Exact::of)
    }

    /// False only if the value certainly does not match.
    pub(crate) fn may_admit(&self, value: &Value) -> bool {
        let size = match value {
            Value::Number(number) => Exact::of(number),
            Value::String(text) => Exact::Int(text.chars().count() as i128),
            Value::Array(items) => Exact::Int(items.len() as i128),
            Value::Object(entries) => Exact::Int(entries.len() as i128),
            Value::Null | Value::Bool(_) => Exact::Int(0),
        };
        Kind::of(value) == self.kind
            && self.values.as_ref().is_none_or(|values| self.lists(values, value))
            && (size.is_whole() || !self.is_integer())
            && self.extent().covers(Range::between(size, size))
    }

    pub(crate) fn integer_formats(&self) -> impl Iterator<Item = &'static IntegerFormat> {
        self.texts("format").filter_map(IntegerFormat::named)
    }

    pub(crate) fn is_integer(&self) -> bool {
        self.kind == Kind::Number
            && (self.integer_formats().next().is_some() || !self.all("type").all(admits_fractions))
    }

    /// The range of a number, or of the length of anything else.
    pub(crate) fn extent(&self) -> Range {
        if self.kind != Kind::Number {
            return self.length().range();
        }
        let bounds =
            |keyword, exclusive| self.numbers(keyword).map(move |value| Some(Bound { value, exclusive }));
        let mins = bounds("minimum", false).chain(bounds("exclusiveMinimum", true));
        let maxes = bounds("maximum", false).chain(bounds("exclusiveMaximum", true));
        let range = (mins.map(|min| Range { min, max: None }))
            .chain(maxes.map(|max| Range { min: None, max }))
            .chain(self.integer_formats().map(|format| Range::between(format.min, format.max)))
            .fold(Range::default(), Range::intersect);
        if self.is_integer() { range.whole() } else { range }
    }

    pub(crate) fn length(&self) -> Length {
        let (min, max) = match self.kind {
            Kind::String => ("minLength", "maxLength"),
            Kind::Array => ("minItems", "maxItems"),
            Kind::Object => ("minProperties", "maxProperties"),
            _ => return Length::default(),
        };
        // A length may be written as `2.0`, or be too large for any payload to reach.
        let count = |value: &Value| value.as_u64().or(value.as_f64().map(|float| float as u64));
        let length = Length {
            min: self.all(min).filter_map(count).max().unwrap_or(0),
            max: self.all(max).filter_map(count).min(),
        };
        let closed =
            |atom: &&&Keywords| self.kind == Kind::Array && atom.get("items") == Some(&Value::Bool(false));
        self.atoms().iter().filter(closed).fold(length, |length, atom| length.at_most(prefix(atom).len()))
    }

    /// How many leading items have a schema of their own.
    pub(crate) fn prefix_len(&self) -> usize {
        self.atoms().iter().map(|atom| prefix(atom).len()).max().unwrap_or(0)
    }

    pub(crate) fn item(&self, shapes: &Shapes<'a>, index: usize) -> Term<'a> {
        shapes.term(self.atoms().iter().filter_map(|atom| prefix(atom).get(index).or(atom.get("items"))))
    }

    pub(crate) fn has_unique_items(&self) -> bool {
        self.all("uniqueItems").any(|unique| unique == true)
    }

    /// The groups of keywords that bear on this kind but that no method here accounts for.
    pub(crate) fn opaque_groups(&self) -> impl Iterator<Item = (&'a Keywords, &'static [&'static str])> {
        const GROUPS: [(Option<Kind>, &[&str]); 7] = [
            (None, &["if", "then", "else"]),
            (Some(Kind::Object), &["dependentRequired"]),
            (Some(Kind::Object), &["dependentSchemas"]),
            (Some(Kind::Object), &["dependencies"]),
            (Some(Kind::Array), &["contains", "minContains", "maxContains"]),
            (Some(Kind::Array), &["unevaluatedItems"]),
            (Some(Kind::String), &["contentEncoding", "contentMediaType", "contentSchema"]),
        ];
        self.atoms().iter().flat_map(move |atom| {
            let relevant =
                GROUPS.into_iter().filter(move |(kind, _)| kind.is_none_or(|kind| kind == self.kind));
            let present =
                relevant.filter(|(_, group)| group.iter().any(|keyword| atom.contains_key(*keyword)));
            present.map(|(_, group)| (*atom, group))
        })
    }
}

fn prefix(keywords: &Keywords) -> &[Value] {
    keywords.get("prefixItems").and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

/// The lists that `const` and `enum` confine a value to.
pub(super) fn listed_values(keywords: &Keywords) -> impl Iterator<Item = &[Value]> {
    let listed = keywords.get("enum").and_then(Value::as_array).map(Vec::as_slice);
    keywords.get("const").map(std::slice::from_ref).into_iter().chain(listed)
}
