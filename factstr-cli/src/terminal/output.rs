//! Standard output: JSON Lines for programs, tables for people.

use std::{
    fmt,
    io::{self, BufWriter, IsTerminal, Stdout, Write},
};

use anyhow::Result;
use serde::Serialize;

use super::{
    escape::{inert, inert_json, inert_lines, one_line},
    table::Table,
};
use crate::json_text::members;

/// The reader of standard output has gone, which is no failure.
#[derive(Debug)]
pub struct ClosedPipe;

impl fmt::Display for ClosedPipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("standard output was closed")
    }
}

impl std::error::Error for ClosedPipe {}

fn unwritable(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => ClosedPipe.into(),
        _ => anyhow::Error::from(error).context("cannot write to standard output"),
    }
}

/// A table's heading, and the JSON field that is shown under it.
pub type Column = (&'static str, &'static str);

pub struct Output {
    writer: BufWriter<Stdout>,
    pub is_terminal: bool,
    pub wants_tables: bool,
    /// `--json` was given, which also turns a report into rows.
    pub asked_for_json: bool,
}

impl Output {
    pub fn new(wants_tables: Option<bool>) -> Self {
        let is_terminal = io::stdout().is_terminal();
        let writer = BufWriter::with_capacity(64 << 10, io::stdout());
        let asked_for_json = wants_tables == Some(false);
        Self { writer, is_terminal, wants_tables: wants_tables.unwrap_or(is_terminal), asked_for_json }
    }

    fn line(&mut self, line: &str) -> Result<()> {
        self.writer.write_all(line.as_bytes()).and_then(|()| self.writer.write_all(b"\n")).map_err(unwritable)
    }

    /// Prints text, which may have several lines.
    pub fn text(&mut self, text: &str) -> Result<()> {
        if self.is_terminal { self.line(&inert_lines(text)) } else { self.line(text) }
    }

    /// Prints JSON text on one line.
    pub fn json(&mut self, json: &str) -> Result<()> {
        self.line(&if self.is_terminal { inert_json(json) } else { one_line(json) })
    }

    pub fn flush(&mut self) -> Result<()> {
        self.writer.flush().map_err(unwritable)
    }

    pub fn listing(&mut self, columns: &'static [Column]) -> Listing<'_> {
        let width = console::Term::stdout().size_checked().map(|(_, width)| usize::from(width));
        let headings = columns.iter().map(|(heading, _)| (*heading).to_owned()).collect();
        let table = self.wants_tables.then(|| Table::new(headings, width));
        Listing { output: self, columns, table }
    }

    /// Prints all the rows of a listing.
    pub fn list(
        &mut self,
        columns: &'static [Column],
        rows: impl IntoIterator<Item: Serialize>,
    ) -> Result<()> {
        let mut listing = self.listing(columns);
        rows.into_iter().try_for_each(|row| listing.push(&row))?;
        listing.finish()
    }
}

/// Rows that are printed as they come.
pub struct Listing<'a> {
    output: &'a mut Output,
    columns: &'static [Column],
    table: Option<Table>,
}

impl Listing<'_> {
    pub fn push(&mut self, row: &impl Serialize) -> Result<()> {
        let json = serde_json::to_string(row)?;
        let Some(table) = &mut self.table else { return self.output.json(&json) };
        let fields = members(&json)?;
        let cell = |(_, name): &Column| {
            let value = fields.iter().find(|(key, _)| key == name).map_or("null", |(_, value)| value.get());
            match serde_json::from_str::<Option<String>>(value) {
                // A time, whose fraction would take the room that the last column needs.
                Ok(Some(time)) if name.ends_with("_at") => {
                    time.split_once('.').map_or_else(|| time.clone(), |(seconds, _)| format!("{seconds}Z"))
                }
                Ok(text) if *name != "payload" => inert(text.as_deref().unwrap_or("-")).into_owned(),
                _ => inert_json(value).into_owned(),
            }
        };
        table.push(self.columns.iter().map(cell).collect());
        if table.is_full() { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        for line in self.table.iter_mut().flat_map(Table::take_lines) {
            self.output.line(&line)?;
        }
        self.output.flush()
    }

    pub fn finish(mut self) -> Result<()> {
        if self.table.as_ref().is_some_and(Table::has_had_no_rows) {
            super::note("(none)");
        }
        self.flush()
    }
}
