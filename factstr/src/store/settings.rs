//! What every writer must know: the indexed fields and the registered catalog. The text comes with each
//! reading, so a writer has the current one whenever it holds the lock.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{Core, tx::Tx};
use crate::{
    backend::IndexRow,
    error::{Error, ErrorKind, Result},
    log::{Subject, keys},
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
    pub(super) fn parse(text: String) -> Result<Self> {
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

    pub(super) async fn save(&self, tx: &Tx) -> Result<()> {
        tx.get().await?.set_settings(&super::entries::to_json(self)?).await
    }

    pub(super) fn is_complete(&self, field: &str) -> bool {
        self.fields.get(field) == Some(&true)
    }

    /// The index rows of an event that is about to be moved `offset` places along the log.
    pub(super) fn index_rows(&self, event: &Subject<'_>, offset: u64) -> Result<Vec<IndexRow>> {
        let mut rows = rows_for(event, self.fields.keys().map(String::as_str))?;
        rows.iter_mut().for_each(|row| row.sequence_number += offset);
        Ok(rows)
    }
}

/// The index rows of an event, if exactly these fields are indexed.
pub(super) fn rows_for<'a>(
    event: &Subject<'_>,
    fields: impl IntoIterator<Item = &'a str>,
) -> Result<Vec<IndexRow>> {
    let sequence_number = event.record().sequence_number;
    Ok(keys::of_event(event, fields)?.into_iter().map(|key| IndexRow { key, sequence_number }).collect())
}

impl Core {
    pub(super) fn last_settings(&self) -> Arc<Settings> {
        self.settings.read().clone()
    }

    /// The settings that a reading came with.
    pub(super) fn settings_from(&self, text: String) -> Result<Arc<Settings>> {
        let last = self.last_settings();
        if last.text == text {
            return Ok(last);
        }
        let settings = Arc::new(Settings::parse(text)?);
        *self.settings.write() = settings.clone();
        Ok(settings)
    }
}
