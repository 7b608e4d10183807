//! Reads a JSON file that has been surveyed, as batches or as lines.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{Result, exec_err};
use serde::{Deserialize, Serialize};
use sieve_runtime::batch_of;

use super::columns::Columns;
use super::feeder::{Feeder, RowSink, Sharing};
use super::framer::Frame;
use super::parser::{Extent, Parser};
use super::rows::{Frames, JsonLayout, JsonRows, RowEntries};
use super::shape::Keys;
use super::survey::{JsonSurvey, JsonTypes};
use crate::formats::batches::{BATCH_BYTES, BatchIter, Wanted};
use crate::formats::file::DataFile;
use crate::formats::storage::Storage;
use crate::formats::text::BATCH_ROWS;
use crate::formats::text::source::{Text, fault, open_text};

/// A batch ends at this much text, since a number may take four times the room of its text.
const BATCH_TEXT_BYTES: usize = BATCH_BYTES / 4;

// A table has a cell of about eight bytes for every key in every row, even where the row lacks the
// key. So rare keys can make it far larger than its text, and cells are counted as well as bytes.
const BATCH_CELLS: usize = BATCH_BYTES / 8;
const MAX_ROW_CELLS: usize = 64 << 20;
/// A file may have this many cells, and [`MAX_CELLS_A_BYTE`] more for each byte of its text.
const MAX_FREE_CELLS: usize = 1 << 30;
const MAX_CELLS_A_BYTE: usize = 64;
const RARE_KEYS_ADVICE: &str =
    "select fewer columns, or save the rare keys as a list of key and value pairs";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::formats) struct JsonDecoder {
    layout: JsonLayout,
    keys: Keys,
    rows: usize,
    text_bytes: usize,
    cores: usize,
}

impl JsonSurvey {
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
            cores: self.cores,
        }
    }
}

impl JsonDecoder {
    pub fn schema(&self) -> Schema {
        Schema::new(self.keys.fields())
    }

    /// Returns how many rows the survey found in the file.
    pub fn row_count(&self) -> usize {
        self.rows
    }

    /// Returns whether the rows are the elements of an array.
    pub fn is_array(&self) -> bool {
        self.layout == JsonLayout::Array
    }

    /// Returns whether the file is one object, whose rows may not be written one by one.
    pub fn is_document(&self) -> bool {
        self.layout == JsonLayout::Document
    }

    pub fn rows<'a>(&self, storage: &Storage, file: &'a DataFile) -> Result<JsonRows<'a>> {
        Frames::open(file, open_text(storage, file)?, self.layout).map(JsonRows::new)
    }

    /// Reads those of the file's columns that are `wanted`.
    pub fn read<'a>(
        &self,
        storage: &Storage,
        file: &'a DataFile,
        wanted: &Wanted,
    ) -> Result<BatchIter<'a>> {
        self.decode(file, open_text(storage, file)?, wanted, BATCH_TEXT_BYTES)
    }

    /// Does the work of [`Self::read`], and gives other cores `chunk_bytes` of the text at a time.
    pub(super) fn decode<'a>(
        &self,
        file: &'a DataFile,
        text: Text,
        wanted: &Wanted,
        chunk_bytes: usize,
    ) -> Result<BatchIter<'a>> {
        let mut keys = Keys::default();
        for (key, shape) in &self.keys.shapes {
            if wanted.contains(key.as_str()) {
                *keys.slot(key, &mut 0) = shape.clone();
            }
        }
        let row_cells = keys.cells();
        let cells_left = (MAX_FREE_CELLS + MAX_CELLS_A_BYTE * self.text_bytes)
            .checked_sub(row_cells.saturating_mul(self.row_count()));
        let Some(cells_left) = cells_left else {
            return exec_err!(
                "the {} rows of {file} have mostly different keys, which make {row_cells} columns of nearly all nulls; {RARE_KEYS_ADVICE}",
                self.rows
            );
        };
        let sharing = Sharing {
            // With no columns there is nothing to parse.
            cores: if row_cells == 0 { 1 } else { self.cores },
            chunk_rows: (BATCH_CELLS / row_cells.max(1)).clamp(1, BATCH_ROWS),
            chunk_bytes,
        };
        let projection = Projection {
            file: file.clone(),
            schema: Arc::new(Schema::new(keys.fields())),
            is_whole: keys.shapes.len() == self.keys.shapes.len(),
            keys,
            row_cells,
        };
        let mut batcher = Batcher::new(Arc::new(projection), cells_left);
        let mut feeder = Feeder::new(Frames::open(file, text, self.layout)?, sharing);
        let mut next_batch = move || {
            while batcher.ready.is_empty() {
                if !feeder.feed(&mut batcher)? {
                    batcher.end_batch()?;
                    break;
                }
            }
            Ok(batcher.ready.pop_front())
        };
        Ok(Box::new(std::iter::from_fn(move || {
            next_batch().transpose()
        })))
    }
}

/// The columns that are read from a file.
struct Projection {
    file: DataFile,
    keys: Keys,
    schema: SchemaRef,
    /// Whether they are all of the file's columns.
    is_whole: bool,
    /// The cells that every row has, apart from the items of its lists.
    row_cells: usize,
}

/// Gathers rows into batches.
struct Batcher {
    projection: Arc<Projection>,
    parser: Parser,
    unescaped: Vec<u8>,
    /// The batch that is being built, and the sizes of its rows.
    columns: Columns,
    text_bytes: usize,
    cells: usize,
    /// How many cells the items of lists have taken in all the batches, and how many they may take.
    item_cells: usize,
    max_item_cells: usize,
    ready: VecDeque<RecordBatch>,
}

impl Batcher {
    fn new(projection: Arc<Projection>, max_item_cells: usize) -> Self {
        Self {
            parser: Parser::default(),
            unescaped: Vec::new(),
            columns: Columns::new(&projection.keys),
            text_bytes: 0,
            cells: 0,
            item_cells: 0,
            max_item_cells,
            ready: VecDeque::new(),
            projection,
        }
    }

    fn end_batch(&mut self) -> Result<()> {
        let Projection { file, schema, .. } = &*self.projection;
        let rows = self.columns.rows();
        if rows > 0 {
            let columns = self
                .columns
                .finish()
                .map_err(|error| file.unreadable(error))?;
            self.ready.push_back(batch_of(schema, columns, rows)?);
        }
        self.text_bytes = 0;
        self.cells = 0;
        Ok(())
    }
}

impl RowSink for Batcher {
    fn push(&mut self, frame: Frame) -> Result<()> {
        let Projection { file, keys, .. } = &*self.projection;
        let is_wanted = |key: &str| keys.get(key).is_some();
        let entries = if keys.shapes.is_empty() {
            RowEntries::One(None)
        } else if self.projection.is_whole {
            RowEntries::of(frame.parse(file, &mut self.parser, Extent::All)?)
        } else {
            RowEntries::of(frame.parse(file, &mut self.parser, Extent::Keys(&is_wanted))?)
        };
        let item_cells = self.columns.item_cells(keys, entries.clone());
        if item_cells > MAX_ROW_CELLS.min(self.max_item_cells - self.item_cells) {
            let problem = format!(
                "the objects in a list have mostly different keys, which make {item_cells} cells of nearly all nulls; {RARE_KEYS_ADVICE}"
            );
            return Err(fault(file, frame.line, problem));
        }
        let appended = self.columns.append(keys, entries, &mut self.unescaped);
        appended.map_err(|error| file.unreadable(error))?;
        self.item_cells += item_cells;
        self.cells += self.projection.row_cells + item_cells;
        self.text_bytes += frame.bytes.len();
        if self.columns.rows() >= BATCH_ROWS
            || self.text_bytes >= BATCH_TEXT_BYTES
            || self.cells >= BATCH_CELLS
        {
            self.end_batch()?;
        }
        Ok(())
    }

    /// A fork holds all its batches at once, so it gives up on rows that would take much memory.
    fn fork(&self) -> Self {
        Self::new(Arc::clone(&self.projection), 2 * BATCH_CELLS)
    }

    fn join(&mut self, mut fork: Self) -> Result<bool> {
        if fork.item_cells > self.max_item_cells - self.item_cells {
            return Ok(false);
        }
        self.end_batch()?;
        fork.end_batch()?;
        self.ready.append(&mut fork.ready);
        self.item_cells += fork.item_cells;
        Ok(true)
    }
}
