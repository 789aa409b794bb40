//! Reading a whole store to find what is wrong with it. This layer looks into all those below it.

mod audit;
mod personal;
mod verify;

use std::fmt;

use crate::{EventRecord, Store, error::Result};

pub use verify::VerifyOptions;

/// How many problems are kept in full. The rest are only counted.
const KEPT: usize = 1000;

/// What [`Store::verify`] or [`Store::audit`] found.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inspection {
    /// How many events were read.
    pub event_count: u64,
    /// The first 1,000 problems.
    pub problems: Vec<Problem>,
    /// How many there are in all.
    pub problem_count: u64,
    /// What could not be checked, and what an audit finds [questionable](crate::Domain::warnings) in the domain. These are not
    /// problems.
    pub warnings: Vec<String>,
}

/// One thing that is wrong.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// What sort of thing.
    pub kind: ProblemKind,
    /// The place in the log, if the problem has one.
    pub sequence_number: Option<u64>,
    /// A sentence that names the place and the cause.
    pub message: String,
}

/// The classes of [`Problem`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProblemKind {
    /// Events are missing from the log.
    Gap,
    /// A record or its payload is damaged.
    Unreadable,
    /// A record disagrees with its neighbours about where their commit ends.
    Commit,
    /// An index row is missing or wrong. [`Store::rebuild_index`] corrects it.
    Index,
    /// A subscriber's checkpoint is past the head, or belongs to another log.
    Checkpoint,
    /// An event does not fit the registered catalog.
    Schema,
    /// An event does not decode with the domain's types.
    Decode,
    /// The domain has no type for an event.
    UnknownType,
    /// An event spells an id differently from its type, so that no load finds it.
    Id,
    /// The domain's types contradict each other, whatever the log holds.
    Definition,
    /// A personal field holds a value in clear, which no erasure reaches, or a sealed one that cannot be opened.
    Personal,
}

impl ProblemKind {
    /// A name for the kind that never changes, such as `"gap"`. The command line prints it.
    pub fn code(self) -> &'static str {
        match self {
            Self::Gap => "gap",
            Self::Unreadable => "unreadable",
            Self::Commit => "commit",
            Self::Index => "index",
            Self::Checkpoint => "checkpoint",
            Self::Schema => "schema",
            Self::Decode => "decode",
            Self::UnknownType => "unknown_type",
            Self::Id => "id",
            Self::Definition => "definition",
            Self::Personal => "personal",
        }
    }
}

impl Inspection {
    /// Whether nothing is wrong.
    pub fn is_clean(&self) -> bool {
        self.problem_count == 0
    }

    fn note(
        &mut self,
        kind: ProblemKind,
        sequence_number: impl Into<Option<u64>>,
        message: impl fmt::Display,
    ) {
        self.problem_count += 1;
        if self.problems.len() < KEPT {
            self.problems.push(Problem {
                kind,
                sequence_number: sequence_number.into(),
                message: message.to_string(),
            });
        }
    }

    fn note_gap(&mut self, first: u64, last: u64) {
        match last.checked_sub(first) {
            None => {}
            Some(0) => self.note(ProblemKind::Gap, first, format_args!("event {first} is missing")),
            Some(_) => {
                self.note(ProblemKind::Gap, first, format_args!("events {first} to {last} are missing"))
            }
        }
    }
}

impl fmt::Display for Inspection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.problems.iter().try_for_each(|problem| writeln!(f, "{}", problem.message))?;
        self.warnings.iter().try_for_each(|warning| writeln!(f, "warning: {warning}"))?;
        write!(f, "events: {}, problems: {}", self.event_count, self.problem_count)
    }
}

impl Store {
    /// Shows `check` every readable record, as it is stored and as readers get it, and notes those that are missing or
    /// unreadable.
    async fn inspect(
        &self,
        mut found: Inspection,
        head: u64,
        mut progress: impl FnMut(u64, u64),
        mut check: impl FnMut(&mut Inspection, &EventRecord, &EventRecord),
    ) -> Result<Inspection> {
        let mut after = 0;
        let mut last = 0;
        while after < head {
            let page = self.read_despite_damage(&mut after, head).await?;
            let readable: Vec<&EventRecord> =
                page.iter().filter_map(|(_, record)| record.as_ref().ok()).collect();
            let mut opened = self.open_despite_damage(&mut found, &readable).await?.into_iter();
            for (number, record) in page {
                found.note_gap(last + 1, number - 1);
                last = number;
                found.event_count += 1;
                match record {
                    Ok(record) => {
                        check(&mut found, &record, opened.next().flatten().as_ref().unwrap_or(&record))
                    }
                    Err(error) => found.note(ProblemKind::Unreadable, number, error),
                }
            }
            progress(after, head);
        }
        found.note_gap(last + 1, head);
        Ok(found)
    }
}
