//! What every writer must know: the indexed fields and the registered catalog. The text comes with each
//! reading, so a writer has the current one whenever it holds the lock.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::{
    EventRecord,
    backend::IndexRow,
    error::{Error, ErrorKind, Result},
    log::{ParsedEvent, keys},
};

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    #[serde(skip)]
    pub(super) text: String,
    /// Each indexed field, and whether the events from before it was declared are indexed too.
    pub(super) fields: BTreeMap<String, bool>,
    pub(super) catalog: Option<Registration>,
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

    pub(super) fn index_rows(&self, record: &EventRecord) -> Result<Vec<IndexRow>> {
        rows_for(record, self.fields.keys().map(String::as_str))
    }
}

/// The index rows of an event, if exactly these fields are indexed.
pub(super) fn rows_for<'a>(
    record: &EventRecord,
    fields: impl IntoIterator<Item = &'a str>,
) -> Result<Vec<IndexRow>> {
    let keys = keys::of_event(&ParsedEvent::new(record), fields)?;
    Ok(keys.into_iter().map(|key| IndexRow { key, sequence_number: record.sequence_number }).collect())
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
