//! How keys are named and written where they are kept.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{
    cipher::{self, MasterKey, SubjectKey},
    key_store::KEYS,
};
use crate::{
    error::Result,
    store::{
        entries,
        personal::{Setup, subject::Subject},
    },
};

/// What takes the place of an erased subject's key.
pub(in crate::store::personal) const ERASED_ENTRY: &str = r#"{"erased":true}"#;

/// A subject's key, or without one the *header*, which says what master key new keys must be wrapped with.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::store::personal) struct Entry {
    /// The fingerprint of the master key.
    pub(in crate::store::personal) master: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(super) key: String,
}

impl Entry {
    pub(in crate::store::personal) fn parse(name: &str, text: &str) -> Result<Self> {
        KEYS.parse(name, text)
    }

    pub(in crate::store::personal) fn text(master: &MasterKey, key: Option<&SubjectKey>) -> Result<String> {
        let key = key.map(|key| master.wrap(key)).unwrap_or_default();
        entries::to_json(&Self { master: master.fingerprint.to_string(), key })
    }
}

impl Setup {
    /// What the names of all this store's entries start with.
    pub(in crate::store::personal) fn prefix(&self) -> String {
        format!("{}/", self.id.simple())
    }

    pub(in crate::store::personal) fn header_name(&self) -> String {
        self.prefix() + "master"
    }

    pub(in crate::store::personal) fn key_name(&self, subject: &Subject) -> String {
        self.prefix() + &cipher::hex(&Sha256::digest(cipher::associated_data([subject.kind(), subject.id()])))
    }
}
