//! Serialising to JSON without silent changes, and without recursing further than the nesting limit.

use std::io;

use serde::Serialize;
use serde_json::ser::Formatter;

use super::{finite, limits};
use crate::error::{Error, ErrorKind, Result};

pub(super) fn to_json<T: Serialize + ?Sized>(value: &T) -> Result<String> {
    let mut text = Vec::with_capacity(128);
    let mut check = NestingCheck::default();
    let written = value.serialize(&mut serde_json::Serializer::with_formatter(&mut text, &mut check));
    if check.depth > limits::MAX_DEPTH {
        return Err(limits::too_deep());
    }
    // serde_json writes NaN as null, so a second pass is only needed when there was one.
    if check.wrote_null || written.is_err() {
        finite::check(value)?;
    }
    let unfit =
        |cause: crate::BoxError| Error::caused(ErrorKind::InvalidEvent, "cannot be written as JSON", cause);
    written.map_err(|error| unfit(error.into()))?;
    String::from_utf8(text).map_err(|error| unfit(error.into()))
}

#[derive(Default)]
struct NestingCheck {
    depth: usize,
    wrote_null: bool,
}

impl NestingCheck {
    fn open<W: io::Write + ?Sized>(&mut self, writer: &mut W, bracket: &[u8]) -> io::Result<()> {
        self.depth += 1;
        if self.depth > limits::MAX_DEPTH {
            return Err(io::ErrorKind::InvalidData.into());
        }
        writer.write_all(bracket)
    }

    fn close<W: io::Write + ?Sized>(&mut self, writer: &mut W, bracket: &[u8]) -> io::Result<()> {
        self.depth -= 1;
        writer.write_all(bracket)
    }
}

impl Formatter for &mut NestingCheck {
    fn write_null<W: io::Write + ?Sized>(&mut self, writer: &mut W) -> io::Result<()> {
        self.wrote_null = true;
        writer.write_all(b"null")
    }

    fn begin_array<W: io::Write + ?Sized>(&mut self, writer: &mut W) -> io::Result<()> {
        self.open(writer, b"[")
    }

    fn end_array<W: io::Write + ?Sized>(&mut self, writer: &mut W) -> io::Result<()> {
        self.close(writer, b"]")
    }

    fn begin_object<W: io::Write + ?Sized>(&mut self, writer: &mut W) -> io::Result<()> {
        self.open(writer, b"{")
    }

    fn end_object<W: io::Write + ?Sized>(&mut self, writer: &mut W) -> io::Result<()> {
        self.close(writer, b"}")
    }
}
