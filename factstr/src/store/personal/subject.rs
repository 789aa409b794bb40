//! Whose data a value is, and whose data has gone into something that is derived from values.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{Found, IfMissing};
use crate::{
    Cursor,
    error::Result,
    store::{settings::Settings, source::Source},
};

/// One person, or whatever else is erased as a whole. It has one key.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "SubjectParts", into = "SubjectParts")]
pub(crate) struct Subject {
    /// The kind, and then the id.
    text: Arc<str>,
    kind_length: usize,
}

/// This is also the payload of an erasure.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SubjectParts {
    kind: String,
    id: String,
}

impl From<SubjectParts> for Subject {
    fn from(parts: SubjectParts) -> Self {
        Self::new(&parts.kind, &parts.id)
    }
}

impl From<Subject> for SubjectParts {
    fn from(subject: Subject) -> Self {
        Self { kind: subject.kind().to_owned(), id: subject.id().to_owned() }
    }
}

impl Subject {
    pub(crate) fn new(kind: &str, id: &str) -> Self {
        Self { text: [kind, id].concat().into(), kind_length: kind.len() }
    }

    /// Stands for all the subjects that are left after an erasure. The next erasure, whoever it is for, also erases this one.
    pub(super) fn everyone_after(erasure: Cursor) -> Self {
        Self::new("", &erasure.event_id().to_string())
    }

    pub(super) fn kind(&self) -> &str {
        &self.text[..self.kind_length]
    }

    pub(super) fn id(&self) -> &str {
        &self.text[self.kind_length..]
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={:?}", self.kind().escape_debug(), self.id())
    }
}

/// Whose personal data a state or a message may hold. It must not be given out once one of them is erased.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Subjects {
    /// `None` stands for several. They are not listed, so every erasure counts as one of theirs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) only: Option<Subject>,
    /// The place after the last erasure that is known to have spared them.
    pub(super) last_erasure: Cursor,
}

impl Subjects {
    pub(crate) fn add(to: &mut Option<Self>, more: &Self) {
        let Some(subjects) = to else {
            *to = Some(more.clone());
            return;
        };
        if subjects.only != more.only {
            subjects.only = None;
        }
        if more.last_erasure.sequence_number() < subjects.last_erasure.sequence_number() {
            subjects.last_erasure = more.last_erasure;
        }
    }

    /// The subject whose key seals their data.
    pub(super) fn key_holder(&self) -> Subject {
        self.only.clone().unwrap_or_else(|| Subject::everyone_after(self.last_erasure))
    }

    /// Whether there has been no erasure since they were last checked.
    pub(crate) fn are_current(&self, settings: &Settings) -> bool {
        self.last_erasure == settings.last_erasure()
    }

    /// Checks each against the erasures that the settings know of, and returns for each whether they have been spared.
    pub(crate) async fn check_all(
        source: Source<'_>,
        settings: &Settings,
        mut all: Vec<&mut Self>,
    ) -> Result<Vec<bool>> {
        let mut doubtful: Vec<&mut Self> = all
            .iter_mut()
            .map(|each| &mut **each)
            .filter(|each| each.only.is_some() && !each.are_current(settings))
            .collect();
        if let Some(setup) = settings.personal.as_ref().filter(|_| !doubtful.is_empty()) {
            let subjects: Vec<Subject> = doubtful.iter().map(|each| each.key_holder()).collect();
            let keys =
                source.core.config.keyring.look_up(source, setup, &subjects, IfMissing::Report).await?;
            for (each, key) in doubtful.iter_mut().zip(keys) {
                if matches!(key, Found::Key(_)) {
                    each.last_erasure = setup.last_erasure;
                }
            }
        }
        Ok(all.iter().map(|each| each.are_current(settings)).collect())
    }
}
