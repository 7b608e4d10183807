//! JSON: a value on each line, an array of rows, or a whole table in one object.

mod framer;
mod orient;
mod shape;
mod value;

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{DataFusionError, Result, exec_err};
use serde::{Deserialize, Serialize};
use sieve_runtime::batch_of;

use self::framer::{Frame, Framed, Framer};
use self::shape::Keys;
use self::value::{Items, Json, JsonEntry, JsonKind, SyntaxError, UNCLOSED_STRING};
use super::BATCH_ROWS;
use super::source::{MAX_ROW_BYTES, fault};
use crate::formats::batches::{BATCH_BYTES, BatchIter, Wanted};
use crate::formats::file::DataFile;
use crate::formats::format::extension;
use crate::formats::storage::Storage;

/// A table in one object has no row until its last column is read, so it is held in memory.
const MAX_DOCUMENT_BYTES: usize = 512 << 20;
const MAX_COLUMNS: usize = 65_536;

// A table has a cell of about eight bytes for every key in every row, even where the row lacks the
// key. So rare keys can make it far larger than its text, and cells are counted as well as bytes.
const BATCH_CELLS: usize = BATCH_BYTES / 8;
const MAX_ROW_CELLS: usize = 64 << 20;
/// A file may have this many cells, and [`MAX_CELLS_A_BYTE`] more for each byte of its text.
const MAX_FREE_CELLS: usize = 1 << 30;
const MAX_CELLS_A_BYTE: usize = 64;
const RARE_KEYS_ADVICE: &str =
    "select fewer columns, or save the rare keys as a list of key and value pairs";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum JsonLayout {
    /// Each top-level value is a row.
    Lines,
    /// Each element of a top-level array is a row.
    Array,
    /// The file is one object, which may be a whole table.
    Document,
}

impl JsonLayout {
    fn detect(storage: &Storage, file: &DataFile) -> Result<Self> {
        /// No vector's line is longer.
        const MAX_FIRST_LINE: usize = 4 << 20;
        let is_named_lines = matches!(extension(&file.name).as_str(), "jsonl" | "ndjson");
        let mut framer = Framer::open(storage, file)?;
        let (layout, limit) = match framer.peek()? {
            Some(b'[') => (Self::Array, MAX_FIRST_LINE),
            Some(b'{') if !is_named_lines => (Self::Document, MAX_ROW_BYTES),
            _ => return Ok(Self::Lines),
        };
        let Framed::Value(first) = framer.next_value(limit, false)? else {
            return Ok(layout);
        };
        let is_alone = framer.peek()?.is_none();
        let is_array = layout == Self::Array;
        Ok(match first.text[1..].trim_start().as_bytes().first() {
            Some(b'{') if is_array => Self::Array,
            // Numbers are one vector, unless they look like a list of ids.
            Some(b'-' | b'0'..=b'9') if is_named_lines || first.text.contains('.') => Self::Lines,
            _ if is_alone => layout,
            _ => Self::Lines,
        })
    }
}

/// The text of each row of one file.
pub(in crate::formats) struct JsonRows<'a> {
    file: &'a DataFile,
    framer: Framer<'a>,
    layout: JsonLayout,
    is_in_array: bool,
    /// The rows of a document.
    unfolded: std::vec::IntoIter<String>,
    note: Option<String>,
}

impl<'a> JsonRows<'a> {
    fn open(storage: &Storage, file: &'a DataFile, layout: JsonLayout) -> Result<Self> {
        let mut rows = Self {
            file,
            framer: Framer::open(storage, file)?,
            layout,
            is_in_array: false,
            unfolded: Vec::new().into_iter(),
            note: None,
        };
        if layout == JsonLayout::Document {
            rows.unfold()?;
        }
        Ok(rows)
    }

    fn unfold(&mut self) -> Result<()> {
        let Framed::Value(frame) = self.framer.next_value(MAX_DOCUMENT_BYTES, true)? else {
            let problem = "the file is one JSON object of over 512 MiB; save it with a row on each line, \
                as with to_json(orient=\"records\", lines=True)";
            return Err(fault(self.file, 1, problem));
        };
        let document = Json::parse_levels(&frame.text, orient::LEVELS);
        let unfolded =
            orient::unfold(&document.map_err(|error| invalid(self.file, &frame, error))?);
        let (rows, note) =
            unfolded.map_or((vec![frame.text], None), |table| (table.rows, table.note));
        self.unfolded = rows.into_iter();
        self.note = note;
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

    fn next_frame(&mut self) -> Result<Option<Frame>> {
        if let Some(text) = self.unfolded.next() {
            return Ok(Some(Frame { text, line: 1 }));
        }
        let is_array = self.layout == JsonLayout::Array;
        if is_array {
            self.advance_in_array()?;
        }
        match self.framer.next_value(MAX_ROW_BYTES, !is_array)? {
            Framed::Value(frame) => Ok(Some(frame)),
            Framed::End => Ok(None),
            // A line that was cut short runs on into the lines after it, and so has an early fault.
            // The framer ends a string at a line break, so one that is still open is only long.
            Framed::TooLong(frame) => Err(match Json::parse_levels(&frame.text, 0) {
                Err(error)
                    if error.at < frame.text.len() / 2 && error.problem != UNCLOSED_STRING =>
                {
                    invalid(self.file, &frame, error)
                }
                _ => fault(
                    self.file,
                    frame.line,
                    "a row is longer than 64 MiB; save such rows as Parquet",
                ),
            }),
        }
    }

    /// Reads the next row as it was written, but on one line and with a line ending.
    pub fn next_record(&mut self) -> Result<Option<String>> {
        Ok(self.next_frame()?.map(|Frame { mut text, .. }| {
            // A line break inside a value can only be between its parts.
            if text.trim_end().contains('\n') {
                text = text.lines().map(str::trim).collect::<Vec<_>>().join(" ");
            }
            if !text.ends_with('\n') {
                text.push('\n');
            }
            text
        }))
    }
}

fn invalid(file: &DataFile, frame: &Frame, error: SyntaxError) -> DataFusionError {
    let before = &frame.text.as_bytes()[..error.at.min(frame.text.trim_end().len())];
    let line = frame.line + before.iter().filter(|&&byte| byte == b'\n').count() as u64;
    let key = error
        .key
        .map(|key| format!(" in '{key}'"))
        .unwrap_or_default();
    let start = if line > frame.line {
        format!(", in the row that starts on line {}", frame.line)
    } else {
        String::new()
    };
    fault(
        file,
        line,
        format!("not valid JSON{key}: {}{start}", error.problem),
    )
}

/// Parses a row into its values by column. Those of a row that is not an object are given names.
fn parse_row<'a>(file: &DataFile, frame: &'a Frame) -> Result<Vec<JsonEntry<'a>>> {
    let value = Json::parse(&frame.text).map_err(|error| invalid(file, frame, error))?;
    let is_matrix = |items: &[Json]| items.iter().all(|item| item.item_count().is_some());
    let name = match value.kind {
        JsonKind::Object(entries) => return Ok(entries),
        JsonKind::Null => return Ok(Vec::new()),
        JsonKind::Array(Items::Values(items)) if !is_matrix(&items) => {
            let names = (1..).map(|number| Cow::Owned(format!("column_{number}")));
            return Ok(names.zip(items).collect());
        }
        JsonKind::Array(_) => "embedding",
        JsonKind::String => "text",
        JsonKind::Number | JsonKind::Boolean => "value",
    };
    Ok(vec![(Cow::Borrowed(name), value)])
}

#[derive(Debug)]
pub(in crate::formats) struct JsonSurvey {
    layout: JsonLayout,
    keys: Keys,
    pub rows: usize,
    text_bytes: usize,
    /// Choices that the user should know of.
    pub notes: Vec<String>,
}

pub(in crate::formats) fn survey(storage: &Storage, file: &DataFile) -> Result<JsonSurvey> {
    let layout = JsonLayout::detect(storage, file)?;
    let mut json = JsonRows::open(storage, file, layout)?;
    let mut notes: Vec<String> = json.note.take().into_iter().collect();
    let mut keys = Keys::default();
    let mut rows = 0;
    let mut text_bytes = 0;
    let mut has_half_pair = false;
    while let Some(frame) = json.next_frame()? {
        let line = frame.line;
        for (key, value) in parse_row(file, &frame)? {
            if keys.slot(&key).observe(&value) {
                notes.push(format!(
                    "from line {line} on, '{key}' holds values of several kinds, which are read as text"
                ));
            }
            if !has_half_pair && value::has_half_pair(value.text) {
                has_half_pair = true;
                notes.push(format!(
                    "on line {line}, '{key}' has half a surrogate pair, which is read as U+FFFD"
                ));
            }
        }
        if keys.shapes.len() > MAX_COLUMNS {
            let problem = format!("the rows have more than {MAX_COLUMNS} different keys");
            return Err(fault(file, line, problem));
        }
        rows += 1;
        text_bytes += frame.text.len();
    }
    Ok(JsonSurvey {
        layout,
        keys,
        rows,
        text_bytes,
        notes,
    })
}

/// What all the files show of each key, so that it has one type in them all.
#[derive(Default)]
pub(in crate::formats) struct JsonTypes(Keys);

impl JsonTypes {
    pub fn absorb(&mut self, survey: &JsonSurvey) {
        self.0.absorb(&survey.keys);
    }
}

impl JsonSurvey {
    /// Returns whether the file is one object, as a file of settings is.
    pub fn is_document(&self) -> bool {
        self.layout == JsonLayout::Document
    }

    pub fn decoder(&self, all: &JsonTypes) -> JsonDecoder {
        let mut keys = self.keys.clone();
        for (key, shape) in &mut keys.shapes {
            if let Some(common) = all.0.get(key) {
                *shape = common.clone();
            }
        }
        JsonDecoder {
            layout: self.layout,
            keys,
            rows: self.rows,
            text_bytes: self.text_bytes,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::formats) struct JsonDecoder {
    layout: JsonLayout,
    keys: Keys,
    rows: usize,
    text_bytes: usize,
}

impl JsonDecoder {
    pub fn schema(&self) -> Schema {
        Schema::new(self.keys.fields())
    }

    pub fn rows<'a>(&self, storage: &Storage, file: &'a DataFile) -> Result<JsonRows<'a>> {
        JsonRows::open(storage, file, self.layout)
    }

    /// Reads those of the file's columns that are `wanted`.
    pub fn read<'a>(
        &self,
        storage: &Storage,
        file: &'a DataFile,
        wanted: &Wanted,
    ) -> Result<BatchIter<'a>> {
        let mut keys = Keys::default();
        for (key, shape) in &self.keys.shapes {
            if wanted.contains(key.as_str()) {
                *keys.slot(key) = shape.clone();
            }
        }
        let row_cells = keys.cells();
        let cells_left = (MAX_FREE_CELLS + MAX_CELLS_A_BYTE * self.text_bytes)
            .checked_sub(row_cells.saturating_mul(self.rows));
        let Some(cells_left) = cells_left else {
            return exec_err!(
                "the {} rows of {file} have mostly different keys, which make {row_cells} columns of nearly all nulls; {RARE_KEYS_ADVICE}",
                self.rows
            );
        };
        let mut reader = BatchReader {
            rows: self.rows(storage, file)?,
            schema: Arc::new(Schema::new(keys.fields())),
            keys,
            row_cells,
            cells_left,
            frames: VecDeque::new(),
        };
        Ok(Box::new(std::iter::from_fn(move || {
            reader.next_batch().transpose()
        })))
    }
}

struct BatchReader<'a> {
    rows: JsonRows<'a>,
    keys: Keys,
    schema: SchemaRef,
    /// The cells that every row has, apart from the items of its lists.
    row_cells: usize,
    /// How many more cells the items of the file's lists may take.
    cells_left: usize,
    /// The rows that have been read and are not yet in a batch.
    frames: VecDeque<Frame>,
}

impl BatchReader<'_> {
    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let file = self.rows.file;
        let mut bytes: usize = self.frames.iter().map(|frame| frame.text.len()).sum();
        // The parsed values take several times the room of their text.
        while self.frames.len() < BATCH_ROWS
            && bytes < BATCH_BYTES / 4
            && let Some(frame) = self.rows.next_frame()?
        {
            bytes += frame.text.len();
            self.frames.push_back(frame);
        }
        let mut rows = Vec::new();
        let mut cells = 0;
        for frame in &self.frames {
            let row = parse_row(file, frame)?;
            let item_cells = self.keys.item_cells(&row);
            if item_cells > MAX_ROW_CELLS.min(self.cells_left) {
                let problem = format!(
                    "the objects in a list have mostly different keys, which make {item_cells} cells of nearly all nulls; {RARE_KEYS_ADVICE}"
                );
                return Err(fault(file, frame.line, problem));
            }
            self.cells_left -= item_cells;
            cells += self.row_cells + item_cells;
            rows.push(row);
            if cells >= BATCH_CELLS {
                break;
            }
        }
        let count = rows.len();
        if count == 0 {
            return Ok(None);
        }
        let columns = (self.keys).to_arrays(&rows.iter().map(Vec::as_slice).collect::<Vec<_>>());
        let columns = columns.map_err(|error| file.unreadable(error))?;
        drop(rows);
        self.frames.drain(..count);
        batch_of(&self.schema, columns, count).map(Some)
    }
}
