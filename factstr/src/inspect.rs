//! Reading a whole store to find what is wrong with it.

use std::{collections::HashMap, fmt};

use crate::{
    Domain, EventRecord, Store,
    domain::{event_type::EventType, ids},
    error::{ErrorKind, Result},
    store::index_audit::IndexAudit,
};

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
    /// What an audit finds [questionable](Domain::warnings) in the domain. These are not problems.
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
        }
    }
}

/// How [`Store::verify_with`] runs.
#[derive(Default)]
#[must_use]
pub struct VerifyOptions<'a> {
    progress: Option<Box<dyn FnMut(u64, u64) + Send + 'a>>,
}

impl<'a> VerifyOptions<'a> {
    /// What [`verify`](Store::verify) uses.
    pub fn new() -> Self {
        Self::default()
    }

    /// Calls `report` from time to time, with the events read so far and their total.
    pub fn progress(mut self, report: impl FnMut(u64, u64) + Send + 'a) -> Self {
        self.progress = Some(Box::new(report));
        self
    }
}

impl fmt::Debug for VerifyOptions<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VerifyOptions").finish_non_exhaustive()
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
    /// Checks the log, the index, the checkpoints and the registered catalog against each other, in bounded
    /// memory, while writers go on.
    pub async fn verify(&self) -> Result<Inspection> {
        self.verify_with(VerifyOptions::new()).await
    }

    /// As [`verify`](Self::verify), with reports of its progress.
    pub async fn verify_with(&self, mut options: VerifyOptions<'_>) -> Result<Inspection> {
        let rules = self.current_rules().await?;
        let mut index = IndexAudit::begin(self).await?;
        let head = index.head;
        let mut open_commit = None;
        let check = |found: &mut Inspection, record: &EventRecord| {
            let number = record.sequence_number;
            let end = record.commit_end;
            if !(number..=head).contains(&end)
                || open_commit.is_some_and(|open| open >= number && open != end)
            {
                found.note(
                    ProblemKind::Commit,
                    number,
                    format_args!(
                        "{} is in no whole commit: it says that its commit ends at {end}",
                        record.label()
                    ),
                );
            }
            open_commit = Some(end).filter(|&end| end <= head);
            index.expect(record);
            if let Err(error) = record.check() {
                found.note(
                    ProblemKind::Unreadable,
                    number,
                    format_args!("event {number} cannot be read: {error}"),
                );
            } else if let Some(Err(error)) = rules.as_ref().map(|rules| rules.check(record)) {
                found.note(ProblemKind::Schema, number, format_args!("at sequence number {number}: {error}"));
            }
        };
        let progress = |done, total| {
            if let Some(report) = &mut options.progress {
                report(done, total);
            }
        };
        let mut found = self.inspect(Inspection::default(), head, progress, check).await?;

        index.weigh_index().await?;
        while let Some(differences) = index.next_differences().await? {
            for (rows, what) in
                [(differences.missing, "lacks a row for"), (differences.stray, "has a wrong row for")]
            {
                for row in rows {
                    let number = row.sequence_number;
                    found.note(
                        ProblemKind::Index,
                        number,
                        format_args!("the index {what} event {number} (key {})", row.key),
                    );
                }
            }
        }
        for subscriber in self.subscribers().await? {
            let name = &subscriber.name;
            let position = subscriber.position;
            match self.check_cursor(subscriber.cursor).await {
                Err(error) if error.kind() == ErrorKind::Diverged => {
                    let what = if position > head {
                        format!("is past the head, {head}")
                    } else {
                        "belongs to another log".to_owned()
                    };
                    found.note(
                        ProblemKind::Checkpoint,
                        position,
                        format_args!("the checkpoint of {name:?}, at {position}, {what}"),
                    );
                }
                Err(error) if error.kind() != ErrorKind::Corrupt => return Err(error),
                _ => {}
            }
        }
        Ok(found)
    }

    /// Decodes the whole history with the domain's types, upgrades included, and lists what fails. Run it with
    /// new code against the real store before a deploy. An event type that the domain lacks is listed once.
    ///
    /// It also lists events that no load would find by their id, and what [`Domain::catalog`] would refuse.
    pub async fn audit(&self, domain: &Domain) -> Result<Inspection> {
        let mut found = Inspection { warnings: domain.warnings(), ..Inspection::default() };
        for mistake in domain.mistakes() {
            found.note(ProblemKind::Definition, None, mistake);
        }
        let mut readers_by_name = HashMap::new();
        let check = |found: &mut Inspection, record: &EventRecord| {
            let is_new_name = !readers_by_name.contains_key(&record.event_type);
            let readers = readers_by_name
                .entry(record.event_type.clone())
                .or_insert_with(|| readers_of(domain, record));
            if readers.is_empty() && is_new_name {
                let message = format_args!(
                    "the domain has no type for {}, nor for later events of that name",
                    record.label()
                );
                found.note(ProblemKind::UnknownType, record.sequence_number, message);
            }
            if let Err((kind, message)) = readers.iter().try_for_each(|reader| audit_record(reader, record)) {
                found.note(kind, record.sequence_number, message);
            }
        };
        self.inspect(found, self.head().await?.sequence_number(), |_, _| {}, check).await
    }

    /// Shows `check` every readable record, and notes those that are missing or unreadable.
    async fn inspect(
        &self,
        mut found: Inspection,
        head: u64,
        mut progress: impl FnMut(u64, u64),
        mut check: impl FnMut(&mut Inspection, &EventRecord),
    ) -> Result<Inspection> {
        let mut after = 0;
        let mut last = 0;
        while after < head {
            for (number, record) in self.salvage(&mut after, head).await? {
                found.note_gap(last + 1, number - 1);
                last = number;
                found.event_count = found.event_count + 1;
                match record {
                    Ok(record) => check(&mut found, &record),
                    Err(error) => found.note(ProblemKind::Unreadable, number, error),
                }
            }
            progress(after, head);
        }
        found.note_gap(last + 1, head);
        Ok(found)
    }
}

/// The types that must read events of this record's name: the newest, and any that a state or a subscriber takes.
fn readers_of(domain: &Domain, record: &EventRecord) -> Vec<&'static EventType> {
    let has_name = |event: &&EventType| event.has_name(&record.event_type);
    let newest = domain.events.iter().copied().filter(has_name).max_by_key(|event| event.version);
    let mut readers: Vec<_> =
        domain.readers.iter().map(|&(_, event)| event).filter(has_name).chain(newest).collect();
    readers.sort_by_key(|event| (event.type_id)());
    readers.dedup_by_key(|event| (event.type_id)());
    readers
}

fn audit_record(reader: &EventType, record: &EventRecord) -> Result<(), (ProblemKind, String)> {
    let undecodable = |error: crate::Error| (ProblemKind::Decode, error.to_string());
    let mut rewritten = (reader.read)(record).map_err(undecodable)?;
    let Some(own) = reader.chain().find(|link| link.version == record.schema_version) else { return Ok(()) };
    if own.version != reader.version && own.has_name(&record.event_type) {
        rewritten = (own.read)(record).map_err(undecodable)?;
    } else if own.version != reader.version {
        return Ok(());
    }
    match ids::misspelt(own, record, &rewritten).map_err(undecodable)? {
        None => Ok(()),
        Some(field) => Err((
            ProblemKind::Id,
            format!(
                "{} spells its id `{field}` differently from `{}`, so no load finds it",
                record.label(),
                own.rust_name
            ),
        )),
    }
}
