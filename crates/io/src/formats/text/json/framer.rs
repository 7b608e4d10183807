//! Cuts JSON text into its top-level values, or into the elements of a top-level array, without
//! holding more than one of them.

use std::io::{BufRead, BufReader};

use datafusion::common::Result;
use memchr::{memchr_iter, memchr3};

use crate::formats::file::DataFile;
use crate::formats::storage::Storage;
use crate::formats::text::source::{NOT_UTF8, Text, fault, open_text};

/// The text of one value.
pub(super) struct Frame {
    pub text: String,
    /// The line on which the value starts.
    pub line: u64,
}

pub(super) enum Framed {
    Value(Frame),
    /// The start of a value that is longer than the limit.
    TooLong(Frame),
    End,
}

pub(super) struct Framer<'a> {
    file: &'a DataFile,
    reader: BufReader<Text>,
    line: u64,
    /// The spaces that the current line has started with.
    indent: Vec<u8>,
}

/// How far into a value the framer is. It only pairs brackets: the parser checks the rest.
#[derive(Default)]
struct Nesting {
    depth: usize,
    in_string: bool,
    is_escaped: bool,
    has_started: bool,
}

impl Nesting {
    /// Returns how many of `bytes` complete the value, or `None` if it goes on after them.
    fn scan(&mut self, bytes: &[u8]) -> Option<usize> {
        let mut at = 0;
        while at < bytes.len() {
            if self.is_escaped {
                self.is_escaped = false;
            } else if self.in_string {
                at += memchr3(b'"', b'\\', b'\n', &bytes[at..])?;
                match bytes[at] {
                    b'\\' => self.is_escaped = true,
                    b'"' if self.depth > 0 => self.in_string = false,
                    // A line break cannot be in a string, so the value is damaged.
                    _ => return Some(at + 1),
                }
            } else {
                match bytes[at] {
                    b',' | b']' | b' ' | b'\t' | b'\r' | b'\n' if self.depth == 0 => {
                        return Some(at.max(usize::from(!self.has_started)));
                    }
                    b'"' => self.in_string = true,
                    b'[' | b'{' => self.depth += 1,
                    b']' | b'}' if self.depth <= 1 => return Some(at + 1),
                    b']' | b'}' => self.depth -= 1,
                    _ => {}
                }
            }
            at += 1;
            self.has_started = true;
        }
        None
    }
}

impl<'a> Framer<'a> {
    pub fn open(storage: &Storage, file: &'a DataFile) -> Result<Self> {
        Ok(Self {
            file,
            reader: BufReader::with_capacity(64 * 1024, open_text(storage, file)?),
            line: 1,
            indent: Vec::new(),
        })
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    fn buffer(&mut self) -> Result<&[u8]> {
        let file = self.file;
        let line = self.line;
        (self.reader.fill_buf()).map_err(|error| fault(file, line, error))
    }

    /// Returns the next byte that is not a space.
    pub fn peek(&mut self) -> Result<Option<u8>> {
        const MAX_INDENT: usize = 1024;
        loop {
            match self.buffer()?.first().copied() {
                Some(b'\n') => {
                    self.line += 1;
                    self.indent.clear();
                }
                Some(space @ (b' ' | b'\t')) if self.indent.len() < MAX_INDENT => {
                    self.indent.push(space)
                }
                Some(b' ' | b'\t' | b'\r') => {}
                next => return Ok(next),
            }
            self.reader.consume(1);
        }
    }

    pub fn eat(&mut self, byte: u8) -> Result<bool> {
        let found = self.peek()? == Some(byte);
        self.reader.consume(usize::from(found));
        Ok(found)
    }

    /// Reads the text of the next value, up to about `limit` bytes. With `as_line`, the spaces
    /// around it on its line and the line ending come with it.
    pub fn next_value(&mut self, limit: usize, as_line: bool) -> Result<Framed> {
        if self.peek()?.is_none() {
            return Ok(Framed::End);
        }
        let mut bytes = std::mem::take(&mut self.indent);
        if !as_line {
            bytes.clear();
        }
        let mut nesting = Nesting::default();
        let mut is_whole = false;
        while !is_whole && bytes.len() <= limit {
            let buffer = self.buffer()?;
            let end = nesting.scan(buffer);
            let count = end.unwrap_or(buffer.len());
            is_whole = end.is_some() || buffer.is_empty();
            bytes.extend_from_slice(&buffer[..count]);
            self.reader.consume(count);
        }
        while as_line
            && bytes.len() <= limit
            && bytes.last() != Some(&b'\n')
            && let Some(&space @ (b' ' | b'\t' | b'\r' | b'\n')) = self.buffer()?.first()
        {
            bytes.push(space);
            self.reader.consume(1);
        }
        let line = self.line;
        self.line += memchr_iter(b'\n', &bytes).count() as u64;
        if !is_whole {
            let text = String::from_utf8_lossy(&bytes).into_owned();
            return Ok(Framed::TooLong(Frame { text, line }));
        }
        let text = String::from_utf8(bytes).map_err(|_| fault(self.file, line, NOT_UTF8))?;
        Ok(Framed::Value(Frame { text, line }))
    }
}
