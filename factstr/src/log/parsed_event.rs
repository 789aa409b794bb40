//! Looking into a record's payload.

use std::sync::OnceLock;

use serde_json::value::RawValue;

use super::{
    EventRecord, EventView,
    json::{Node, Scalar},
    predicates::{Form, Step},
};
use crate::error::{Error, ErrorKind, Result};

/// The number of a path, and the JSON text of a value at its end.
type NumberedValue<'a> = (usize, &'a str);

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

    /// Each way to take one scalar other than null from the end of each path, as JSON texts in the order of the paths. These
    /// are exactly the values whose [predicates](super::predicates::for_values) match the event.
    pub(crate) fn combinations_at(&self, paths: &[Vec<Step<'_>>]) -> Result<Vec<Vec<&'a str>>> {
        let mut numbered: Vec<_> = paths.iter().map(Vec::as_slice).zip(0..).collect();
        numbered.sort_unstable();
        let in_order = |mut values: Vec<NumberedValue<'a>>| {
            values.sort_unstable();
            values.into_iter().map(|(_, text)| text).collect()
        };
        Ok(self.combine(self.root()?, &numbered, 0)?.into_iter().map(in_order).collect())
    }

    /// The combinations within the `object` that is `depth` steps along each of the sorted paths.
    fn combine(
        &self,
        object: &Node<'a>,
        paths: &[(&[Step<'_>], usize)],
        depth: usize,
    ) -> Result<Vec<Vec<NumberedValue<'a>>>> {
        let mut combined: Option<Vec<Vec<NumberedValue<'a>>>> = None;
        for group in paths.chunk_by(|(one, _), (next, _)| one[depth].name == next[depth].name) {
            let (path, number) = group[0];
            let mut own = Vec::new();
            for item in self.items_at(object, path[depth])? {
                if path.len() > depth + 1 {
                    own.extend(self.combine(&self.open(item)?, group, depth + 1)?);
                } else if !item.get().starts_with(['{', '[', 'n']) {
                    own.push(vec![(number, item.get())]);
                }
            }
            combined = Some(match combined {
                None => own,
                Some(starts) => starts
                    .iter()
                    .flat_map(|start| own.iter().map(move |end| [start.as_slice(), end].concat()))
                    .collect(),
            });
        }
        Ok(combined.unwrap_or_default())
    }

    /// The value of a field, or its items, as far as it has the form that the step allows.
    fn items_at(&self, object: &Node<'a>, step: Step<'_>) -> Result<Vec<&'a RawValue>> {
        let Some(member) = object.member(step.name) else { return Ok(Vec::new()) };
        match (member.get().starts_with('['), step.form) {
            (true, Form::Single) | (false, Form::List) => Ok(Vec::new()),
            (true, _) => serde_json::from_str(member.get()).map_err(|error| self.not_json(error)),
            (false, _) => Ok(vec![member]),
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
