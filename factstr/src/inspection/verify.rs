//! Checking what a store holds against itself.

use std::fmt;

use super::{Inspection, ProblemKind};
use crate::{
    EventRecord, Store,
    error::{ErrorKind, Result},
    store::index_audit::IndexAudit,
};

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

impl Store {
    /// Checks the log, the index, the checkpoints, personal data and the registered catalog against each other, in bounded
    /// memory, while writers go on.
    pub async fn verify(&self) -> Result<Inspection> {
        self.verify_with(VerifyOptions::new()).await
    }

    /// As [`verify`](Self::verify), with reports of its progress.
    pub async fn verify_with(&self, mut options: VerifyOptions<'_>) -> Result<Inspection> {
        let rules = self.current_rules().await?;
        let personal = self.declared_personal_fields().await?;
        let mut index = IndexAudit::begin(self).await?;
        let head = index.head;
        let mut open_commit = None;
        let check = |found: &mut Inspection, record: &EventRecord, opened: &EventRecord| {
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
            } else if let Some(Err(error)) = rules.as_ref().map(|rules| rules.check(opened)) {
                found.note(ProblemKind::Schema, number, format_args!("at sequence number {number}: {error}"));
            }
            for value in
                personal.values(record.into()).unwrap_or_default().iter().filter(|value| value.is_clear())
            {
                let message =
                    format_args!("{} has the personal field {:?} in clear", record.label(), value.field);
                found.note(ProblemKind::Personal, number, message);
            }
        };
        let progress = |done, total| {
            if let Some(report) = &mut options.progress {
                report(done, total);
            }
        };
        let mut found = self.inspect(Inspection::default(), head, progress, check).await?;

        index.subtract_index().await?;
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
}
