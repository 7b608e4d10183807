//! The text of each row of a file, whichever way the file lays its rows out.

use std::borrow::Cow;

use datafusion::common::Result;
use memchr::memchr;
use serde::{Deserialize, Serialize};

use super::framer::{Cut, Frame, Framed, Framer};
use super::orient;
use super::parser::{Extent, Parser, UNCLOSED_STRING};
use super::value::{Entries, Items, Json, JsonEntry, JsonKind};
use crate::formats::file::DataFile;
use crate::formats::format::extension;
use crate::formats::text::source::{MAX_ROW_BYTES, Text, fault};

/// A table in one object has no row until its last column is read, so it is held in memory.
const MAX_DOCUMENT_BYTES: usize = 512 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum JsonLayout {
    /// Each top-level value is a row.
    Values,
    /// Each top-level value is a row, and a survey has found that each has a line to itself.
    Lines,
    /// Each element of a top-level array is a row.
    Array,
    /// The file is one object, which may be a whole table.
    Document,
}

impl JsonLayout {
    pub fn detect(file: &DataFile, text: Text) -> Result<Self> {
        /// No vector's line is longer.
        const MAX_FIRST_LINE: usize = 4 << 20;
        let is_named_lines = matches!(extension(&file.name).as_str(), "jsonl" | "ndjson");
        let mut framer = Framer::new(file, text);
        let (layout, limit) = match framer.peek()? {
            Some(b'[') => (Self::Array, MAX_FIRST_LINE),
            Some(b'{') if !is_named_lines => (Self::Document, MAX_ROW_BYTES),
            _ => return Ok(Self::Values),
        };
        let Framed::Value(first) = framer.next_value(limit, Cut::Value)? else {
            return Ok(layout);
        };
        let first = first.text(file)?;
        let first_inside = first[1..].trim_start().bytes().next();
        let has_fraction = first.contains('.');
        let is_alone = framer.peek()?.is_none();
        Ok(match first_inside {
            Some(b'{') if layout == Self::Array => Self::Array,
            // Numbers are one vector, unless they look like a list of ids.
            Some(b'-' | b'0'..=b'9') if is_named_lines || has_fraction => Self::Values,
            _ if is_alone => layout,
            _ => Self::Values,
        })
    }
}

/// Lends the text of each row in turn.
pub(super) struct Frames<'a> {
    file: &'a DataFile,
    framer: Framer<'a>,
    layout: JsonLayout,
    is_in_array: bool,
    /// The rows of a document, and the one of them that was lent last.
    unfolded: std::vec::IntoIter<String>,
    lent: String,
    /// Which reading of a document was taken, if there was another.
    pub note: Option<String>,
}

impl<'a> Frames<'a> {
    pub fn open(file: &'a DataFile, text: Text, layout: JsonLayout) -> Result<Self> {
        let mut frames = Self {
            file,
            framer: Framer::new(file, text),
            layout,
            is_in_array: false,
            unfolded: Vec::new().into_iter(),
            lent: String::new(),
            note: None,
        };
        if layout == JsonLayout::Document {
            frames.unfold()?;
        }
        Ok(frames)
    }

    /// Returns the layout by which the rows so far can be read again with the least work.
    pub fn layout(&self) -> JsonLayout {
        if self.layout == JsonLayout::Values && self.framer.has_line_for_each_value() {
            return JsonLayout::Lines;
        }
        self.layout
    }

    fn unfold(&mut self) -> Result<()> {
        let framed = self
            .framer
            .next_value(MAX_DOCUMENT_BYTES, Cut::ValueAsLine)?;
        let Framed::Value(frame) = framed else {
            let problem = "the file is one JSON object of over 512 MiB; save it with a row on each line, \
                as with to_json(orient=\"records\", lines=True)";
            return Err(fault(self.file, 1, problem));
        };
        let mut parser = Parser::default();
        let document = frame.parse(self.file, &mut parser, Extent::Levels(orient::LEVELS))?;
        let (rows, note) = match orient::unfold(&document) {
            Some(table) => (table.rows, table.note),
            None => (vec![frame.text(self.file)?.to_owned()], None),
        };
        self.unfolded = rows.into_iter();
        self.note = note;
        // Reading on frees the document's text.
        self.framer.peek()?;
        Ok(())
    }

    /// Moves past brackets and commas, to the next element or to the end of the file.
    fn advance_in_array(&mut self) -> Result<()> {
        loop {
            if !self.is_in_array && self.framer.peek()?.is_none() {
                return Ok(());
            }
            let separator = if self.is_in_array { b',' } else { b'[' };
            let goes_on = self.framer.eat(separator)?;
            let was_in_array = std::mem::replace(&mut self.is_in_array, true);
            if (goes_on || was_in_array) && self.framer.eat(b']')? {
                self.is_in_array = false;
            } else if goes_on && self.framer.peek()?.is_some() {
                return Ok(());
            } else {
                let problem =
                    "not valid JSON: the array of rows is cut short, or lacks a comma or a bracket";
                return Err(fault(self.file, self.framer.line(), problem));
            }
        }
    }

    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>> {
        if let Some(text) = self.unfolded.next() {
            self.lent = text;
            let bytes = self.lent.as_bytes();
            return Ok(Some(Frame { bytes, line: 1 }));
        }
        let cut = match self.layout {
            JsonLayout::Lines => Cut::Line,
            JsonLayout::Values | JsonLayout::Document => Cut::ValueAsLine,
            JsonLayout::Array => {
                self.advance_in_array()?;
                Cut::Value
            }
        };
        let frame = match self.framer.next_value(MAX_ROW_BYTES, cut)? {
            Framed::Value(frame) => return Ok(Some(frame)),
            Framed::End => return Ok(None),
            Framed::TooLong(frame) => frame,
        };
        // A line that was cut short runs on into the lines after it, and so has an early fault.
        // The framer ends a string at a line break, so one that is still open is only long.
        let text = String::from_utf8_lossy(frame.bytes);
        Err(match Parser::default().parse(&text, Extent::Levels(0)) {
            Err(error) if error.at < text.len() / 2 && error.problem != UNCLOSED_STRING => {
                let bytes = text.as_bytes();
                Frame { bytes, ..frame }.invalid(self.file, *error)
            }
            _ => fault(
                self.file,
                frame.line,
                "a row is longer than 64 MiB; save such rows as Parquet",
            ),
        })
    }
}

/// The rows of one file, as lines of JSON Lines.
pub(in crate::formats) struct JsonRows<'a> {
    frames: Frames<'a>,
    /// The last row that was not a whole line in the file.
    rewritten: Vec<u8>,
}

impl<'a> JsonRows<'a> {
    pub(super) fn new(frames: Frames<'a>) -> Self {
        let rewritten = Vec::new();
        Self { frames, rewritten }
    }

    /// Lends the next row exactly as it was written. A top-level value comes with the spaces beside
    /// it on its line and with any line ending, and an element of an array comes alone.
    pub fn next_written(&mut self) -> Result<Option<&[u8]>> {
        Ok(self.frames.next_frame()?.map(|frame| frame.bytes))
    }

    /// Lends the next row as it was written, but on one line and with a line ending. The row is not
    /// parsed, since the survey has checked it.
    pub fn next_line(&mut self) -> Result<Option<&[u8]>> {
        let is_one_line = self.frames.layout == JsonLayout::Lines;
        let Some(Frame { bytes, .. }) = self.frames.next_frame()? else {
            return Ok(None);
        };
        let is_one_line = is_one_line || memchr(b'\n', bytes.trim_ascii_end()).is_none();
        if is_one_line && bytes.ends_with(b"\n") {
            return Ok(Some(bytes));
        }
        self.rewritten.clear();
        if is_one_line {
            self.rewritten.extend_from_slice(bytes);
        } else {
            // A line break inside a value can only be between its parts.
            for line in bytes.split_inclusive(|&byte| byte == b'\n') {
                self.rewritten.extend_from_slice(line.trim_ascii());
                self.rewritten.push(b' ');
            }
            self.rewritten.pop();
        }
        self.rewritten.push(b'\n');
        Ok(Some(&self.rewritten))
    }
}

/// The values of a row by column. Those of a row that is not an object are given names.
#[derive(Clone)]
pub(super) enum RowEntries<'a> {
    Object(Entries<'a>),
    Named(std::vec::IntoIter<JsonEntry<'a>>),
    One(Option<(&'static str, Json<'a>)>),
}

impl<'a> RowEntries<'a> {
    pub fn of(row: Json<'a>) -> Self {
        let is_matrix = || row.values().all(|item| item.item_count().is_some());
        let name = match row.kind {
            JsonKind::Object | JsonKind::Null => {
                return Self::Object(row.entries().unwrap_or_default());
            }
            JsonKind::Array(Items::Values(_)) if !is_matrix() => {
                let names = (1..).map(|number| Cow::Owned(format!("column_{number}")));
                return Self::Named(Vec::from_iter(names.zip(row.values())).into_iter());
            }
            JsonKind::Array(_) => "embedding",
            JsonKind::String(_) => "text",
            JsonKind::Number(_) | JsonKind::Boolean => "value",
        };
        Self::One(Some((name, row)))
    }
}

impl<'a> Iterator for RowEntries<'a> {
    type Item = JsonEntry<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<JsonEntry<'a>> {
        match self {
            Self::Object(entries) => entries.next(),
            Self::Named(entries) => entries.next(),
            Self::One(entry) => entry.take().map(|(name, row)| (Cow::Borrowed(name), row)),
        }
    }
}
