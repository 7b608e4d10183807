//! Finds a delimited file's delimiter and header from its first rows.

use csv::StringRecord;
use datafusion::common::Result;
use serde::{Deserialize, Serialize};

use super::matrix::Matrix;
use super::rows::{CsvRow, Quoting, RowCutter, Syntax};
use crate::formats::file::DataFile;
use crate::formats::storage::Storage;
use crate::vector_forms::text::{is_missing, is_plain_list};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// A delimiter is judged by this many rows.
const PREVIEW_ROWS: usize = 40;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Dialect {
    pub syntax: Syntax,
    /// The number of rows above the data, such as a title and the header.
    pub skipped: usize,
    /// Whether the last of those is the header.
    pub has_header: bool,
    /// There are no names if the file has only blank lines.
    pub names: Vec<String>,
    pub matrix: Option<Matrix>,
}

/// A dialect, and the evidence that it is the right one.
struct DialectTrial {
    dialect: Dialect,
    has_vectors: bool,
    has_typed_column: bool,
    consistent: bool,
}

impl Dialect {
    /// Finds the dialect of a file, and what the user should be told of the choice. With
    /// `may_be_prose`, a file that is not clearly a table has a row for each line.
    pub fn detect(
        storage: &Storage,
        file: &DataFile,
        quoting: Quoting,
        may_be_prose: bool,
    ) -> Result<(Self, Option<String>)> {
        let preview = |syntax| -> Result<Vec<CsvRow>> {
            let mut reader = RowCutter::open(storage, file, syntax)?;
            // An error shows again, with its line, if this syntax is chosen.
            let rows = std::iter::from_fn(|| reader.next_filled().ok().flatten());
            Ok(rows.take(PREVIEW_ROWS).collect())
        };
        let lines = preview(Syntax::LINES)?;
        let lines: Vec<&str> = lines.iter().map(|row| &row.cells[0]).collect();
        let by_lines = |names: &[&str], skipped, matrix| Self {
            syntax: Syntax::LINES,
            skipped,
            has_header: false,
            names: names.iter().map(|&name| name.to_owned()).collect(),
            matrix,
        };
        if let Some((matrix, skipped)) = Matrix::detect(&lines) {
            return Ok((
                by_lines(matrix.names(), skipped, Some(matrix)),
                matrix.note(),
            ));
        }
        let mut readings = Vec::new();
        for delimiter in DELIMITERS {
            let syntax = Syntax { delimiter, quoting };
            readings.push(DialectTrial::of(syntax, &preview(syntax)?));
        }
        let is_ragged = |reading: &DialectTrial| !reading.consistent;
        let is_doubtful = readings.iter().any(is_ragged);
        // The first of equals wins.
        let best = readings.into_iter().rev().max_by_key(DialectTrial::merit);
        let best = best.expect("there are delimiters");
        let dialect = best.dialect;
        let is_table = best.consistent && best.has_typed_column;
        let width = dialect.names.len();
        if may_be_prose && width > 0 && !best.has_vectors && !(is_table && width > 1) {
            return Ok((by_lines(&["text"], 0, None), None));
        }
        let note = match dialect.skipped {
            2.. => Some(format!(
                "took the row that starts with '{}' for the header, and skipped what is above it",
                dialect.names[0]
            )),
            _ if width == 1 && is_doubtful && !best.has_vectors => Some(format!(
                "read it as the one column '{}', since its first row has no delimiter",
                dialect.names[0]
            )),
            _ => None,
        };
        Ok((dialect, note))
    }
}

fn is_blank(cell: &str) -> bool {
    cell.trim().is_empty()
}

/// Returns whether some column has a word in the first row, and numbers in all the others.
fn has_typed_column(rows: &[CsvRow]) -> bool {
    let is_number = |row: &CsvRow, at| {
        row.cells
            .get(at)
            .is_some_and(|c| c.trim().parse::<f64>().is_ok())
    };
    let [header, data @ ..] = rows else {
        return false;
    };
    let is_typed = |at| !is_number(header, at) && data.iter().all(|row| is_number(row, at));
    !data.is_empty() && (0..header.cells.len()).any(is_typed)
}

/// Returns whether the rows above `at` are a title. If not, they may be the header and the first
/// values of a single column, whose later values happen to hold the delimiter.
fn is_title(rows: &[CsvRow], at: usize, delimiter: u8) -> bool {
    let first = &rows[0].cells;
    let header = &rows[at];
    let is_marked = first.len() > 1 || first[0].starts_with("sep=") || first[0].starts_with('#');
    // Prose has a space after its commas and bars, and a header seldom has.
    let is_terse = !header.cells.iter().any(|name| name.starts_with(' '));
    let is_heading = delimiter == b',' && first[0].contains(' ');
    let starts_table = at == 1 && (is_heading || has_typed_column(&rows[at..]));
    is_marked || (is_terse && (header.follows_gap || starts_table))
}

/// Finds the header, and says whether the rows have vectors. The header is the first row that is as
/// wide as the first with a vector, and has a word in the vector's place. Failing that, it is the
/// first row that is not a title.
fn find_header(rows: &[CsvRow], delimiter: u8) -> (Option<usize>, bool) {
    let filled = |row: &CsvRow| row.cells.iter().filter(|cell| !is_blank(cell)).count();
    let vector_column = |row: &CsvRow| row.cells.iter().position(is_plain_list);
    let width = rows.iter().map(filled).max().unwrap_or(0);
    let untitled = rows.iter().position(|row| filled(row) >= width.min(2));
    let Some((at, column)) = (0..rows.len()).find_map(|at| Some((at, vector_column(&rows[at])?)))
    else {
        let header = untitled.map(|at| {
            if at > 0 && is_title(rows, at, delimiter) {
                at
            } else {
                0
            }
        });
        return (header, false);
    };
    let names_it =
        |row: &CsvRow| row.cells.len() == rows[at].cells.len() && !is_missing(&row.cells[column]);
    let named = rows[..at].iter().position(names_it);
    (named.or(untitled.filter(|&first| first < at)), true)
}

impl DialectTrial {
    fn of(syntax: Syntax, rows: &[CsvRow]) -> Self {
        let (header, has_vectors) = find_header(rows, syntax.delimiter);
        let skipped = header.map_or(0, |at| at + 1);
        let mut names: Vec<String> = match header {
            Some(at) => rows[at]
                .cells
                .iter()
                .map(|name| name.trim().to_owned())
                .collect(),
            None => vec![String::new(); rows.first().map_or(0, |row| row.cells.len())],
        };
        let is_padding = |at| {
            rows.iter()
                .all(|row| row.cells.get(at).is_none_or(is_blank))
        };
        while names.len() > 1 && is_padding(names.len() - 1) {
            names.pop();
        }
        for (at, name) in names.iter_mut().enumerate() {
            if name.is_empty() {
                *name = format!("column_{}", at + 1);
            }
        }
        let data = &rows[skipped..];
        let is_even = |row: &CsvRow| row.cells.len() == data[0].cells.len();
        Self {
            consistent: data
                .iter()
                .all(|row| is_even(row) && fits(&row.cells, names.len())),
            has_vectors,
            has_typed_column: has_typed_column(&rows[header.unwrap_or(0)..]),
            dialect: Dialect {
                syntax,
                skipped,
                has_header: header.is_some(),
                names,
                matrix: None,
            },
        }
    }

    fn merit(&self) -> impl Ord + use<> {
        let width = self.dialect.names.len();
        (
            self.has_vectors,
            self.consistent && width > 1,
            width,
            self.consistent,
        )
    }
}

/// Returns whether a row has a cell for each of `width` names, and nothing after them.
pub(super) fn fits(cells: &StringRecord, width: usize) -> bool {
    cells.len() >= width && cells.iter().skip(width).all(is_blank)
}
