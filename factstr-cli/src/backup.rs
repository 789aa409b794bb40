//! The backup format: a header line, any lines with keys, one line for each record, and a trailer with a checksum of the others.

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use factstr::{EventRecord, FieldPath, KeyBackup, Payload, Store, SubscriberBackup, schema::Catalog};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use crate::{
    commands::index::is_on_a_field,
    input::Text,
    json_text::{self, quoted},
    terminal::inert_json,
};

/// A reader ignores the keys that it does not know, so one that a restore must not lose needs a new number.
const VERSION: u64 = 2;
/// A backup without personal data has this one, so that every release reads it.
const VERSION_WITHOUT_PERSONAL_DATA: u64 = 1;
/// How a backup starts, and how its last line does.
pub const HEADER_START: &str = r#"{"factstr_backup":"#;
const TRAILER_START: &str = r#"{"end_of_backup":"#;
const KEYS_START: &str = r#"{"keys":"#;
/// Room for the largest payload twice, with every character escaped.
const LONGEST_LINE: usize = 256 << 20;

/// What travels with the events.
#[derive(Args)]
pub struct Parts {
    /// Leave out the subscribers' checkpoints and dead letters
    #[arg(long)]
    pub no_checkpoints: bool,
    /// Leave out the list of indexed fields
    #[arg(long)]
    pub no_indexes: bool,
    /// Leave out the registered catalog
    #[arg(long)]
    pub no_catalog: bool,
}

/// Read first, since a newer format may lay out the rest differently.
#[derive(Deserialize)]
struct Version {
    factstr_backup: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Header {
    factstr_backup: u64,
    pub events: u64,
    pub indexed_fields: Vec<String>,
    /// The paths of each index that is not on one top-level field.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub indexed_paths: Vec<Vec<FieldPath>>,
    pub catalog: Option<Payload>,
    pub strict: bool,
    pub subscribers: Vec<SubscriberBackup>,
}

impl Header {
    /// The header, and the first part of the store's keys.
    pub async fn of(store: &Store, parts: &Parts) -> Result<(Self, Option<KeyBackup>)> {
        // Before the head is read, so that no cursor lies past it.
        let subscribers = if parts.no_checkpoints { Vec::new() } else { store.back_up_subscribers().await? };
        let events = store.head().await?.sequence_number();
        let indexes = if parts.no_indexes { Vec::new() } else { store.indexes().await? };
        let (fields, others): (Vec<_>, Vec<_>) = indexes.into_iter().partition(is_on_a_field);
        let catalog = if parts.no_catalog { None } else { store.catalog().await? };
        // After the head is read, so that every event has its keys.
        let keys = store.personal_data().back_up_keys(None).await?;
        let is_personal = keys.is_some() || catalog.as_ref().is_some_and(has_personal_fields);
        let header = Self {
            factstr_backup: if is_personal { VERSION } else { VERSION_WITHOUT_PERSONAL_DATA },
            events,
            indexed_fields: fields.into_iter().map(|field| field.name).collect(),
            indexed_paths: others.into_iter().map(|index| index.paths).collect(),
            strict: catalog.is_some() && store.is_catalog_strict().await?,
            catalog: catalog.map(|catalog| catalog.to_json().parse()).transpose()?,
            subscribers,
        };
        Ok((header, keys))
    }
}

pub fn has_personal_fields(catalog: &Catalog) -> bool {
    catalog.events().iter().any(|event| event.personal().next().is_some())
}

#[derive(Serialize, Deserialize)]
struct KeysLine<Keys> {
    keys: Keys,
}

/// What a line between the header and the trailer holds.
pub enum Line {
    Keys(KeyBackup),
    Record(EventRecord),
}

/// The exact text of a payload that had to be respelled to fit on its line.
#[derive(Deserialize)]
struct Exact {
    payload_text: Option<String>,
}

/// It covers the text of the lines, so a backup survives a change of line ends or of encoding.
#[derive(Default)]
struct Checksum(XxHash3_128);

impl Checksum {
    fn add(&mut self, line: &str) {
        self.0.write(line.as_bytes());
        self.0.write(b"\n");
    }

    fn trailer(&self) -> String {
        format!(r#"{TRAILER_START}{{"xxh3_128":"{:032x}"}}}}"#, self.0.finish_128())
    }
}

#[derive(Default)]
pub struct Encoder(Checksum);

impl Encoder {
    pub fn header(&mut self, header: &Header) -> Result<String> {
        Ok(self.line(&serde_json::to_string(header)?))
    }

    pub fn keys(&mut self, keys: &KeyBackup) -> Result<String> {
        Ok(self.line(&serde_json::to_string(&KeysLine { keys })?))
    }

    pub fn record(&mut self, record: &EventRecord) -> Result<String> {
        let mut json = serde_json::to_string(record)
            .map_err(|error| anyhow!("event {} cannot be read: {error}", record.sequence_number))?;
        let text = record.payload.as_str();
        if inert_json(text).trim() != text {
            json.pop();
            json += &format!(r#","payload_text":{}}}"#, quoted(text));
        }
        Ok(self.line(&json))
    }

    pub fn trailer(self) -> String {
        self.0.trailer()
    }

    fn line(&mut self, json: &str) -> String {
        let line = inert_json(json).into_owned();
        self.0.add(&line);
        line
    }
}

pub struct Decoder {
    text: Text,
    /// The line that was read last, without its end, and its number.
    line: String,
    pub line_number: u64,
    checksum: Checksum,
}

impl Decoder {
    pub fn new(mut text: Text) -> Result<(Self, Header)> {
        let start = text.look_ahead(HEADER_START.len()).trim_start();
        ensure!(
            start.starts_with(HEADER_START) || HEADER_START.starts_with(start),
            "this is not a factstr backup; name its format with --from cloudevents, factstr, evtstore, json or csv"
        );
        text.longest_row = LONGEST_LINE;
        let mut decoder = Self { text, line: String::new(), line_number: 0, checksum: Checksum::default() };
        decoder.next_line()?;
        let Version { factstr_backup: version } = decoder.parse()?;
        ensure!(
            (VERSION_WITHOUT_PERSONAL_DATA..=VERSION).contains(&version),
            "the backup has format {version}, and this release reads formats up to {VERSION}; use a newer release"
        );
        let header = decoder.parse()?;
        decoder.checksum.add(&decoder.line);
        Ok((decoder, header))
    }

    /// What the next line holds; `None` only after a trailer that vouches for all of them.
    pub fn next_content(&mut self) -> Result<Option<Line>> {
        self.next_line()?;
        if self.line.starts_with(TRAILER_START) {
            ensure!(
                self.line == self.checksum.trailer(),
                "the backup is damaged: its checksum does not match"
            );
            self.text.skip_white_space()?;
            ensure!(
                self.text.peek()?.is_none(),
                "{}: there is more after the end of the backup",
                self.text.place()
            );
            return Ok(None);
        }
        self.checksum.add(&self.line);
        if self.line.starts_with(KEYS_START) {
            return Ok(Some(Line::Keys(self.parse::<KeysLine<_>>()?.keys)));
        }
        let mut record: EventRecord = self.parse()?;
        if self.line.contains(r#""payload_text":"#)
            && let Some(text) = self.parse::<Exact>()?.payload_text
        {
            record.payload = Payload::from_json_unchecked(&text);
        }
        Ok(Some(Line::Record(record)))
    }

    fn next_line(&mut self) -> Result<()> {
        self.text.skip_white_space()?;
        self.line.clear();
        self.line_number = self.text.line();
        let is_whole = self.text.read_line(&mut self.line)?;
        ensure!(is_whole, "the backup is truncated: it stops in line {}, before its end", self.line_number);
        self.line.truncate(self.line.trim_end().len());
        Ok(())
    }

    fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        serde_json::from_str(&self.line)
            .map_err(|error| anyhow!("column {}: {}", error.column(), json_text::cause(&error)))
            .with_context(|| format!("the backup is damaged in line {}", self.line_number))
    }
}
