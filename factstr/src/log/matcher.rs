//! The one definition of which events a query matches, and of the keys that can find them.

use super::{
    EventFilter, FieldPath, Index, ParsedEvent, TypeTags, keys,
    pattern::{Pattern, any},
    wellformed,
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

/// How to find the events that a matcher might accept.
pub(crate) struct IndexLookup {
    /// Every match has one of these keys. `None` means that the whole log must be read.
    pub(crate) keys: Option<Vec<i64>>,
    /// No index serves one of the predicates.
    pub(crate) lacks_an_index: bool,
}

/// The forms in which an index may have the keys of payloads.
#[derive(Clone, Copy)]
pub(crate) struct KeyForms<'a> {
    /// `None` if the keys have no tags.
    pub(crate) tags: Option<&'a TypeTags>,
    /// Some events may have the key [of crowded events](keys::of_crowded_events) in place of their own.
    pub(crate) has_crowded_events: bool,
}

impl KeyForms<'_> {
    /// The forms that [`keys::of_event`] gives.
    pub(crate) const IN_MEMORY: Self = Self { tags: None, has_crowded_events: true };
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

    /// Whether it looks at this top-level field in events of this type.
    pub(crate) fn looks_at(&self, event_type: &str, field: &str) -> bool {
        let Self::Filters(filters) = self else { return false };
        filters.iter().any(|filter| {
            filter.allows_type(event_type)
                && filter.predicates.iter().flatten().any(|pattern| pattern.has_field(field))
        })
    }

    pub(crate) fn index_lookup<'a>(
        &self,
        indexes: impl Iterator<Item = &'a Index> + Clone,
        forms: KeyForms<'_>,
    ) -> IndexLookup {
        let filters = match self {
            Self::Filters(filters) => filters,
            Self::IdempotencyKeys(wanted) => {
                let keys = wanted.iter().map(|key| keys::of_idempotency_key(key)).collect();
                return IndexLookup { keys: Some(keys), lacks_an_index: false };
            }
        };
        let mut keys = Vec::new();
        let mut is_complete = true;
        let mut lacks_an_index = false;
        for filter in filters.iter().filter(|filter| filter.can_match()) {
            if let Some(payload_keys) = filter.payload_keys(indexes.clone(), forms) {
                keys.extend(payload_keys);
                continue;
            }
            lacks_an_index |= filter.predicates.is_some();
            is_complete &= filter.types.is_some();
            keys.extend(filter.types.iter().flatten().map(|name| keys::of_type(name)));
        }
        keys.sort_unstable();
        keys.dedup();
        IndexLookup { keys: is_complete.then_some(keys), lacks_an_index }
    }

    /// For each predicate that none of the indexes serves, the paths that one could be on, if there are any.
    pub(crate) fn unindexed_paths<'a>(
        &self,
        indexes: impl Iterator<Item = &'a Index> + Clone,
    ) -> Vec<Vec<FieldPath>> {
        let Self::Filters(filters) = self else { return Vec::new() };
        let patterns = filters
            .iter()
            .filter(|filter| filter.can_match())
            .flat_map(|filter| &filter.predicates)
            .flatten();
        let unindexed = patterns.filter(|pattern| pattern.key(indexes.clone()).is_none());
        unindexed.map(Pattern::fixed_paths).filter(|paths| !paths.is_empty()).collect()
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
        if !self.allows_type(event.view.event_type) {
            return Ok(false);
        }
        match &self.predicates {
            None => Ok(true),
            Some(patterns) => any(patterns, |pattern| pattern.matches(event.root()?, event)),
        }
    }

    fn allows_type(&self, event_type: &str) -> bool {
        self.types.as_ref().is_none_or(|types| types.iter().any(|name| name == event_type))
    }

    fn can_match(&self) -> bool {
        self.types.as_ref().is_none_or(|types| !types.is_empty())
    }

    /// Keys of which every match has one for its payload, if the indexes serve all the predicates.
    fn payload_keys<'a>(
        &self,
        indexes: impl Iterator<Item = &'a Index> + Clone,
        forms: KeyForms<'_>,
    ) -> Option<Vec<i64>> {
        let mut plain_keys = Vec::new();
        for pattern in self.predicates.as_ref()? {
            let (key, index) = pattern.key(indexes.clone())?;
            plain_keys.push(key);
            if forms.has_crowded_events && index.paths().len() > 1 {
                plain_keys.push(keys::of_crowded_events());
            }
        }
        let Some(tags) = forms.tags else { return Some(plain_keys) };
        let mut keys = Vec::new();
        for tag in tags.of_types(self.types.as_deref()) {
            keys.extend(plain_keys.iter().map(|&key| tag.put_on(key)));
        }
        if tags.missing_through > 0 {
            keys.extend(plain_keys);
        }
        Some(keys)
    }
}
