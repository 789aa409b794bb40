//! A finding before it is tied to an event.

use super::FindingKind;
use crate::schema::step;

const NEW_VERSION: &str = "keep this version as it was and add a new one that upgrades from it";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Problem {
    pub(super) kind: FindingKind,
    /// Relative to the value under comparison.
    pub(super) path: String,
    pub(super) text: String,
    pub(super) fix: String,
}

impl Problem {
    pub(super) fn breaking(text: impl Into<String>) -> Self {
        let fix = NEW_VERSION.to_owned();
        Self { kind: FindingKind::Breaking, path: String::new(), text: text.into(), fix }
    }

    pub(super) fn unproven(text: impl Into<String>) -> Self {
        Self { kind: FindingKind::Unproven, ..Self::breaking(text) }
    }

    /// Offers a smaller fix before that of a new version.
    pub(super) fn or_first(self, fix: &str) -> Self {
        Self { fix: format!("{fix}; or {}", self.fix), ..self }
    }

    /// Replaces the fix, where a new version would not help.
    pub(super) fn fixed_by(self, fix: impl Into<String>) -> Self {
        Self { fix: fix.into(), ..self }
    }

    /// The problem as seen from the array or object that holds the value.
    pub(super) fn under(self, key: &str) -> Self {
        Self { path: step(key) + &self.path, ..self }
    }
}
