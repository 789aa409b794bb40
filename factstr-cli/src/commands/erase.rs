use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use factstr::{ErrorKind, schema::ERASURE_EVENT};
use serde_json::json;

use super::personal::Subject;
use crate::{
    exit::usage,
    input::{self, Text, json::JsonRows},
    location::Location,
    terminal::{Column, Output, note},
};

const EXAMPLES: &str = "Examples:
  factstr erase patient_id=p-17 --yes
  factstr query --type factstr.subject-erased > erasures.jsonl
  factstr erase --from erasures.jsonl --yes --store restored.db";

const COLUMNS: &[Column] = &[("KIND", "kind"), ("ID", "id"), ("#", "sequence_number")];

/// Erase a subject's personal data, for good
///
/// It discards the subject's key, and appends an event that says so. FACTSTR_MASTER_KEY must hold the master key.
/// Erasing again is harmless.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Erase {
    /// The kind of id, and the subject's id
    #[arg(value_name = "KIND=ID", required_unless_present = "from")]
    subjects: Vec<Subject>,
    /// Erase each subject in this file, which has what `erase` or a query for its events has printed; - for standard input
    #[arg(long, value_name = "FILE", conflicts_with = "subjects")]
    from: Option<PathBuf>,
    /// Confirm it, since it cannot be undone
    #[arg(long)]
    yes: bool,
}

impl Erase {
    pub async fn run(self, location: &Location, output: &mut Output) -> Result<()> {
        if !self.yes {
            return Err(usage("an erasure cannot be undone; add --yes to go on"));
        }
        let subjects = match &self.from {
            Some(path) => read_subjects(path).context(input::name(path))?,
            None => self.subjects,
        };
        let personal_data = location.open().await?.personal_data();
        let mut rows = Vec::new();
        let mut failure = None;
        for Subject { kind, id } in subjects {
            match personal_data.erase(&kind, &id).await {
                Ok(erasure) => {
                    if erasure.is_repeat {
                        note(format_args!("The {kind:?} {id:?} had been erased already."));
                    } else if !erasure.had_key && self.from.is_none() {
                        note(format_args!(
                            "The {kind:?} {id:?} had no personal data, and now none can be stored."
                        ));
                    }
                    rows.push(json!({"kind": kind, "id": id, "sequence_number": erasure.sequence_number}));
                }
                // A backup may be older than the first data of a kind.
                Err(error) if error.kind() == ErrorKind::NotFound && self.from.is_some() => {
                    note(format_args!("Skipping the {kind:?} {id:?}: {error}."));
                }
                // One subject that cannot be erased must not leave the later ones in place.
                Err(error) if error.kind() == ErrorKind::Incompatible => failure = failure.or(Some(error)),
                Err(error) => {
                    failure = Some(error);
                    break;
                }
            }
        }
        // Every erasure has been tried before this can find its reader gone.
        let printed = if rows.is_empty() && failure.is_some() { Ok(()) } else { output.list(COLUMNS, rows) };
        failure.map_or(printed, |error| Err(error.into()))
    }
}

fn read_subjects(path: &Path) -> Result<Vec<Subject>> {
    let mut rows = JsonRows::new(Text::new(input::open(path)?, None, "convert it to UTF-8")?);
    let mut subjects = Vec::new();
    while let Some(mut row) = rows.next_row()? {
        if row.find("event_type").is_none() {
            subjects.push(Subject { kind: row.require("kind")?.decode()?, id: row.require("id")?.decode()? });
            continue;
        }
        let event_type = row.require("event_type")?;
        if event_type.decode::<String>()? != ERASURE_EVENT {
            return Err(event_type.error("this event is no erasure"));
        }
        subjects.push(row.require("payload")?.decode()?);
    }
    Ok(subjects)
}
