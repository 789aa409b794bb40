use anyhow::Result;
use clap::Subcommand;
use serde_json::json;

use crate::{
    location::Location,
    terminal::{Column, Output, Progress, count, note},
};

const COLUMNS: &[Column] = &[("FIELD", "field"), ("EVENTS LEFT TO INDEX", "remaining")];

/// Add, list and rebuild the indexes on payload fields
#[derive(Subcommand)]
#[command(after_help = "Examples:\n  factstr index add account\n  factstr index list")]
pub enum Index {
    /// Index a top-level payload field, while writers go on; resumes an interrupted run
    Add {
        /// The field's name, taken literally
        field: String,
    },
    /// List the indexed fields
    List,
    /// Derive the index from the log again, and correct the rows that differ
    Rebuild,
}

impl Index {
    pub async fn run(self, location: &Location, output: &mut Output) -> Result<()> {
        let store = location.open().await?;
        match self {
            Self::Add { field } => {
                Progress::during("Indexing", store.add_index(&field)).await?;
                note(format_args!("{field:?} is indexed."));
            }
            Self::List => {
                let fields = store.indexes().await?;
                output.list(
                    COLUMNS,
                    fields.iter().map(|it| json!({"field": it.name, "remaining": it.remaining})),
                )?;
            }
            Self::Rebuild => {
                let repair = Progress::during("Rebuilding", store.rebuild_index()).await?;
                note(format_args!(
                    "Added {} and removed {}.",
                    count(repair.added, "index row"),
                    repair.removed
                ));
            }
        }
        Ok(())
    }
}
