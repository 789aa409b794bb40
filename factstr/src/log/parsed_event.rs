//! Looking into a record's payload.

use std::sync::OnceLock;

use serde_json::value::RawValue;

use super::{
    EventRecord, EventView,
    json::{Node, Scalar},
    predicates::{Form, Step},
};
use crate::error::{Error, ErrorKind, Result};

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

    /// The scalars other than null at the end of the steps. Returns `None` if the payload has another shape there than the
    /// steps say, or an object in place of a scalar.
    pub(crate) fn scalars_at(&self, steps: &[Step<'_>]) -> Result<Option<Vec<Scalar<'a>>>> {
        let mut scalars = Vec::new();
        Ok(self.collect_scalars(self.root()?, steps, &mut scalars)?.then_some(scalars))
    }

    fn collect_scalars(
        &self,
        value: &Node<'a>,
        steps: &[Step<'_>],
        scalars: &mut Vec<Scalar<'a>>,
    ) -> Result<bool> {
        let (step, rest) = match (value, steps.split_first()) {
            (Node::Scalar(Scalar::Null), _) => return Ok(true),
            (Node::Scalar(scalar), None) => {
                scalars.push(scalar.clone());
                return Ok(true);
            }
            (Node::Object(_), Some(split)) => split,
            _ => return Ok(false),
        };
        let Some(member) = value.member(step.name) else { return Ok(true) };
        match self.open(member)? {
            Node::Array(items) if step.form != Form::Single => {
                for item in items {
                    if !self.collect_scalars(&self.open(item)?, rest, scalars)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            }
            Node::Scalar(Scalar::Null) => Ok(true),
            _ if step.form == Form::List => Ok(false),
            single => self.collect_scalars(&single, rest, scalars),
        }
    }

    fn parse(&self, text: &'a str) -> Result<Node<'a>> {
        Node::parse(text).map_err(|error| self.not_json(error))
    }

    pub(super) fn not_json(&self, error: serde_json::Error) -> Error {
        Error::caused(
            ErrorKind::Corrupt,
            format_args!("the payload of {} is not JSON", self.view.label()),
            error,
        )
    }
}
