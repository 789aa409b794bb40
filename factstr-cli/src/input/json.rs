//! JSON objects as rows: one a line, spread over lines, or in an array. Values stay text, so no number is rounded.

use anyhow::{Result, anyhow, bail};
use serde_json::value::RawValue;

use super::{Field, Place, Row, Text};
use crate::json_text::{cause, members};

/// Finds where each object ends, and leaves the rest to serde_json, whose own streams neither look into an
/// array, nor bound a value's size, nor tell where a value starts.
pub struct JsonRows {
    text: Text,
    in_array: bool,
    object: String,
}

impl JsonRows {
    pub fn new(text: Text) -> Self {
        Self { text, in_array: false, object: String::new() }
    }

    pub fn next_row(&mut self) -> Result<Option<Row>> {
        if !self.find_object()? {
            return Ok(None);
        }
        let start = self.text.place();
        self.read_object(start)?;
        let object = self.object.as_str();
        let members = members(object).map_err(|error| {
            let line: usize =
                object.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
            let offset = (line + error.column()).saturating_sub(1).min(object.trim_end().len());
            let before = (0..=offset).rev().find_map(|end| object.get(..end)).unwrap_or_default();
            anyhow!("{}: invalid JSON: {}", start.after(before), cause(&error))
        })?;
        let mut place = start;
        let mut passed = 0;
        let field = |(name, value): (String, &RawValue)| {
            let offset = value.get().as_ptr().addr() - object.as_ptr().addr();
            (place, passed) = (place.after(&object[passed..offset]), offset);
            Field { name, json: value.get().to_owned(), place }
        };
        Row::new(start, members.into_iter().map(field).collect()).map(Some)
    }

    /// Moves to the next opening brace, or returns false at a proper end.
    fn find_object(&mut self) -> Result<bool> {
        // The punctuation that was passed last, or a brace for the object before.
        let mut last = '}';
        loop {
            self.text.skip_white_space()?;
            let next = self.text.peek()?;
            let place = self.text.place();
            match (self.in_array, last, next) {
                (false, _, None) => return Ok(false),
                (true, _, None) => bail!("{place}: the file is truncated: its array is not closed"),
                (false, _, Some('{')) | (true, '[' | ',', Some('{')) => return Ok(true),
                (false, _, Some('[')) => self.in_array = true,
                (true, '[' | '}', Some(']')) => self.in_array = false,
                (true, '}', Some(',')) => {}
                (true, '}', Some(found)) => bail!("{place}: expected a comma or ], and found {found:?}"),
                (_, _, Some(found)) => bail!("{place}: expected a JSON object, and found {found:?}"),
            }
            last = self.text.next_char()?.unwrap_or(last);
        }
    }

    fn read_object(&mut self, start: Place) -> Result<()> {
        let text = &mut self.text;
        let object = &mut self.object;
        let mut depth = 0_usize;
        let mut in_string = false;
        object.clear();
        loop {
            text.read_until(object, |byte| match byte {
                b'"' | b'\\' => true,
                _ => !in_string && matches!(byte, b'{' | b'}' | b'[' | b']'),
            })?;
            let Some(letter) = text.next_char()? else { return Ok(()) };
            if letter == '{' && object.ends_with(['\n', '\r']) && !awaits_value(object, depth) {
                bail!("{start}: invalid JSON: the object that starts here is not closed");
            }
            if in_string && matches!(letter, '\n' | '\r') {
                bail!("{}: invalid JSON: the line ends within a string", start.after(object));
            }
            object.push(letter);
            match (in_string, letter) {
                (_, '"') => in_string = !in_string,
                (true, '\\') => object.extend(text.next_char()?),
                (false, '{' | '[') => depth += 1,
                (false, '}' | ']') if depth == 1 => return Ok(()),
                (false, '}' | ']') => depth -= 1,
                _ => {}
            }
        }
    }
}

fn awaits_value(unfinished: &str, depth: usize) -> bool {
    let unfinished = unfinished.trim_end();
    unfinished.ends_with([':', '[']) || (depth > 1 && unfinished.ends_with(','))
}
