//! What the compatibility check found.

use std::fmt;

use super::problem::Problem;
use crate::schema::place;

/// How sure a [`Finding`] is. Either kind makes a change unsafe.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FindingKind {
    /// The new code fails to read, or silently loses, something that the old code could write.
    Breaking,
    /// The change may be harmless, but the check cannot prove that.
    Unproven,
}

impl fmt::Display for FindingKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Breaking => "breaking",
            Self::Unproven => "cannot prove safe",
        })
    }
}

/// One reason why new code might not read old events.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Finding {
    event: String,
    version: u32,
    problem: Problem,
}

impl Finding {
    pub(super) fn new(event: &str, version: u32, problem: Problem) -> Self {
        Self { event: event.to_owned(), version, problem }
    }

    /// Whether the change is known to break, or only not known to be safe.
    pub fn kind(&self) -> FindingKind {
        self.problem.kind
    }

    /// The event's stored name in the old catalog.
    pub fn event(&self) -> &str {
        &self.event
    }

    /// The event's version.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// A JSON pointer into the payload, in which `*` stands for any item or key; empty for the whole event.
    pub fn path(&self) -> &str {
        &self.problem.path
    }

    /// What changed.
    pub fn problem(&self) -> &str {
        &self.problem.text
    }

    /// What to do about it.
    pub fn fix(&self) -> &str {
        &self.problem.fix
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {} version {}", self.kind(), self.event.escape_debug(), self.version)?;
        if !self.path().is_empty() {
            write!(f, " at {}", place(self.path()))?;
        }
        write!(f, ": {}\n  fix: {}", self.problem(), self.fix())
    }
}

/// The result of [`check`](crate::check()). It displays as its findings, without a final newline.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Report {
    pub(super) findings: Vec<Finding>,
}

impl Report {
    /// Whether the new code provably reads everything that the old code could write.
    pub fn is_safe(&self) -> bool {
        self.findings.is_empty()
    }

    /// The findings, in the order of the old catalog's events.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_safe() {
            return f.write_str("safe: the new catalog reads everything written under the old one");
        }
        f.write_str(&self.findings.iter().map(Finding::to_string).collect::<Vec<_>>().join("\n"))
    }
}
