//! Keeping each type's events apart within the index of a field.
//!
//! One id can be shared by a few events of one type and by very many of another. So the low bits of a field's key are
//! replaced by a *tag*, which comes from the event's type. A query then looks up one key for each of its types, and
//! never meets the events of the others. The keys of one id stay next to each other, mostly in one page of the index.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::keys;

/// Two types share a tag once in 4,096 times, which costs speed and never changes an answer.
const TAG_BITS: i64 = 0xfff;

/// The part of a key that stands for a type of event.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct TypeTag(u16);

impl TypeTag {
    pub(crate) fn of(event_type: &str) -> Self {
        Self::of_type_key(keys::of_type(event_type))
    }

    pub(crate) fn of_type_key(key: i64) -> Self {
        Self((key & TAG_BITS) as u16)
    }

    pub(crate) fn put_on(self, field_key: i64) -> i64 {
        field_key & !TAG_BITS | i64::from(self.0)
    }
}

/// Which keys a store's index may hold for a field's value. It is part of the store's settings.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TypeTags {
    /// Every tag that an index row has. A query that names no types looks up all of them.
    pub(crate) used: BTreeSet<TypeTag>,
    /// The events up to this sequence number were indexed in format 1, and their keys have no tags yet.
    pub(crate) missing_through: u64,
}

impl TypeTags {
    /// The tags that events of these types, or of any type, can be found under.
    pub(super) fn of_types(&self, event_types: Option<&[String]>) -> Vec<TypeTag> {
        match event_types {
            Some(names) => {
                names.iter().map(|name| TypeTag::of(name)).filter(|tag| self.used.contains(tag)).collect()
            }
            None => self.used.iter().copied().collect(),
        }
    }
}
