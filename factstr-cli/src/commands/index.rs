use anyhow::Result;
use clap::Subcommand;
use factstr::{FieldPath, IndexedField};
use serde_json::{Value, json};

use crate::{
    location::Location,
    terminal::{Column, Output, Progress, count, note},
};

const COLUMNS: &[Column] = &[("FIELD", "field"), ("EVENTS LEFT TO INDEX", "remaining")];

/// Add, list and rebuild the indexes on payload fields
#[derive(Subcommand)]
#[command(
    after_help = "Examples:\n  factstr index add account\n  factstr index add --path lines.product_id\n  factstr index list"
)]
pub enum Index {
    /// Index a payload field, while writers go on; resumes an interrupted run
    Add {
        /// A top-level field's name, taken literally
        #[arg(required_unless_present = "paths", conflicts_with = "paths")]
        field: Option<String>,
        /// A value further down, such as lines.product_id; repeat it for one index on the combination of several
        ///
        /// The path goes on in each item of a list. Write \. for a dot within a name.
        #[arg(long = "path", value_name = "PATH")]
        paths: Vec<FieldPath>,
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
            Self::Add { field, mut paths } => {
                let name = field.clone().unwrap_or_else(|| {
                    paths.iter().map(FieldPath::to_string).collect::<Vec<_>>().join(" + ")
                });
                paths.extend(field.map(FieldPath::field));
                Progress::during("Indexing", store.add_index_on(paths)).await?;
                note(format_args!("{name:?} is indexed."));
            }
            Self::List => {
                output.list(COLUMNS, store.indexes().await?.iter().map(row))?;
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

/// Whether the index is on one top-level field, and so is fully described by its name.
pub fn is_on_a_field(index: &IndexedField) -> bool {
    index.paths == [FieldPath::field(&index.name)]
}

fn row(index: &IndexedField) -> Value {
    let mut row = json!({"field": index.name, "remaining": index.remaining});
    if !is_on_a_field(index) {
        row["paths"] = json!(index.paths);
    }
    row
}
