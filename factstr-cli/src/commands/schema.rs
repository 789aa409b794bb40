use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::{
    Subcommand,
    builder::{PossibleValuesParser, TypedValueParser},
};
use factstr::{
    CatalogOptions, ErrorKind,
    schema::{self, Catalog, FindingKind, Format, Report},
};
use serde_json::json;

use crate::{
    input::{self, Text},
    location::Location,
    terminal::{Output, count, note},
};

const EXAMPLES: &str = "Examples:
  factstr schema check released.json catalog.json
  factstr schema export catalog.json --format typescript --out web/src/events
  factstr schema register catalog.json --strict
  factstr schema show | factstr schema check - catalog.json";

/// Check, export and register event catalogs
#[derive(Subcommand)]
#[command(after_help = EXAMPLES)]
pub enum Schema {
    /// Exit with 1 if code with the catalog NEW might fail to read events written under OLD
    Check {
        /// The catalog that events were written under; - for standard input
        old: PathBuf,
        /// The catalog of the code that is to read them
        new: PathBuf,
    },
    /// Write a catalog as a contract for other languages
    Export {
        /// A catalog file
        catalog: PathBuf,
        /// What to write
        #[arg(long, value_parser = formats())]
        format: Format,
        /// The folder to write to; it is created if need be
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
    /// Store a catalog, so that every append from every process must fit it
    Register {
        /// A catalog file
        catalog: PathBuf,
        /// Refuse event types that the catalog does not list
        #[arg(long)]
        strict: bool,
        /// Allow such types again; without either flag the store stays as it is
        #[arg(long, conflicts_with = "strict")]
        no_strict: bool,
        /// Replace the registered catalog even if the change is breaking
        #[arg(long)]
        force: bool,
    },
    /// Print the registered catalog
    Show,
}

fn formats() -> impl TypedValueParser<Value = Format> {
    PossibleValuesParser::new(Format::ALL.iter().map(|format| format.name())).try_map(|name| name.parse())
}

impl Schema {
    pub async fn run(self, location: &Location, output: &mut Output) -> Result<()> {
        match self {
            Self::Check { old, new } => {
                let report = schema::check(&read(&old)?, &read(&new)?);
                let printed = print(&report, output);
                if !report.is_safe() {
                    bail!("the change is not safe: {}", count(report.findings().len(), "finding"));
                }
                printed
            }
            Self::Export { catalog, format, out } => {
                let files = schema::export(&read(&catalog)?, format)?;
                schema::write_files(&files, &out)?;
                note(format_args!("Wrote {} to {out:?}.", count(files.len(), "file")));
                Ok(())
            }
            Self::Register { catalog, strict, no_strict, force } => {
                let options = CatalogOptions::new().force(force);
                register(
                    location,
                    &read(&catalog)?,
                    if strict || no_strict { options.strict(strict) } else { options },
                )
                .await
            }
            Self::Show => {
                let catalog = location.open().await?.catalog().await?;
                output.text(catalog.context("the store has no registered catalog")?.to_json().trim_end())
            }
        }
    }
}

fn print(report: &Report, output: &mut Output) -> Result<()> {
    if !output.asked_for_json {
        return output.text(&report.to_string());
    }
    report.findings().iter().try_for_each(|finding| {
        let row = json!({
            "kind": if finding.kind() == FindingKind::Breaking { "breaking" } else { "unproven" },
            "event_type": finding.event(),
            "schema_version": finding.version(),
            "path": finding.path(),
            "problem": finding.problem(),
            "fix": finding.fix(),
        });
        output.json(&row.to_string())
    })
}

async fn register(location: &Location, catalog: &Catalog, options: CatalogOptions) -> Result<()> {
    let report = match location.open().await?.register_catalog(catalog, options).await {
        Err(error) if error.kind() == ErrorKind::BreakingChange => {
            bail!("{error}\n--force registers it anyway")
        }
        other => other?,
    };
    if !report.is_safe() {
        note(report);
    }
    let versions = count(catalog.events().len(), "event version");
    note(format_args!("Registered {versions}. `factstr verify` checks the events that are already stored."));
    Ok(())
}

fn read(path: &Path) -> Result<Catalog> {
    let read = || -> Result<Catalog> {
        let mut text = Text::new(input::open(path)?, None, "convert it to UTF-8")?;
        let mut json = String::new();
        while text.read_line(&mut json)? {}
        Ok(Catalog::from_json(&json)?)
    };
    read().with_context(|| input::name(path))
}
