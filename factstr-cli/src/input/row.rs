//! One row of any input: named fields that hold JSON text, each with its place.

use std::fmt;

use anyhow::{Result, anyhow};
use factstr::Payload;
use serde::de::DeserializeOwned;

use crate::json_text::{self, members, quoted};

#[derive(Debug, Clone, Copy)]
pub enum Place {
    /// In CSV, the column counts cells; elsewhere, characters.
    Text { line: u64, column: u64 },
    /// A database row, by the column that orders the rows.
    Table { key: &'static str, position: u64 },
}

impl Place {
    /// The place after `text`, which starts here.
    pub fn after(self, text: &str) -> Self {
        let Self::Text { line, column } = self else { return self };
        match text.rfind(['\n', '\r']) {
            None => Self::Text { line, column: column + text.chars().count() as u64 },
            Some(last) => {
                let breaks = text.matches(['\n', '\r']).count() - text.matches("\r\n").count();
                Self::Text { line: line + breaks as u64, column: text[last..].chars().count() as u64 }
            }
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text { line, column } => write!(f, "line {line}, column {column}"),
            Self::Table { key, position } => write!(f, "the row with {key} {position}"),
        }
    }
}

#[derive(Clone)]
pub struct Field {
    pub name: String,
    /// Well-formed JSON, exactly as the input spells it.
    pub json: String,
    pub place: Place,
}

impl Field {
    pub fn error(&self, cause: impl fmt::Display) -> anyhow::Error {
        anyhow!("{}, field {:?}: {cause:#}", self.place, self.name)
    }

    pub fn payload(&self) -> Payload {
        Payload::from_json_unchecked(&self.json)
    }

    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_str(&self.json).map_err(|error| self.error(json_text::cause(&error)))
    }

    /// Whether it is null or an empty string.
    pub fn is_blank(&self) -> bool {
        self.json == "null" || self.json == r#""""#
    }

    /// A string without the spaces around it, or a number as it is written.
    pub fn scalar(&self) -> Result<String> {
        let text = match self.json.as_bytes().first() {
            Some(b'"') => self.decode::<String>()?.trim().to_owned(),
            Some(b'-' | b'0'..=b'9') => self.json.clone(),
            Some(b'n') => String::new(),
            _ => return Err(self.error("expected a string or a number")),
        };
        if text.is_empty() { Err(self.error("it is empty")) } else { Ok(text) }
    }

    /// For a string that holds JSON, a field with that JSON.
    pub fn parsed(&self) -> Result<Self> {
        let text = if self.json == "null" {
            return Err(self.error("it is empty"));
        } else {
            self.decode::<String>()?
        };
        let payload: Payload =
            text.parse().map_err(|error| self.error(format_args!("its text is {error}")))?;
        Ok(Self { name: self.name.clone(), json: payload.to_string(), place: self.place })
    }

    /// The members, if it is an object.
    pub fn object(&self) -> Result<Row> {
        if !self.json.starts_with('{') {
            return Err(self.error("expected a JSON object"));
        }
        let members = members(&self.json).map_err(|error| self.error(json_text::cause(&error)))?;
        let field = |(name, value): (String, &serde_json::value::RawValue)| Self {
            name,
            json: value.get().to_owned(),
            place: self.place,
        };
        Row::new(self.place, members.into_iter().map(field).collect())
    }
}

pub struct Row {
    pub place: Place,
    pub fields: Vec<Field>,
}

impl Row {
    /// Fails on a repeated name, since either value could be the one that is meant.
    pub fn new(place: Place, fields: Vec<Field>) -> Result<Self> {
        let mut by_name: Vec<_> = fields.iter().collect();
        by_name.sort_by_key(|field| &field.name);
        match by_name.windows(2).find(|pair| pair[0].name == pair[1].name) {
            Some(pair) => Err(pair[1].error("it appears twice")),
            None => Ok(Self { place, fields }),
        }
    }

    /// The field of this name or, if there is none, the one that it is a dotted path to.
    pub fn find(&self, name: &str) -> Option<Field> {
        let nested =
            |field: &Field| field.object().ok()?.find(name.strip_prefix(&field.name)?.strip_prefix('.')?);
        let parents = self.fields.iter().filter(|field| name.starts_with(&field.name));
        self.fields
            .iter()
            .find(|field| field.name == name)
            .cloned()
            .or_else(|| parents.filter_map(nested).next())
    }

    /// As [`find`](Self::find), and removes a top-level field.
    pub fn take(&mut self, name: &str) -> Option<Field> {
        match self.fields.iter().position(|field| field.name == name) {
            Some(at) => Some(self.fields.remove(at)),
            None => self.find(name),
        }
    }

    pub fn require(&mut self, name: &str) -> Result<Field> {
        self.take(name).ok_or_else(|| anyhow!("{}", self.lacks(name)))
    }

    pub fn lacks(&self, name: &str) -> String {
        let names: Vec<_> = self.fields.iter().take(20).map(|field| &field.name).collect();
        let others = if names.is_empty() { String::new() } else { format!(" among {names:?}") };
        format!("{}: there is no field {name:?}{others}", self.place)
    }

    /// The fields as one object, in their order.
    pub fn to_payload(&self) -> Payload {
        let members: Vec<_> =
            self.fields.iter().map(|field| format!("{}:{}", quoted(&field.name), field.json)).collect();
        Payload::from_json_unchecked(&format!("{{{}}}", members.join(",")))
    }
}
