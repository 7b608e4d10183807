//! Cuts JSON text into its top-level values, or into the elements of a top-level array, and lends
//! each from the buffer that it was read into.

use std::io::{self, Read};

use datafusion::common::{DataFusionError, Result};
use memchr::{memchr, memchr_iter};

use super::nesting::Nesting;
use super::parser::{Extent, Parser, SyntaxError};
use super::strings::as_utf8;
use super::value::Json;
use crate::formats::file::DataFile;
use crate::formats::text::source::{NOT_UTF8, Text, fault};

/// This much is read at once. It takes few system calls, and is still in the processor's cache when
/// it is parsed.
const READ_BYTES: usize = 256 << 10;

/// The text of one value, which has not been checked.
#[derive(Clone, Copy)]
pub(super) struct Frame<'a> {
    pub bytes: &'a [u8],
    /// The line on which the value starts.
    pub line: u64,
}

impl<'a> Frame<'a> {
    pub fn text(self, file: &DataFile) -> Result<&'a str> {
        as_utf8(self.bytes).ok_or_else(|| fault(file, self.line, NOT_UTF8))
    }

    pub fn parse(
        self,
        file: &DataFile,
        parser: &'a mut Parser,
        extent: Extent,
    ) -> Result<Json<'a>> {
        let parsed = parser.parse(self.text(file)?, extent);
        parsed.map_err(|error| self.invalid(file, *error))
    }

    pub fn invalid(self, file: &DataFile, error: SyntaxError) -> DataFusionError {
        let before = &self.bytes[..error.at.min(self.bytes.trim_ascii_end().len())];
        let line = self.line + memchr_iter(b'\n', before).count() as u64;
        let key = error.key.map(|key| format!(" in '{key}'"));
        let key = key.unwrap_or_default();
        let start = if line > self.line {
            format!(", in the row that starts on line {}", self.line)
        } else {
            String::new()
        };
        let problem = format!("not valid JSON{key}: {}{start}", error.problem);
        fault(file, line, problem)
    }
}

pub(super) enum Framed<'a> {
    Value(Frame<'a>),
    /// The start of a value that is longer than the limit.
    TooLong(Frame<'a>),
    End,
}

/// Where the framer cuts the text.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cut {
    /// Around the value itself.
    Value,
    /// Around the value, the spaces beside it on its line, and the line ending.
    ValueAsLine,
    /// At the next line ending. This gives what `ValueAsLine` does with far less work, if each
    /// value is known to have a line to itself.
    Line,
}

pub(super) struct Framer<'a> {
    file: &'a DataFile,
    reader: Text,
    buffer: Vec<u8>,
    /// The bytes of the buffer from `start` to `end` have been read and not yet used.
    start: usize,
    end: usize,
    /// How many spaces just before `start` are kept, since they begin the next value's line.
    indent: usize,
    line: u64,
    has_line_for_each_value: bool,
}

impl<'a> Framer<'a> {
    pub fn new(file: &'a DataFile, reader: Text) -> Self {
        Self {
            file,
            reader,
            // There is room for a read after the start of a row.
            buffer: vec![0; 2 * READ_BYTES],
            start: 0,
            end: 0,
            indent: 0,
            line: 1,
            has_line_for_each_value: true,
        }
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    /// Returns whether [`Cut::Line`] would have given the same values as were given so far.
    pub fn has_line_for_each_value(&self) -> bool {
        self.has_line_for_each_value
    }

    fn unused(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Reads more of the file, and returns false at its end.
    fn fill(&mut self) -> Result<bool> {
        let kept = self.start - self.indent..self.end;
        if kept.start > 0 {
            self.start = self.indent;
            self.end = kept.len();
            self.buffer.copy_within(kept, 0);
            // The memory of one very long row is not held for the rest of the file.
            if self.buffer.len() > self.end + 16 * READ_BYTES {
                self.buffer.truncate(self.end);
                self.buffer.shrink_to_fit();
            }
        }
        let room = self.end..self.end + READ_BYTES;
        if self.buffer.len() < room.end {
            self.buffer.resize(room.end, 0);
        }
        loop {
            match self.reader.read(&mut self.buffer[room.clone()]) {
                Ok(count) => {
                    self.end += count;
                    return Ok(count > 0);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(fault(self.file, self.line, error)),
            }
        }
    }

    /// Returns the unused byte at `offset`, which may be the first that has yet to be read.
    fn byte_at(&mut self, offset: usize) -> Result<Option<u8>> {
        if offset == self.unused().len() {
            self.fill()?;
        }
        Ok(self.unused().get(offset).copied())
    }

    /// Returns the next byte that is not a space.
    pub fn peek(&mut self) -> Result<Option<u8>> {
        const MAX_INDENT: usize = 1024;
        loop {
            match self.byte_at(0)? {
                Some(b'\n') => {
                    self.line += 1;
                    self.indent = 0;
                }
                Some(b'\r') => self.indent = 0,
                Some(b' ' | b'\t') => self.indent = MAX_INDENT.min(self.indent + 1),
                next => return Ok(next),
            }
            self.start += 1;
        }
    }

    pub fn eat(&mut self, byte: u8) -> Result<bool> {
        let found = self.peek()? == Some(byte);
        if found {
            self.start += 1;
            self.indent = 0;
        }
        Ok(found)
    }

    /// Reads the text of the next value, which may have `limit` bytes.
    pub fn next_value(&mut self, limit: usize, cut: Cut) -> Result<Framed<'_>> {
        if self.peek()?.is_none() {
            return Ok(Framed::End);
        }
        let mut length = match cut {
            Cut::Line => self.line_length(limit)?,
            Cut::Value | Cut::ValueAsLine => self.value_length(limit)?,
        };
        let is_too_long = length > limit;
        let mut ends_line = self.unused()[length - 1] == b'\n';
        let mut ends_file = false;
        while cut == Cut::ValueAsLine && !ends_line && length < limit {
            let next = self.byte_at(length)?;
            ends_file = next.is_none();
            let Some(space @ (b' ' | b'\t' | b'\r' | b'\n')) = next else {
                break;
            };
            ends_line = space == b'\n';
            length += 1;
        }
        let indent = if cut == Cut::Value { 0 } else { self.indent };
        let frame = Frame {
            bytes: &self.buffer[self.start - indent..self.start + length],
            line: self.line,
        };
        let mut line_breaks = usize::from(ends_line);
        if cut != Cut::Line {
            line_breaks = memchr_iter(b'\n', frame.bytes).count();
            self.has_line_for_each_value &=
                (ends_line || ends_file) && line_breaks == usize::from(ends_line);
        }
        self.line += line_breaks as u64;
        self.start += length;
        self.indent = 0;
        if is_too_long {
            return Ok(Framed::TooLong(frame));
        }
        Ok(Framed::Value(frame))
    }

    fn value_length(&mut self, limit: usize) -> Result<usize> {
        let mut nesting = Nesting::default();
        self.read_until(limit, |text| nesting.scan(text))
    }

    fn line_length(&mut self, limit: usize) -> Result<usize> {
        let mut searched = 0;
        self.read_until(limit, |text| {
            let start = std::mem::replace(&mut searched, text.len());
            memchr(b'\n', &text[start..]).map(|at| start + at + 1)
        })
    }

    /// Reads until `find_end` gives a length for the unused bytes, and returns that. If the file
    /// ends first, or there are over `limit` of them, it returns their number.
    fn read_until(
        &mut self,
        limit: usize,
        mut find_end: impl FnMut(&[u8]) -> Option<usize>,
    ) -> Result<usize> {
        loop {
            if let Some(length) = find_end(self.unused()) {
                return Ok(length);
            }
            if self.unused().len() > limit || !self.fill()? {
                return Ok(self.unused().len());
            }
        }
    }
}
