//! Cuts a delimited file into rows, each both as cells and as it was written.

use std::io::{self, Read};

use csv::{ErrorKind, Reader, ReaderBuilder, StringRecord};
use datafusion::common::Result;
use memchr::{memchr, memchr2};
use serde::{Deserialize, Serialize};

use crate::formats::file::DataFile;
use crate::formats::storage::Storage;
use crate::formats::text::source::{MAX_ROW_BYTES, NOT_UTF8, TOO_LONG, Text, fault, open_text};

const BUFFER_BYTES: usize = 64 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Quoting {
    /// A quote inside quotes is written twice, as in RFC 4180.
    Doubled,
    /// A quote inside quotes follows a backslash, as Spark writes it.
    Backslash,
    /// A quote is a character like any other, as in most tab-separated files.
    Absent,
}

/// How a file's text is cut into cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Syntax {
    pub delimiter: u8,
    pub quoting: Quoting,
}

impl Syntax {
    /// Each line is one cell.
    pub const LINES: Self = Self {
        delimiter: 0,
        quoting: Quoting::Absent,
    };

    /// Cuts a row into cells without their outer quotes, and says which had them. Returns `None` if
    /// a quote is out of place, which the `csv` crate would pass over, changing the cell.
    fn split(self, mut row: &[u8]) -> Option<Vec<(&[u8], bool)>> {
        let escape = if self.quoting == Quoting::Backslash {
            b'\\'
        } else {
            b'"'
        };
        let mut cells = Vec::new();
        loop {
            let mut quoted = None;
            if let Some(inside) = row.strip_prefix(b"\"") {
                let mut end = 0;
                loop {
                    end += memchr2(b'"', escape, inside.get(end..)?)?;
                    match inside[end..] {
                        [b'"', b'"', ..] | [b'\\', ..] => end += 2,
                        _ => break,
                    }
                }
                quoted = Some(&inside[..end]);
                row = &inside[end + 1..];
            }
            let end = memchr(self.delimiter, row).unwrap_or(row.len());
            cells.push(match quoted {
                Some(_) if !row[..end].trim_ascii().is_empty() => return None,
                Some(inside) => (inside, true),
                None => (&row[..end], false),
            });
            match row.get(end + 1..) {
                Some(rest) => row = rest,
                None => return Some(cells),
            }
        }
    }
}

/// Undoes Spark's escapes. Spark keeps a backslash that is not before a quote or another backslash,
/// where the `csv` crate drops it.
fn unescape(cell: &str) -> String {
    let mut text = String::new();
    let mut rest = cell.chars().peekable();
    while let Some(next) = rest.next() {
        let escaped =
            rest.next_if(|&after| matches!((next, after), ('\\', '\\' | '"') | ('"', '"')));
        text.push(escaped.unwrap_or(next));
    }
    text
}

/// Keeps the bytes that pass through it until they are released.
struct Recorder {
    text: Text,
    kept: Vec<u8>,
    /// The place in the text of the first byte kept.
    start: u64,
}

impl Read for Recorder {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.kept.len() > MAX_ROW_BYTES + 2 * BUFFER_BYTES {
            return Err(io::Error::other(TOO_LONG));
        }
        let count = self.text.read(out)?;
        self.kept.extend_from_slice(&out[..count]);
        Ok(count)
    }
}

pub(super) struct CsvRow {
    pub cells: StringRecord,
    pub line: u64,
    /// Whether blank lines come just before the row.
    pub follows_gap: bool,
}

pub(super) struct RowCutter<'a> {
    pub file: &'a DataFile,
    syntax: Syntax,
    reader: Reader<Recorder>,
    /// Where the last row is in the recorder, without its line ending.
    written: std::ops::Range<usize>,
    ending: &'static [u8],
    /// Whether a misplaced quote is an error.
    pub is_strict: bool,
    /// Whether the last error was for a misplaced quote.
    pub met_stray_quote: bool,
    /// If this is set, it gains all the text that is read.
    passed: Option<Vec<u8>>,
}

impl<'a> RowCutter<'a> {
    pub fn open(storage: &Storage, file: &'a DataFile, syntax: Syntax) -> Result<Self> {
        let recorder = Recorder {
            text: open_text(storage, file)?,
            kept: Vec::new(),
            start: 0,
        };
        let reader = ReaderBuilder::new()
            .delimiter(syntax.delimiter)
            .quoting(syntax.quoting != Quoting::Absent)
            .escape((syntax.quoting == Quoting::Backslash).then_some(b'\\'))
            .has_headers(false)
            .flexible(true)
            .buffer_capacity(BUFFER_BYTES)
            .from_reader(recorder);
        Ok(Self {
            file,
            syntax,
            reader,
            written: 0..0,
            ending: b"\n",
            is_strict: false,
            met_stray_quote: false,
            passed: None,
        })
    }

    fn written(&self) -> &[u8] {
        &self.reader.get_ref().kept[self.written.clone()]
    }

    /// Returns the last row as it was written, with a line ending.
    pub fn record(&self) -> Vec<u8> {
        [self.written(), self.ending].concat()
    }

    /// Reads the next row that is not blank. A quoted empty cell is a value, and not a blank.
    pub fn next_filled(&mut self) -> Result<Option<CsvRow>> {
        let mut follows_gap = false;
        while let Some(mut row) = self.next_any()? {
            let has_quotes = memchr(b'"', self.written()).is_some();
            let is_lone_value = has_quotes && row.cells.len() == 1;
            if !is_lone_value && row.cells.iter().all(|cell| cell.trim().is_empty()) {
                follows_gap = true;
                continue;
            }
            row.follows_gap |= follows_gap;
            if has_quotes && self.syntax.quoting != Quoting::Absent {
                self.check_quotes(&mut row)?;
            }
            return Ok(Some(row));
        }
        Ok(None)
    }

    fn check_quotes(&mut self, row: &mut CsvRow) -> Result<()> {
        let is_escaped = self.syntax.quoting == Quoting::Backslash;
        if !is_escaped && !self.is_strict {
            return Ok(());
        }
        match self.syntax.split(self.written()) {
            Some(cells) if is_escaped => {
                let text = |(cell, is_quoted)| match (String::from_utf8_lossy(cell), is_quoted) {
                    (text, true) => unescape(&text),
                    (text, false) => text.into_owned(),
                };
                row.cells = cells.into_iter().map(text).collect();
            }
            None if self.is_strict => {
                self.met_stray_quote = true;
                let problem = "a quote is not closed, or has text after it; inside quotes, write a quote twice";
                return Err(fault(self.file, row.line, problem));
            }
            _ => {}
        }
        Ok(())
    }

    fn next_any(&mut self) -> Result<Option<CsvRow>> {
        let from = self.reader.position().byte();
        let line = self.reader.position().line();
        let recorder = self.reader.get_mut();
        let done = (from - recorder.start) as usize;
        if done > BUFFER_BYTES {
            recorder.kept.drain(..done);
            recorder.start = from;
        }
        let mut cells = StringRecord::new();
        let outcome = self.reader.read_record(&mut cells);
        if let Some(passed) = &mut self.passed {
            let Recorder { kept, start, .. } = self.reader.get_ref();
            let end = self.reader.position().byte();
            passed.extend_from_slice(&kept[(from - start) as usize..(end - start) as usize]);
        }
        match outcome {
            Ok(true) => {}
            Ok(false) => return Ok(None),
            Err(error) if matches!(error.kind(), ErrorKind::Utf8 { .. }) => {
                return Err(fault(self.file, line, NOT_UTF8));
            }
            Err(error) => return Err(fault(self.file, line, error)),
        }
        let recorder = self.reader.get_ref();
        let from = (from - recorder.start) as usize;
        let mut end = (self.reader.position().byte() - recorder.start) as usize;
        // The reader ends a row at the `\r` of a `\r\n`, and takes the `\n` with the next row.
        let before = recorder.kept[from..end].iter();
        let before: Vec<u8> = before
            .copied()
            .take_while(|byte| b"\r\n".contains(byte))
            .collect();
        let breaks = before.iter().filter(|&&byte| byte == b'\n').count();
        let follows_gap = breaks > usize::from(self.ending == b"\r\n");
        let start = from + before.len();
        if let Some(&last @ (b'\r' | b'\n')) = recorder.kept[start..end].last() {
            self.ending = if last == b'\r' { b"\r\n" } else { b"\n" };
            end -= 1;
        }
        self.written = start..end;
        let line = line + breaks as u64;
        Ok(Some(CsvRow {
            cells,
            line,
            follows_gap,
        }))
    }
}

/// Gives every byte of a file's text: each row that is not blank, and what is between the rows.
pub(in crate::formats) struct WrittenRows<'a> {
    cutter: RowCutter<'a>,
    /// How many of the bytes that the cutter has passed were given last time.
    given: usize,
}

impl<'a> WrittenRows<'a> {
    pub(super) fn new(mut cutter: RowCutter<'a>) -> Self {
        cutter.passed = Some(Vec::new());
        Self { cutter, given: 0 }
    }

    /// Returns the text since the last row, which starts with that row's line ending, and then
    /// the next row unless the file has ended.
    pub fn next_row(&mut self) -> Result<(&[u8], Option<&[u8]>)> {
        let cutter = &mut self.cutter;
        cutter.passed.get_or_insert_default().drain(..self.given);
        let has_row = cutter.next_filled()?.is_some();
        let passed = cutter.passed.as_deref().unwrap_or_default();
        if !has_row {
            self.given = passed.len();
            return Ok((passed, None));
        }
        let read = (cutter.reader.position().byte() - cutter.reader.get_ref().start) as usize;
        self.given = passed.len() - (read - cutter.written.end);
        let (before, row) = passed[..self.given].split_at(self.given - cutter.written.len());
        Ok((before, Some(row)))
    }
}
