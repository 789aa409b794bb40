//! The one definition of which events a query matches, and of the keys that can find them.

use super::{
    EventFilter, ParsedEvent, TypeTags,
    json::{Node, Scalar},
    keys, wellformed,
};
use crate::error::{Error, ErrorKind, Result};

pub(crate) enum Matcher {
    /// Any of the filters. Unlike in a query, an empty list matches nothing.
    Filters(Vec<Filter>),
    /// The first event of a commit that has one of these keys.
    IdempotencyKeys(Vec<String>),
}

pub(crate) struct Filter {
    types: Option<Vec<String>>,
    predicates: Option<Vec<Pattern>>,
}

enum Pattern {
    Scalar(Scalar<'static>),
    Array(Vec<Pattern>),
    Object(Vec<(String, Pattern)>),
}

/// How to find the events that a matcher might accept.
pub(crate) struct IndexLookup<'a> {
    /// Every match has one of these keys. `None` means that the whole log must be read.
    pub(crate) keys: Option<Vec<i64>>,
    /// Fields that would spare a scan if they were indexed.
    pub(crate) unindexed: Vec<&'a str>,
}

impl Matcher {
    pub(crate) fn all() -> Self {
        Self::Filters(vec![Filter { types: None, predicates: None }])
    }

    /// Compiles the filters of a query, where an empty list matches everything.
    pub(crate) fn new(filters: &[EventFilter]) -> Result<Self> {
        if filters.is_empty() {
            return Ok(Self::all());
        }
        filters.iter().map(Filter::new).collect::<Result<_>>().map(Self::Filters)
    }

    pub(crate) fn matches(&self, event: &ParsedEvent<'_>) -> Result<bool> {
        match self {
            Self::Filters(filters) => any(filters, |filter| filter.matches(event)),
            Self::IdempotencyKeys(wanted) => Ok(wanted.iter().any(|key| event.idempotency_key == Some(key))),
        }
    }

    /// `tags` is `None` for an index whose keys have none.
    pub(crate) fn index_lookup(
        &self,
        indexed: impl Fn(&str) -> bool,
        tags: Option<&TypeTags>,
    ) -> IndexLookup<'_> {
        let filters = match self {
            Self::Filters(filters) => filters,
            Self::IdempotencyKeys(wanted) => {
                let keys = wanted.iter().map(|key| keys::of_idempotency_key(key)).collect();
                return IndexLookup { keys: Some(keys), unindexed: Vec::new() };
            }
        };
        let mut unindexed = Vec::new();
        let mut keys = Vec::new();
        let mut complete = true;
        for filter in filters {
            complete &= filter.add_keys(&mut keys, &indexed, tags, &mut unindexed).is_some();
        }
        keys.sort_unstable();
        keys.dedup();
        let keys = complete.then_some(keys);
        IndexLookup { keys, unindexed }
    }
}

impl Filter {
    fn new(filter: &EventFilter) -> Result<Self> {
        let compile = |text: &str| {
            // The check also bounds the depth to which patterns recurse.
            wellformed::check(text)
                .map_err(|error| error.with_kind(ErrorKind::InvalidInput).context("a payload predicate"))?;
            Pattern::new(text)
                .map_err(|error| Error::caused(ErrorKind::InvalidInput, "a payload predicate", error))
        };
        let predicates =
            filter.payload_predicates().map(|list| list.iter().map(|text| compile(text.as_str())).collect());
        Ok(Self { types: filter.event_types().map(<[String]>::to_vec), predicates: predicates.transpose()? })
    }

    fn matches(&self, event: &ParsedEvent<'_>) -> Result<bool> {
        if self.types.as_ref().is_some_and(|types| !types.iter().any(|name| name == event.view.event_type)) {
            return Ok(false);
        }
        match &self.predicates {
            None => Ok(true),
            Some(patterns) => any(patterns, |pattern| pattern.matches(event.root()?, event)),
        }
    }

    /// Adds keys of which every match has one, if there are such.
    fn add_keys<'a>(
        &'a self,
        keys: &mut Vec<i64>,
        indexed: &impl Fn(&str) -> bool,
        tags: Option<&TypeTags>,
        unindexed: &mut Vec<&'a str>,
    ) -> Option<()> {
        if self.types.as_deref().is_some_and(<[_]>::is_empty) {
            return Some(());
        }
        let mut key_of = |pattern: &'a Pattern| {
            let key = pattern.field_keys().find(|(field, _)| indexed(field)).map(|(_, key)| key);
            if key.is_none() {
                unindexed.extend(pattern.field_keys().map(|(field, _)| field).next());
            }
            key
        };
        let by_field: Option<Vec<i64>> =
            self.predicates.as_ref().and_then(|patterns| patterns.iter().map(&mut key_of).collect());
        let Some(field_keys) = by_field else {
            keys.extend(self.types.as_ref()?.iter().map(|name| keys::of_type(name)));
            return Some(());
        };
        for tag in tags.map(|tags| tags.of_types(self.types.as_deref())).unwrap_or_default() {
            keys.extend(field_keys.iter().map(|&key| tag.put_on(key)));
        }
        if tags.is_none_or(|tags| tags.missing_through > 0) {
            keys.extend(field_keys);
        }
        Some(())
    }
}

impl Pattern {
    fn new(text: &str) -> serde_json::Result<Self> {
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

    fn matches<'a>(&self, value: &Node<'a>, event: &ParsedEvent<'a>) -> Result<bool> {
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

    /// For each top-level field that pins a scalar, a key that every match has if the field is indexed.
    fn field_keys(&self) -> impl Iterator<Item = (&str, i64)> {
        let members = if let Self::Object(members) = self { members.as_slice() } else { &[] };
        members.iter().filter_map(|(field, pattern)| {
            let candidates =
                if let Self::Array(items) = pattern { items } else { std::slice::from_ref(pattern) };
            let key = candidates.iter().find_map(|candidate| match candidate {
                Self::Scalar(scalar) => keys::of_field(field, scalar),
                _ => None,
            });
            Some((&**field, key?))
        })
    }
}

fn any<T>(items: &[T], mut test: impl FnMut(&T) -> Result<bool>) -> Result<bool> {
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
