//! Looking into a record's payload.

use std::sync::OnceLock;

use serde_json::value::RawValue;

use super::{
    EventRecord, EventView,
    json::{Node, Scalar},
};
use crate::error::{Error, ErrorKind, Result};

/// What is in a top-level field of a payload.
pub(crate) enum Holds {
    /// A scalar, or nothing.
    Scalar,
    /// An array of scalars.
    Scalars,
    /// An object, or an array with more than scalars.
    Structure,
}

/// An event whose payload is parsed at most once, however many matchers look at it.
pub(crate) struct ParsedEvent<'a> {
    pub(super) view: EventView<'a>,
    pub(super) idempotency_key: Option<&'a str>,
    root: OnceLock<Result<Node<'a>>>,
}

impl<'a> ParsedEvent<'a> {
    pub(crate) fn new(record: &'a EventRecord) -> Self {
        Self { idempotency_key: record.idempotency_key.as_deref(), ..Self::from_view(record.into()) }
    }

    /// For a matcher that looks only at types and payloads.
    pub(crate) fn from_view(view: EventView<'a>) -> Self {
        Self { view, idempotency_key: None, root: OnceLock::new() }
    }

    pub(super) fn root(&self) -> Result<&Node<'a>> {
        self.root.get_or_init(|| self.parse(self.view.payload)).as_ref().map_err(Error::clone)
    }

    pub(super) fn open(&self, part: &'a RawValue) -> Result<Node<'a>> {
        self.parse(part.get())
    }

    pub(crate) fn field_holds(&self, field: &str) -> Result<Holds> {
        let is_nested = |value: &RawValue| value.get().starts_with(['{', '[']);
        let Some(value) = self.root()?.member(field).filter(|value| is_nested(value)) else {
            return Ok(Holds::Scalar);
        };
        Ok(match self.open(value)? {
            Node::Array(items) if !items.iter().any(|item| is_nested(item)) => Holds::Scalars,
            _ => Holds::Structure,
        })
    }

    /// The scalars other than null that a top-level field holds, directly or as the items of an array.
    pub(crate) fn scalars_in(&self, field: &str) -> Result<Vec<Scalar<'a>>> {
        let nodes = match self.root()?.member(field).map(|value| self.open(value)).transpose()? {
            Some(Node::Array(items)) => {
                items.into_iter().map(|item| self.open(item)).collect::<Result<_>>()?
            }
            other => Vec::from_iter(other),
        };
        let scalar = |node| match node {
            Node::Scalar(scalar) if scalar != Scalar::Null => Some(scalar),
            _ => None,
        };
        Ok(nodes.into_iter().filter_map(scalar).collect())
    }

    fn parse(&self, text: &'a str) -> Result<Node<'a>> {
        Node::parse(text).map_err(|error| {
            Error::caused(
                ErrorKind::Corrupt,
                format_args!("the payload of {} is not JSON", self.view.label()),
                error,
            )
        })
    }
}
