//! CSV as rows of strings.
//!
//! The `csv` crate accepts any quoting, so one stray quote makes it fold the rows after it into a cell
//! without a word. An import must not lose rows, hence this strict reader.

use anyhow::{Result, bail, ensure};
use clap::Args;

use super::{Field, Place, Row, Text};
use crate::{
    json_text::quoted,
    terminal::{count, note},
};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How far down the header is looked for.
const SEARCHED_LINES: usize = 100;
const SEARCHED_BYTES: usize = 256 << 10;

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "CSV")]
pub struct CsvOptions {
    /// What separates cells; a comma, a semicolon, a tab or | is detected
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    delimiter: Option<u8>,
    /// The line with the column names; otherwise the first that has all the mapped ones
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    header_line: Option<u64>,
    /// A column whose cells are JSON, such as numbers, and not strings; may be repeated
    #[arg(long, value_name = "COLUMN")]
    pub json_column: Vec<String>,
    /// Turn the names of the columns that no flag names into lower case
    #[arg(long)]
    lowercase_columns: bool,
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("expected one ASCII character, or `tab`"),
    }
}

struct Cell {
    text: String,
    is_quoted: bool,
    place: Place,
}

pub struct CsvRows {
    text: Text,
    delimiter: u8,
    /// Empty for a column without a name.
    names: Vec<String>,
    header: Vec<String>,
    /// The header has a space after each delimiter, so spaces around cells are layout and not data.
    is_padded: bool,
}

impl CsvRows {
    /// Finds the header by the `required` columns. They and the `optional` ones take the spelling given here.
    pub fn new(mut text: Text, options: &CsvOptions, required: &[&str], optional: &[&str]) -> Result<Self> {
        while text.line() < options.header_line.unwrap_or(1) && text.read_line(&mut String::new())? {}
        let (skipped, delimiter) = find_header(&mut text, options, required)?;
        for _ in 0..skipped {
            text.read_line(&mut String::new())?;
        }
        if skipped > 0 {
            note(format_args!("Skipping {} above the header.", count(skipped, "line")));
        }
        let line = text.line();
        let cells = read_cells(&mut text, delimiter)?;
        let header: Vec<_> = cells.iter().map(|cell| cell.text.trim().to_owned()).collect();
        let wanted = [required, optional].concat();
        let respell = |name: &String| {
            let given =
                wanted.iter().find(|given| !header.iter().any(|it| it == *given) && alike(given, name));
            match given.or(wanted.iter().find(|given| *given == name)) {
                Some(given) => (*given).to_owned(),
                None if options.lowercase_columns => name.to_lowercase(),
                None => name.clone(),
            }
        };
        let names: Vec<_> = header.iter().map(respell).collect();
        for (at, name) in names.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
            ensure!(
                !names[..at].contains(name),
                "line {line}, column {}: a second column is named {name:?}",
                at + 1
            );
        }
        let is_padded = cells.len() > 1 && cells[1..].iter().all(|cell| cell.text.starts_with(' '));
        Ok(Self { text, delimiter, names, header, is_padded })
    }

    pub fn next_row(&mut self) -> Result<Option<Row>> {
        while self.text.peek()?.is_some() {
            // Each of several files that were joined may bring its byte-order mark.
            self.text.next_if(|letter| letter == '\u{feff}')?;
            let cells = read_cells(&mut self.text, self.delimiter)?;
            if cells.iter().any(|cell| !cell.text.trim().is_empty()) {
                return self.row(&cells).map(Some);
            }
        }
        Ok(None)
    }

    fn row(&self, cells: &[Cell]) -> Result<Row> {
        let place = cells[0].place;
        let width = self.names.len();
        let surplus = cells.iter().skip(width).find(|cell| !cell.text.trim().is_empty());
        let is_short = self.names.iter().skip(cells.len()).any(|name| !name.is_empty());
        if let Some(cell) = surplus.or(cells.last().filter(|_| is_short)) {
            bail!("{}: the row has {}, and the header has {width}", cell.place, count(cells.len(), "cell"));
        }
        let repeats_header = width > 1 && cells.iter().map(|cell| cell.text.trim()).eq(&self.header);
        ensure!(
            !repeats_header,
            "{place}: the header is repeated, as in files that were joined; remove the line"
        );
        let mut fields = Vec::with_capacity(width);
        for ((cell, name), number) in cells.iter().zip(&self.names).zip(1..) {
            let text = if self.is_padded && !cell.is_quoted { cell.text.trim() } else { &cell.text };
            let name = match name.as_str() {
                "" if text.trim().is_empty() => continue,
                "" => format!("column_{number}"),
                name => name.to_owned(),
            };
            fields.push(Field { name, json: quoted(text), place: cell.place });
        }
        Ok(Row { place, fields })
    }
}

/// Whether two column names differ only in case, spaces, `_` and `-`.
fn alike(left: &str, right: &str) -> bool {
    let essence =
        |name: &str| name.to_lowercase().replace(|it: char| it.is_whitespace() || it == '_' || it == '-', "");
    essence(left) == essence(right)
}

/// How many lines come before the header, and its delimiter.
fn find_header(text: &mut Text, options: &CsvOptions, wanted: &[&str]) -> Result<(usize, u8)> {
    let sample = text.look_ahead(SEARCHED_BYTES).replace("\r\n", "\n").replace('\r', "\n");
    let delimiters = options.delimiter.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref);
    let lines = if options.header_line.is_some() { 1 } else { SEARCHED_LINES };
    let missing = |names: &[String]| -> Vec<&str> {
        wanted.iter().copied().filter(|given| !names.iter().any(|name| alike(given, name))).collect()
    };
    let mut candidates = Vec::new();
    let mut rest = sample.as_str();
    for skipped in 0..lines {
        for &delimiter in delimiters {
            let cells = read_cells(&mut Text::from(rest), delimiter).unwrap_or_default();
            candidates.push((
                skipped,
                delimiter,
                cells.into_iter().map(|cell| cell.text).collect::<Vec<_>>(),
            ));
        }
        let here =
            candidates.iter().rev().take(delimiters.len()).filter(|(.., names)| missing(names).is_empty());
        if let Some((_, delimiter, _)) = here.max_by_key(|(.., names)| names.len()) {
            return Ok((skipped, *delimiter));
        }
        let Some((_, next)) = rest.split_once('\n') else { break };
        rest = next;
    }
    let first_line = text.line();
    // The sample stops where the text cannot be decoded, and then that is the cause to report.
    for _ in 0..lines {
        text.read_line(&mut String::new())?;
    }
    let nearest = candidates.iter().min_by_key(|(.., names)| (missing(names).len(), names.len() < 2));
    let (skipped, names) = nearest.map_or((0, &[][..]), |(skipped, _, names)| (*skipped, names.as_slice()));
    bail!(
        "no header has the columns {:?}; line {} has {:?}. See --delimiter and --header-line",
        missing(names),
        first_line + skipped as u64,
        &names[..names.len().min(30)]
    )
}

/// The cells up to the next line break that is not in quotes; at least one.
fn read_cells(text: &mut Text, delimiter: u8) -> Result<Vec<Cell>> {
    let is_padding = |letter: char| letter == ' ' && delimiter != b' ';
    let mut cells = Vec::new();
    loop {
        let place = Place::Text { line: text.line(), column: cells.len() as u64 + 1 };
        ensure!(cells.len() < usize::from(u16::MAX), "{place}: the row has too many cells");
        let mut cell = String::new();
        while let Some(space) = text.next_if(is_padding)? {
            cell.push(space);
        }
        let is_quoted = text.next_if(|letter| letter == '"')?.is_some();
        if is_quoted {
            cell = read_quoted(text, place)?;
            while text.next_if(is_padding)?.is_some() {}
        } else {
            text.read_until(&mut cell, |byte| byte == delimiter)?;
        }
        cells.push(Cell { text: cell, is_quoted, place });
        match text.next_char()? {
            Some(letter) if letter == char::from(delimiter) => {}
            Some('\r') => return text.next_if(|letter| letter == '\n').map(|_| cells),
            Some('\n') | None => return Ok(cells),
            Some(_) => bail!(
                "{place}: text follows the cell's closing quote; a quote within a cell is written twice"
            ),
        }
    }
}

fn read_quoted(text: &mut Text, place: Place) -> Result<String> {
    let mut cell = String::new();
    loop {
        text.read_until(&mut cell, |byte| byte == b'"')?;
        match text.next_char()? {
            None => bail!("{place}: the quote that opens this cell is not closed"),
            Some('"') if text.next_if(|letter| letter == '"')?.is_none() => return Ok(cell),
            Some(letter) => cell.push(letter),
        }
    }
}
