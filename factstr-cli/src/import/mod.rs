//! `factstr import`: read and check the whole input into a [`Staging`] area, and only then write to the store.

mod cloudevents;
mod cursors;
mod evtstore;
mod factstr_tables;
mod load;
mod mapping;
mod payload_cipher;
mod restore;
mod sizes;
mod staging;
mod target;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use cursors::SourceCursor;
use encoding_rs::Encoding;
use evtstore::EvtstoreOptions;
use factstr::Store;
use load::IdOptions;
use mapping::Mapping;
use staging::Staging;
use target::Target;

use crate::{
    backup::{HEADER_START, Parts, has_personal_fields},
    exit::usage,
    input::{
        self, Text,
        csv::{CsvOptions, CsvRows},
        database::Database,
        json::JsonRows,
        time::TimeOptions,
    },
    location::{self, Location, MASTER_KEY, postgres_url},
    terminal::Progress,
};

const EXAMPLES: &str = "Examples:
  factstr import backup.jsonl.gz --store restored.db
  factstr import old.sqlite --from factstr --store new.db
  factstr import postgres://app@localhost/old --from evtstore --id-field aggregate_id=account
  factstr import events.jsonl --from cloudevents --id-field subject=account
  factstr import events.jsonl --from json --type-field type --time-field date --payload-field data
  factstr import log.csv --from csv --type-field activity --time-field when --time-zone Europe/Berlin";

/// Restore a backup, or bring in history from another library or from a file
///
/// The whole input is checked before anything is written, so a bad row leaves the store as it was. An import
/// that was interrupted can be run again, and adds no duplicates. A missing store is created.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Import {
    /// A file, which may be gzipped; - for standard input; for factstr and evtstore also a postgres:// URL
    #[arg(value_name = "FILE")]
    source: PathBuf,
    /// What the input is
    #[arg(long, value_enum, value_name = "FORMAT", default_value_t = Format::Backup)]
    from: Format,
    /// Check everything, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// The encoding of a file that is not UTF-8 or UTF-16, such as windows-1252 or shift_jis
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
    #[command(flatten)]
    parts: Parts,
    #[command(flatten)]
    mapping: Mapping,
    #[command(flatten)]
    ids: IdOptions,
    #[command(flatten)]
    csv: CsvOptions,
    #[command(flatten)]
    evtstore: EvtstoreOptions,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    /// What `factstr export` writes
    Backup,
    /// CloudEvents, as lines or a batch; also little-es
    Cloudevents,
    /// A SQLite or PostgreSQL store of the FACTSTR library
    Factstr,
    /// A SQLite or PostgreSQL store of the evtstore library
    Evtstore,
    /// JSON objects, as lines or an array
    #[value(alias = "jsonl")]
    Json,
    /// A table with a header
    #[value(alias = "tsv")]
    Csv,
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    let name = match name.to_ascii_lowercase().as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "cp874" => "windows-874",
        _ => name,
    };
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("expected a name such as windows-1252 or shift_jis")
}

/// Whether the input may have personal data.
async fn may_be_personal(store: Option<&Store>) -> Result<bool> {
    let catalog = match store {
        Some(store) => store.catalog().await?,
        None => None,
    };
    Ok(location::master_key(MASTER_KEY)?.is_some() || catalog.as_ref().is_some_and(has_personal_fields))
}

impl Import {
    pub async fn run(self, location: &Location) -> Result<()> {
        self.check_flags()?;
        if location.is_file(&self.source) {
            return Err(usage("the input is the store itself; give --store a new location"));
        }
        let existing = location.open_if_exists().await?;
        let name = input::name(&self.source);
        let mut staging = Staging::new(may_be_personal(existing.as_ref()).await?)?;
        let target = Target { location, existing, dry_run: self.dry_run };
        if self.from == Format::Backup {
            let read = self.text().and_then(|text| restore::read(text, &self.parts, &mut staging));
            return restore::write(read.context(name)?, &staging, target).await;
        }
        let cursors = self.read(&mut staging).await.with_context(|| name.clone())?;
        load::check_repeats(&mut staging, &self.ids).context(name)?;
        load::write(&staging, cursors, target).await
    }

    /// A flag that would be ignored is a mistake: its user expects other events than would be stored.
    fn check_flags(&self) -> Result<()> {
        use Format::{Backup, Cloudevents, Csv, Evtstore, Factstr, Json};
        let Self { mapping, .. } = self;
        let rules: [(bool, &str, &[Format]); 7] = [
            (
                mapping.shapes_rows(),
                "--type-field, --time-field and --payload-field need --from json or csv",
                &[Json, Csv],
            ),
            (
                mapping.reads_fields() || mapping.time != TimeOptions::default(),
                "the flags for fields and times need --from json, csv or cloudevents",
                &[Json, Csv, Cloudevents],
            ),
            (
                mapping.changes_ids() || self.ids != IdOptions::default(),
                "a backup is restored exactly as it is, so the flags for ids need --from",
                &[Json, Csv, Cloudevents, Factstr, Evtstore],
            ),
            (self.csv != CsvOptions::default(), "the CSV flags need --from csv", &[Csv]),
            (
                self.evtstore != EvtstoreOptions::default(),
                "the evtstore flags need --from evtstore",
                &[Evtstore],
            ),
            (self.encoding.is_some(), "--encoding is for text files", &[Backup, Json, Csv, Cloudevents]),
            (
                postgres_url(self.source.as_os_str()).is_some(),
                "a database needs --from factstr or --from evtstore; to copy a store, `factstr export` it",
                &[Factstr, Evtstore],
            ),
        ];
        if let Some((_, message, _)) =
            rules.iter().find(|(given, _, formats)| *given && !formats.contains(&self.from))
        {
            return Err(usage(message));
        }
        if matches!(self.from, Json | Csv) && mapping.type_field.is_none() {
            return Err(usage("name the field or column that holds each event's type with --type-field"));
        }
        Ok(())
    }

    fn text(&self) -> Result<Text> {
        let cure = "name its encoding with --encoding, such as windows-1252";
        let mut text = Text::new(input::open(&self.source)?, self.encoding, cure)?;
        ensure!(text.peek()?.is_some(), "it is empty, or truncated to nothing");
        ensure!(
            self.from == Format::Backup || !text.look_ahead(HEADER_START.len()).starts_with(HEADER_START),
            "this is a factstr backup; import it without --from"
        );
        Ok(text)
    }

    async fn read(&self, staging: &mut Staging) -> Result<Vec<SourceCursor>> {
        let mapping = &self.mapping;
        let with_checkpoints = !self.parts.no_checkpoints;
        match self.from {
            Format::Factstr | Format::Evtstore => {
                let database = Database::open(&self.source).await?;
                return if self.from == Format::Factstr {
                    Progress::during(
                        "Reading",
                        factstr_tables::read(&database, mapping, with_checkpoints, staging),
                    )
                    .await
                } else {
                    Progress::during(
                        "Reading",
                        self.evtstore.read(&database, mapping, with_checkpoints, staging),
                    )
                    .await
                };
            }
            Format::Csv => {
                let json_columns = &self.csv.json_column;
                let (mut required, optional) = mapping.columns();
                required.extend(json_columns.iter().map(String::as_str));
                let mut rows = CsvRows::new(self.text()?, &self.csv, &required, &optional)?;
                while let Some(mut row) = rows.next_row()? {
                    mapping.parse_json_cells(&mut row, json_columns)?;
                    staging.push_next(row.place, mapping.event(row)?)?;
                }
            }
            _ => {
                let mut rows = JsonRows::new(self.text()?);
                while let Some(row) = rows.next_row()? {
                    let place = row.place;
                    let event = if self.from == Format::Json {
                        mapping.event(row)
                    } else {
                        cloudevents::event(row, mapping)
                    };
                    staging.push_next(place, event?)?;
                }
            }
        }
        Ok(Vec::new())
    }
}
