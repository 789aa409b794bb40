//! Personal data: each subject's values are stored under a key of their own, and erasing the subject discards that key.
//!
//! The writer seals values under the write lock, and readers open them after they have been matched. Whatever is derived from
//! the values says whose they were, so that it ends with their erasure too.

pub(crate) mod failures;
pub(crate) mod fields;
#[cfg(feature = "personal")]
pub(crate) mod handle;
#[cfg_attr(not(feature = "personal"), path = "no_keys.rs")]
pub(crate) mod keys;
pub(crate) mod opening;
pub(super) mod sealing;
pub(crate) mod subject;
pub(crate) mod texts;

use fields::PersonalFields;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Core;
use crate::{
    Cursor, Store,
    error::{ErrorKind, Result},
};

/// What the settings of a store with personal data say about it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Setup {
    /// The names of the store's keys start with this, so that several stores can share a key store.
    id: Uuid,
    /// Its keys are in a key store, and not among its own entries.
    has_key_store: bool,
    /// The place after the last erasure. Every read brings it along, which is how each process learns of a new one.
    pub(super) last_erasure: Cursor,
    /// Every field that may hold a sealed value.
    pub(super) fields: PersonalFields,
}

/// What is known of a subject's key.
#[derive(Clone)]
#[cfg_attr(not(feature = "personal"), allow(dead_code, reason = "no key can be found without the feature"))]
pub(crate) enum Found {
    Key(keys::SubjectKey),
    Erased,
    Missing,
}

/// What a look-up does about a subject that has no key.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum IfMissing {
    Report,
    /// Unless there is a key store, this needs a transaction under the write lock.
    Create,
}

impl Core {
    /// A process of the first release, which a store of format 1 may have, would write the same fields in clear.
    pub(super) fn check_format_for_personal_data(&self) -> Result<()> {
        if self.backend.needs_migration() {
            return Err(ErrorKind::Incompatible
                .error("personal data needs a store of format 2; migrate this one with `factstr migrate`"));
        }
        Ok(())
    }
}

impl Store {
    pub(crate) fn has_master_key(&self) -> bool {
        self.core().config.keyring.check_has_master_key().is_ok()
    }

    /// Erasing takes the master key. And with a key store, an erasure that is imported would leave its subject's key there.
    pub(super) fn may_import_erasures(&self) -> bool {
        self.has_master_key() && !self.core().config.keyring.has_key_store()
    }

    /// The fields that the store has sealed, and those that the registered catalog declares.
    pub(crate) async fn declared_personal_fields(&self) -> Result<PersonalFields> {
        let settings = self.current_settings().await?;
        let mut fields = settings.personal.as_ref().map(|setup| setup.fields.clone()).unwrap_or_default();
        if let Some(rules) = self.current_rules().await? {
            fields.extend(&rules.personal);
        }
        Ok(fields)
    }
}
