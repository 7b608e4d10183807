//! Delimited text.

mod cells;
mod dialect;
mod matrix;
mod rows;

use std::collections::HashMap;
use std::sync::Arc;

use csv::StringRecord;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::{DataFusionError, Result};
use serde::{Deserialize, Serialize};
use sieve_runtime::batch_of;

use self::cells::{CellType, Evidence, to_array};
use self::dialect::{Dialect, fits};
pub(crate) use self::rows::Quoting;
use self::rows::{CsvRow, RowCutter, Syntax, WrittenRows};
use super::BATCH_ROWS;
use super::source::fault;
use crate::formats::batches::{BATCH_BYTES, BatchIter, Wanted};
use crate::formats::file::DataFile;
use crate::formats::format::extension;
use crate::formats::storage::Storage;

/// Even an empty cell takes this much memory, for its place in the row and for its value.
const CELL_BYTES: usize = 16;

/// The data rows of one file.
pub(in crate::formats) struct CsvRows<'a> {
    reader: RowCutter<'a>,
    dialect: &'a Dialect,
    /// The header as it was written, or nothing if there is no header.
    header: Vec<u8>,
}

impl<'a> CsvRows<'a> {
    fn open(storage: &Storage, file: &'a DataFile, dialect: &'a Dialect) -> Result<Self> {
        let mut reader = RowCutter::open(storage, file, dialect.syntax)?;
        for _ in 0..dialect.skipped {
            reader.next_filled()?;
        }
        let header = if dialect.has_header {
            reader.record()
        } else {
            Vec::new()
        };
        Ok(Self {
            reader,
            dialect,
            header,
        })
    }

    /// Reads the next row, which has at least a cell for each name.
    fn next_row(&mut self) -> Result<Option<CsvRow>> {
        let Some(mut row) = self.reader.next_filled()? else {
            return Ok(None);
        };
        if let Some(matrix) = self.dialect.matrix {
            row.cells = matrix.cells(&row.cells[0]);
        }
        let wanted = self.dialect.names.len();
        if !fits(&row.cells, wanted) {
            let problem = format!(
                "the row has {} fields and the header has {wanted}; put quotes around vectors and text that hold the delimiter",
                row.cells.len()
            );
            return Err(fault(self.reader.file, row.line, problem));
        }
        Ok(Some(row))
    }

    pub fn next_cells(&mut self) -> Result<Option<StringRecord>> {
        Ok(self.next_row()?.map(|row| row.cells))
    }

    /// Returns the last row as it was written, with a line ending.
    pub fn record(&self) -> Vec<u8> {
        self.reader.record()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::formats) struct CsvSurvey {
    dialect: Dialect,
    header: Vec<u8>,
    columns: Vec<Evidence>,
    pub rows: usize,
    /// A choice that the user should know of.
    pub note: Option<String>,
}

/// Why a file could not be read under one kind of quoting.
struct Misreading {
    error: DataFusionError,
    is_for_quotes: bool,
}

/// Reads a whole file, to find its dialect and types. With `may_be_prose`, a file that is not
/// clearly a table has a row for each line.
pub(in crate::formats) fn survey(
    storage: &Storage,
    file: &DataFile,
    may_be_prose: bool,
) -> Result<CsvSurvey> {
    let attempt = |quoting| {
        let mut is_for_quotes = false;
        let mut read = || {
            let (dialect, note) = Dialect::detect(storage, file, quoting, may_be_prose)?;
            let mut columns = vec![Evidence::default(); dialect.names.len()];
            let mut csv = CsvRows::open(storage, file, &dialect)?;
            let mut rows = 0;
            csv.reader.is_strict = true;
            loop {
                let next = csv.next_cells();
                is_for_quotes = csv.reader.met_stray_quote;
                let Some(cells) = next? else { break };
                rows += 1;
                if dialect.syntax != Syntax::LINES || dialect.matrix.is_some() {
                    (columns.iter_mut().zip(&cells)).for_each(|(seen, cell)| seen.observe(cell));
                }
            }
            let header = std::mem::take(&mut csv.header);
            drop(csv);
            Ok(CsvSurvey {
                dialect,
                header,
                columns,
                rows,
                note,
            })
        };
        let outcome: Result<CsvSurvey> = read();
        outcome.map_err(|error| Misreading {
            error,
            is_for_quotes,
        })
    };
    match attempt(Quoting::Doubled) {
        Ok(survey) => Ok(survey),
        Err(first) if first.is_for_quotes => attempt(Quoting::Backslash).or_else(|_| {
            // With commas, a file that has quotes and no quoting is more likely a damaged one.
            let unquoted = attempt(Quoting::Absent).ok();
            let has_tabs = |survey: &CsvSurvey| survey.dialect.syntax.delimiter == b'\t';
            let is_named_tsv = extension(&file.name) == "tsv";
            (unquoted.filter(|survey| is_named_tsv || has_tabs(survey))).ok_or(first.error)
        }),
        Err(other) => Err(other.error),
    }
}

/// What all the files show of each column, so that it has one type in them all.
#[derive(Default)]
pub(in crate::formats) struct CsvTypes(HashMap<String, Evidence>);

impl CsvTypes {
    pub fn absorb(&mut self, survey: &CsvSurvey) {
        for (name, seen) in survey.dialect.names.iter().zip(&survey.columns) {
            self.0.entry(name.clone()).or_default().absorb(seen);
        }
    }
}

impl CsvSurvey {
    /// Makes a decoder with the types of `all`, which must have absorbed this survey.
    pub fn decoder(&self, all: &CsvTypes) -> CsvDecoder {
        let names = self.dialect.names.iter();
        CsvDecoder {
            types: names.map(|name| all.0[name].cell_type()).collect(),
            dialect: self.dialect.clone(),
            header: self.header.clone(),
            rows: self.rows,
        }
    }

    pub fn blank_columns(&self) -> Vec<String> {
        let columns = self.dialect.names.iter().zip(&self.columns);
        let is_prose = self.dialect.syntax == Syntax::LINES;
        let blank = columns.filter(|(_, seen)| seen.is_blank() && !is_prose);
        blank.map(|(name, _)| name.clone()).collect()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::formats) struct CsvDecoder {
    dialect: Dialect,
    header: Vec<u8>,
    types: Vec<CellType>,
    rows: usize,
}

impl CsvDecoder {
    pub fn names(&self) -> &[String] {
        &self.dialect.names
    }

    /// Returns the header as it was written, with a line ending, or nothing if there is no header.
    pub fn header(&self) -> &[u8] {
        &self.header
    }

    /// Returns the delimiter, or zero if each line is one cell.
    pub fn delimiter(&self) -> u8 {
        let matrix = self.dialect.matrix;
        matrix.map_or(self.dialect.syntax.delimiter, |matrix| {
            matrix.separator as u8
        })
    }

    pub fn quoting(&self) -> Quoting {
        self.dialect.syntax.quoting
    }

    /// Returns whether the cells of a row are the numbers of one vector.
    pub fn is_matrix(&self) -> bool {
        self.dialect.matrix.is_some()
    }

    pub fn row_count(&self) -> usize {
        self.rows
    }

    /// Returns the number of rows above the data, and whether the last of them is a header.
    pub fn rows_above_data(&self) -> (usize, bool) {
        (self.dialect.skipped, self.dialect.has_header)
    }

    /// Opens all of the file's text, with the rows above the data.
    pub fn written_rows<'a>(
        &self,
        storage: &Storage,
        file: &'a DataFile,
    ) -> Result<WrittenRows<'a>> {
        RowCutter::open(storage, file, self.dialect.syntax).map(WrittenRows::new)
    }

    /// Returns whether the two files' rows mean the same under one header.
    pub fn is_written_like(&self, other: &Self) -> bool {
        let own = &self.dialect;
        let theirs = &other.dialect;
        (own.syntax, &own.names, self.delimiter())
            == (theirs.syntax, &theirs.names, other.delimiter())
    }

    pub fn schema(&self) -> Schema {
        let columns = self.names().iter().zip(&self.types);
        let fields = columns.map(|(name, kind)| Field::new(name, kind.data_type(), true));
        Schema::new(fields.collect::<Vec<_>>())
    }

    pub fn rows<'a>(&'a self, storage: &Storage, file: &'a DataFile) -> Result<CsvRows<'a>> {
        CsvRows::open(storage, file, &self.dialect)
    }

    /// Reads those of the file's columns that are `wanted`.
    pub fn read<'a>(
        &'a self,
        storage: &Storage,
        file: &'a DataFile,
        wanted: &Wanted,
    ) -> Result<BatchIter<'a>> {
        let is_wanted = |at: &usize| wanted.contains(self.names()[*at].as_str());
        let places: Vec<usize> = (0..self.types.len()).filter(is_wanted).collect();
        let schema = Arc::new(self.schema().project(&places)?);
        let mut csv = self.rows(storage, file)?;
        let mut next_batch = move || {
            let mut rows = Vec::new();
            let mut bytes = 0;
            while rows.len() < BATCH_ROWS
                && bytes < BATCH_BYTES
                && let Some(row) = csv.next_row()?
            {
                bytes += row.cells.as_slice().len() + row.cells.len() * CELL_BYTES;
                rows.push(row);
            }
            let column = |&at: &usize| {
                let array = to_array(rows.iter().map(|row| &row.cells[at]), self.types[at]);
                array.map_err(|(row, problem)| {
                    let name = &self.names()[at];
                    fault(file, rows[row].line, format!("in '{name}', {problem}"))
                })
            };
            let columns = places.iter().map(column).collect::<Result<_>>()?;
            batch_of(&schema, columns, rows.len()).map(|batch| (!rows.is_empty()).then_some(batch))
        };
        Ok(Box::new(std::iter::from_fn(move || {
            next_batch().transpose()
        })))
    }
}
