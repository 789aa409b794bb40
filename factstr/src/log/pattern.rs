//! A payload predicate, compiled.

use std::cmp::Reverse;

use super::{
    FieldPath, Index, ParsedEvent,
    index::{NoKeys, Tree},
    json::{Node, Scalar},
};
use crate::error::Result;

pub(super) enum Pattern {
    Scalar(Scalar<'static>),
    Array(Vec<Pattern>),
    Object(Vec<(String, Pattern)>),
}

impl Pattern {
    pub(super) fn new(text: &str) -> serde_json::Result<Self> {
        Ok(match Node::parse(text)? {
            Node::Scalar(scalar) => Self::Scalar(scalar.into_owned()),
            Node::Array(items) => {
                Self::Array(items.iter().map(|item| Self::new(item.get())).collect::<Result<_, _>>()?)
            }
            Node::Object(members) => Self::Object(
                members
                    .into_iter()
                    .map(|(key, value)| Ok((key.into(), Self::new(value.get())?)))
                    .collect::<serde_json::Result<_>>()?,
            ),
        })
    }

    pub(super) fn matches<'a>(&self, value: &Node<'a>, event: &ParsedEvent<'a>) -> Result<bool> {
        match (self, value) {
            (Self::Scalar(wanted), Node::Scalar(found)) => Ok(wanted == found),
            (Self::Array(wanted), Node::Array(items)) => {
                all(wanted, |pattern| any(items, |item| pattern.matches(&event.open(item)?, event)))
            }
            (Self::Object(wanted), Node::Object(_)) => {
                all(wanted, |(key, pattern)| match value.member(key) {
                    Some(member) => pattern.matches(&event.open(member)?, event),
                    None => Ok(false),
                })
            }
            _ => Ok(false),
        }
    }

    /// A key that every match has, with its index. That is the index on the most values, or else on the earliest field.
    pub(super) fn key<'a>(&self, indexes: impl Iterator<Item = &'a Index>) -> Option<(i64, &'a Index)> {
        let with_keys = indexes.filter_map(|index| Some((*index.keys(self).ok()?.first()?, index)));
        with_keys.max_by_key(|(_, index)| {
            let is_start =
                |(name, _): &(String, Self)| index.paths().iter().any(|path| path.names()[0] == *name);
            (index.paths().len(), Reverse(self.members().iter().position(is_start)))
        })
    }

    /// The paths at which every match has a certain value. Of a list, it takes the first item that has any.
    pub(super) fn fixed_paths(&self) -> Vec<FieldPath> {
        let mut paths = Vec::new();
        self.add_fixed_paths(None, &mut paths);
        paths
    }

    fn add_fixed_paths(&self, start: Option<&FieldPath>, paths: &mut Vec<FieldPath>) {
        for (name, value) in self.members() {
            let path = start.map_or_else(|| FieldPath::field(name), |start| start.clone().then(name));
            let count_before = paths.len();
            for item in value.items() {
                match item {
                    _ if paths.len() > count_before => break,
                    Self::Scalar(Scalar::Null) => {}
                    Self::Scalar(_) => paths.push(path.clone()),
                    _ => item.add_fixed_paths(Some(&path), paths),
                }
            }
        }
    }

    pub(super) fn has_field(&self, field: &str) -> bool {
        self.members().iter().any(|(name, _)| name == field)
    }

    fn members(&self) -> &[(String, Self)] {
        if let Self::Object(members) = self { members } else { &[] }
    }

    /// The items of a list, or else the pattern itself.
    fn items(&self) -> &[Self] {
        if let Self::Array(items) = self { items } else { std::slice::from_ref(self) }
    }
}

impl Tree for Pattern {
    fn as_scalar(&self) -> Option<&Scalar<'_>> {
        if let Self::Scalar(scalar) = self { Some(scalar) } else { None }
    }

    fn visit(&self, field: &str, visit: impl FnMut(&Self) -> Result<(), NoKeys>) -> Result<(), NoKeys> {
        let value = self.members().iter().find(|(name, _)| name == field);
        value.into_iter().flat_map(|(_, value)| value.items()).try_for_each(visit)
    }
}

pub(super) fn any<T>(items: &[T], mut test: impl FnMut(&T) -> Result<bool>) -> Result<bool> {
    for item in items {
        if test(item)? {
            return Ok(true);
        }
    }
    Ok(false)
}

fn all<T>(items: &[T], mut test: impl FnMut(&T) -> Result<bool>) -> Result<bool> {
    any(items, |item| test(item).map(|passed| !passed)).map(|failed| !failed)
}
