//! What every writer must know: how events are indexed, and the registered catalog. The text comes with each
//! reading, so a writer has the current one whenever it holds the lock.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, ErrorKind, Result},
    log::{IndexLookup, Matcher, TypeTags},
};

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    #[serde(skip)]
    pub(super) text: String,
    /// Each indexed field, and whether the events from before it was declared are indexed too.
    pub(super) fields: BTreeMap<String, bool>,
    pub(super) catalog: Option<Registration>,
    /// It is `None` while the index is that of format 1, or has no fields yet.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) type_tags: Option<TypeTags>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Registration {
    pub(super) digest: String,
    pub(super) strict: bool,
}

impl Settings {
    fn parse(text: String) -> Result<Self> {
        // A setting that this release does not know may be a rule that it would break.
        let parsed = if text.is_empty() { Ok(Self::default()) } else { serde_json::from_str(&text) };
        let parsed = parsed.map_err(|error| {
            Error::caused(
                ErrorKind::Incompatible,
                "the store's settings are damaged or from a newer release",
                error,
            )
        })?;
        Ok(Self { text, ..parsed })
    }

    pub(super) fn to_text(&self) -> Result<String> {
        serde_json::to_string(self)
            .map_err(|error| Error::caused(ErrorKind::Storage, "cannot write the settings", error))
    }

    pub(super) fn is_complete(&self, field: &str) -> bool {
        self.fields.get(field) == Some(&true)
    }

    /// The indexed fields, complete or not.
    pub(super) fn field_names(&self) -> impl Iterator<Item = &str> + Clone {
        self.fields.keys().map(String::as_str)
    }

    /// How the store's index finds the matcher's events.
    pub(super) fn index_lookup<'a>(&self, matcher: &'a Matcher) -> IndexLookup<'a> {
        matcher.index_lookup(|field| self.is_complete(field), self.type_tags.as_ref())
    }

    /// Whether the keys of this stored event's fields have the tag of its type.
    pub(super) fn is_tagged(&self, sequence_number: u64) -> bool {
        self.type_tags.as_ref().is_some_and(|tags| sequence_number > tags.missing_through)
    }
}

/// The settings that were seen last. Every use of them is confirmed against those of a reading.
pub(super) struct SettingsCache(RwLock<Arc<Settings>>);

impl SettingsCache {
    pub(super) fn new(text: String) -> Result<Self> {
        Ok(Self(RwLock::new(Arc::new(Settings::parse(text)?))))
    }

    pub(super) fn last(&self) -> Arc<Settings> {
        self.0.read().clone()
    }

    /// The settings that a reading came with.
    pub(super) fn update(&self, text: String) -> Result<Arc<Settings>> {
        let last = self.last();
        if last.text == text {
            return Ok(last);
        }
        let settings = Arc::new(Settings::parse(text)?);
        *self.0.write() = settings.clone();
        Ok(settings)
    }
}
