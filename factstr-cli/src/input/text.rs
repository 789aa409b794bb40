//! Bytes as text: gzip and encodings are undone here, and nowhere else. No character is ever replaced.

use std::io::{ErrorKind, Read};

use anyhow::{Result, bail, ensure};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{Bytes, Place, SQLITE_START, unpack};

const BLOCK: usize = 64 << 10;
/// Twice the largest payload. Without a bound, one unclosed quote would read a whole file into memory.
const LONGEST_ROW: usize = 2 * factstr::limits::MAX_PAYLOAD_BYTES;

/// Text that is read a piece at a time, and knows its line and column.
pub struct Text {
    /// `None` once there is nothing more to decode.
    source: Option<(Bytes, Decoder)>,
    /// Why decoding stopped early. It is reported when the reader gets there, so that it has a place.
    failure: Option<String>,
    cure: &'static str,
    decoded: String,
    at: usize,
    line: u64,
    column: u64,
    after_carriage_return: bool,
    pub longest_row: usize,
}

impl Text {
    /// A byte-order mark overrules `encoding`. `cure` tells the user what to do about bytes that do not decode.
    pub fn new(bytes: Bytes, encoding: Option<&'static Encoding>, cure: &'static str) -> Result<Self> {
        let (start, bytes) = unpack(bytes)?;
        let detected = match start[..] {
            _ if start.starts_with(SQLITE_START) => bail!(
                "this is a SQLite database. To copy a store of ours, `factstr export` it and import that. For another \
                 library's, give --from evtstore, or --from factstr for the separate project FACTSTR"
            ),
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                bail!("this is a ZIP archive or an Excel workbook; unpack it, or save it as CSV")
            }
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("this is UTF-32; convert it to UTF-8"),
            [1..=127, 0, 1..=127, 0, ..] => UTF_16LE,
            [0, 1..=127, 0, 1..=127, ..] => UTF_16BE,
            _ => UTF_8,
        };
        Ok(Self { source: Some((bytes, encoding.unwrap_or(detected).new_decoder())), cure, ..Self::from("") })
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    pub fn place(&self) -> Place {
        Place::Text { line: self.line, column: self.column }
    }

    /// What comes next, without moving on: at least `length` bytes, if that many can be read.
    pub fn look_ahead(&mut self, length: usize) -> &str {
        while self.decoded.len() - self.at < length && self.source.is_some() {
            self.decode_block();
        }
        &self.decoded[self.at..]
    }

    pub fn peek(&mut self) -> Result<Option<char>> {
        match (self.look_ahead(1).chars().next(), &self.failure) {
            (None, Some(failure)) => bail!("{}: {failure}", self.place()),
            (next, _) => Ok(next),
        }
    }

    pub fn next_char(&mut self) -> Result<Option<char>> {
        let Some(letter) = self.peek()? else { return Ok(None) };
        self.at += letter.len_utf8();
        match letter {
            '\n' if self.after_carriage_return => {}
            '\n' | '\r' => (self.line, self.column) = (self.line + 1, 1),
            _ => self.column += 1,
        }
        self.after_carriage_return = letter == '\r';
        Ok(Some(letter))
    }

    /// Moves past the next character if it is wanted.
    pub fn next_if(&mut self, wanted: impl Fn(char) -> bool) -> Result<Option<char>> {
        if self.peek()?.is_some_and(wanted) { self.next_char() } else { Ok(None) }
    }

    /// Skips byte-order marks too, which files that were joined have in the middle.
    pub fn skip_white_space(&mut self) -> Result<()> {
        while self.next_if(|letter| letter.is_whitespace() || letter == '\u{feff}')?.is_some() {}
        Ok(())
    }

    /// Adds to `row` what comes before the next line break, or the next ASCII character that `stops` it.
    pub fn read_until(&mut self, row: &mut String, stops: impl Fn(u8) -> bool) -> Result<()> {
        while self.peek()?.is_some() {
            ensure!(
                row.len() <= self.longest_row,
                "{}: the row is longer than {} MiB; is a quote or a bracket not closed?",
                self.place(),
                self.longest_row >> 20
            );
            let rest = &self.decoded[self.at..];
            let stop = rest.bytes().position(|byte| byte == b'\n' || byte == b'\r' || stops(byte));
            let piece = &rest[..stop.unwrap_or(rest.len())];
            row.push_str(piece);
            self.at += piece.len();
            self.column += piece.chars().count() as u64;
            self.after_carriage_return &= piece.is_empty();
            if stop.is_some() {
                break;
            }
        }
        Ok(())
    }

    /// Adds the rest of the line, ended with `\n`. Returns false if the text ended before the line did.
    pub fn read_line(&mut self, line: &mut String) -> Result<bool> {
        self.read_until(line, |_| false)?;
        let Some(end) = self.next_char()? else { return Ok(false) };
        if end == '\r' {
            self.next_if(|letter| letter == '\n')?;
        }
        line.push('\n');
        Ok(true)
    }

    fn decode_block(&mut self) {
        let Some((bytes, decoder)) = &mut self.source else { return };
        self.decoded.drain(..std::mem::take(&mut self.at));
        let mut block = [0; BLOCK];
        self.failure = match bytes.read(&mut block) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return,
            Err(error) => Some(format!("the file is truncated or damaged: {error}")),
            Ok(length) => {
                let room = decoder.max_utf8_buffer_length_without_replacement(length);
                self.decoded.reserve(room.unwrap_or(4 * BLOCK));
                match decoder
                    .decode_to_string_without_replacement(&block[..length], &mut self.decoded, length == 0)
                    .0
                {
                    DecoderResult::InputEmpty if length > 0 => return,
                    DecoderResult::InputEmpty => None,
                    _ if length == 0 => Some(format!(
                        "the file is truncated within a character, or is not {}; {}",
                        decoder.encoding().name(),
                        self.cure
                    )),
                    _ => Some(format!("the text is not valid {}; {}", decoder.encoding().name(), self.cure)),
                }
            }
        };
        self.source = None;
    }
}

impl From<&str> for Text {
    fn from(text: &str) -> Self {
        Self {
            source: None,
            failure: None,
            cure: "",
            decoded: text.to_owned(),
            at: 0,
            line: 1,
            column: 1,
            after_carriage_return: false,
            longest_row: LONGEST_ROW,
        }
    }
}
