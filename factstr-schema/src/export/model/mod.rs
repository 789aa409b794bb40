//! A catalog as named types, which the TypeScript, Python and Markdown exports only have to spell.

mod build;
mod naming;

use serde_json::Value;

use super::ExportError;
use crate::schema::document::Document;
use crate::schema::formats::TextFormat;
use crate::schema::number::Exact;
use crate::shape::{Length, Range};
use crate::{Catalog, EventSchema};

pub(super) struct Model<'c> {
    /// The first ones are the payloads of `events`, in the same order.
    pub(super) declarations: Vec<Declaration>,
    pub(super) events: &'c [EventSchema],
}

pub(super) struct Declaration {
    /// An ASCII identifier that starts with a capital, and that neither target language uses.
    pub(super) name: String,
    pub(super) description: Option<String>,
    pub(super) body: Type,
}

#[derive(Clone)]
pub(super) enum Type {
    Any,
    Null,
    Boolean,
    /// One of these values, all of one JSON type.
    Listed(Vec<Value>),
    Number(Box<Number>),
    Text(Text),
    List(Box<List>),
    /// It has fields only as the body of a declaration.
    Object(Box<Object>),
    /// Without members, it admits nothing.
    Union(Vec<Type>),
    /// A declaration, by position.
    Named(usize),
    /// A type with rules that only a validator can apply.
    Checked(Box<Type>, Vec<Check>),
}

#[derive(Clone)]
pub(super) struct Number {
    pub(super) integer: bool,
    /// The Rust integer type, which also rules out `1.0`.
    pub(super) format: Option<&'static str>,
    pub(super) range: Range,
    pub(super) multiple_of: Vec<Exact>,
}

#[derive(Clone)]
pub(super) struct Text {
    pub(super) length: Length,
    pub(super) patterns: Vec<String>,
    pub(super) formats: Vec<&'static TextFormat>,
}

#[derive(Clone)]
pub(super) struct List {
    pub(super) prefix: Vec<Type>,
    pub(super) rest: Type,
    pub(super) length: Length,
    pub(super) unique: bool,
}

#[derive(Clone)]
pub(super) struct Object {
    pub(super) fields: Vec<Field>,
    pub(super) patterns: Vec<(String, Type)>,
    /// The value of a property that is no field and matches no pattern.
    pub(super) rest: Type,
    /// Whether such properties are data, and not merely tolerated.
    pub(super) is_map: bool,
    pub(super) names: Type,
    pub(super) length: Length,
}

#[derive(Clone)]
pub(super) struct Field {
    pub(super) name: String,
    pub(super) description: Option<String>,
    pub(super) required: bool,
    pub(super) value: Type,
}

#[derive(Clone)]
pub(super) enum Check {
    /// `if`, `then` and `else`. It also stands for `not`, with a `then` that admits nothing.
    Conditional {
        condition: Type,
        then: Type,
        otherwise: Type,
    },
    Contains {
        item: Type,
        count: Length,
    },
    /// If the property is present, so are these others.
    Needs {
        property: String,
        others: Vec<String>,
    },
    /// If the property is present, the object has this type too.
    Implies {
        property: String,
        object: Type,
    },
}

impl<'c> Model<'c> {
    pub(super) fn new(catalog: &'c Catalog) -> Result<Self, ExportError> {
        let events = catalog.events();
        let read =
            |event| Document::new(EventSchema::schema(event)).map_err(|e| ExportError::unsupported(event, e));
        let documents = events.iter().map(read).collect::<Result<Vec<_>, _>>()?;
        let mut declarations = naming::Declarations::for_payloads(events);
        for (position, (event, document)) in events.iter().zip(&documents).enumerate() {
            build::payload(&mut declarations, document, position)
                .map_err(|e| ExportError::unsupported(event, e))?;
        }
        Ok(Self { declarations: declarations.list, events })
    }

    /// Each event with the declaration of its payload.
    pub(super) fn payloads(&self) -> impl Iterator<Item = (&'c EventSchema, &Declaration)> {
        self.events.iter().zip(&self.declarations)
    }
}

impl Type {
    pub(super) const NEVER: Self = Self::Union(Vec::new());

    pub(super) fn is_never(&self) -> bool {
        matches!(self, Self::Union(members) if members.is_empty())
    }

    /// The object, if it has fields.
    pub(super) fn as_record(&self) -> Option<&Object> {
        match self {
            Self::Object(object) if !object.fields.is_empty() => Some(object),
            _ => None,
        }
    }

    fn union(members: Vec<Self>) -> Self {
        let flatten = |member| if let Self::Union(inner) = member { inner } else { vec![member] };
        let members: Vec<Self> = members.into_iter().flat_map(flatten).collect();
        <[Self; 1]>::try_from(members).map_or_else(Self::Union, |[only]| only)
    }
}

impl List {
    pub(super) fn is_tuple(&self) -> bool {
        let size = self.prefix.len() as u64;
        size > 0 && self.length == Length { min: size, max: Some(size) }
    }
}

impl Object {
    /// The types of the properties that are data but not fields.
    pub(super) fn entries(&self) -> impl Iterator<Item = &Type> {
        let rest =
            Some(&self.rest).filter(|_| self.is_map || (self.fields.is_empty() && self.patterns.is_empty()));
        self.patterns.iter().map(|(_, value)| value).chain(rest).filter(|value| !value.is_never())
    }
}
