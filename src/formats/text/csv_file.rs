//! Finds one CSV file's delimiter and header, and reads the rows under it.

use csv::{ErrorKind, Reader, ReaderBuilder, StringRecord};
use datafusion::common::Result;

use super::source::{NOT_UTF8, Source, fault};
use super::vector;
use crate::formats::files::DataFile;

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// Rows by which a delimiter is judged.
const PREVIEW_ROWS: usize = 40;

pub(super) struct CsvFile<'a> {
    file: &'a DataFile,
    reader: Reader<Source>,
    /// Empty if the file has only blank lines.
    pub names: Vec<String>,
}

/// How a file reads under one delimiter.
struct Reading {
    delimiter: u8,
    /// The rows above the data, such as a title and the header.
    skipped: usize,
    names: Vec<String>,
    has_vectors: bool,
    consistent: bool,
}

impl<'a> CsvFile<'a> {
    pub fn open(file: &'a DataFile) -> Result<Self> {
        let mut best: Option<Reading> = None;
        for delimiter in DELIMITERS {
            let (mut csv, mut rows) = (Self::with_delimiter(file, delimiter)?, Vec::new());
            // An error shows again, with its line, if this delimiter is chosen.
            while rows.len() < PREVIEW_ROWS
                && let Ok(Some(row)) = csv.next_filled()
            {
                rows.push(row);
            }
            let reading = Reading::of(delimiter, &rows);
            let merit = |r: &Reading| {
                (
                    r.has_vectors,
                    r.consistent && r.names.len() > 1,
                    r.names.len(),
                )
            };
            best = best
                .filter(|best| merit(best) >= merit(&reading))
                .or(Some(reading));
        }
        let Reading {
            delimiter,
            skipped,
            names,
            ..
        } = best.expect("there are delimiters");
        let mut csv = Self::with_delimiter(file, delimiter)?;
        for _ in 0..skipped {
            csv.next_filled()?;
        }
        Ok(Self { names, ..csv })
    }

    fn with_delimiter(file: &'a DataFile, delimiter: u8) -> Result<Self> {
        let mut builder = ReaderBuilder::new();
        builder
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .buffer_capacity(64 * 1024);
        Ok(Self {
            file,
            reader: builder.from_reader(Source::open(file)?),
            names: Vec::new(),
        })
    }

    /// The next row, with a cell for each name at least.
    pub fn next_row(&mut self) -> Result<Option<StringRecord>> {
        let Some(row) = self.next_filled()? else {
            return Ok(None);
        };
        let wanted = self.names.len();
        if row.len() < wanted || row.iter().skip(wanted).any(|cell| !cell.trim().is_empty()) {
            let problem = format!(
                "the row has {} fields and the header has {wanted}; put quotes around vectors and text that hold the delimiter",
                row.len()
            );
            return Err(fault(self.file, line_of(&row), problem));
        }
        Ok(Some(row))
    }

    fn next_filled(&mut self) -> Result<Option<StringRecord>> {
        let mut row = StringRecord::new();
        loop {
            self.reader.get_mut().start_row();
            let line = self.reader.position().line();
            match self.reader.read_record(&mut row) {
                Ok(false) => return Ok(None),
                Ok(true) if row.iter().all(|cell| cell.trim().is_empty()) => {}
                Ok(true) => return Ok(Some(row)),
                Err(error) if matches!(error.kind(), ErrorKind::Utf8 { .. }) => {
                    return Err(fault(self.file, line, NOT_UTF8));
                }
                Err(error) => return Err(fault(self.file, line, error)),
            }
        }
    }
}

pub(super) fn line_of(row: &StringRecord) -> u64 {
    row.position().map_or(0, csv::Position::line)
}

impl Reading {
    fn of(delimiter: u8, rows: &[StringRecord]) -> Self {
        let filled = |row: &StringRecord| row.iter().filter(|cell| !cell.trim().is_empty()).count();
        let first_vector = (rows.iter().enumerate()).find_map(|(at, row)| {
            Some((
                at,
                row.iter().position(|cell| vector::inside(cell).is_some())?,
            ))
        });
        // The header is the first row that is as wide as the first with a vector, and has a word in
        // the vector's place. Failing that, it is the first row that is not a lone title.
        let named_above = |(at, column): (usize, usize)| {
            (rows[..at].iter())
                .position(|row| row.len() == rows[at].len() && !vector::is_missing(&row[column]))
        };
        let width = rows.iter().map(filled).max().unwrap_or(0);
        let untitled = rows.iter().position(|row| filled(row) >= width.min(2));
        let header = match first_vector {
            Some(found) => named_above(found).or(untitled.filter(|&first| first < found.0)),
            None => untitled,
        };
        let skipped = header.map_or(0, |at| at + 1);
        let mut names: Vec<String> = match header {
            Some(at) => rows[at].iter().map(|name| name.trim().to_owned()).collect(),
            None => vec![String::new(); rows.first().map_or(0, StringRecord::len)],
        };
        let is_padding = |at: usize| {
            rows.iter()
                .all(|row| row.get(at).is_none_or(|cell| cell.trim().is_empty()))
        };
        while names.len() > 1 && is_padding(names.len() - 1) {
            names.pop();
        }
        for (at, name) in names
            .iter_mut()
            .enumerate()
            .filter(|(_, name)| name.is_empty())
        {
            *name = format!("column_{}", at + 1);
        }
        let data = &rows[skipped..];
        Self {
            delimiter,
            skipped,
            consistent: data
                .iter()
                .all(|row| row.len() == data[0].len() && row.len() >= names.len()),
            has_vectors: first_vector.is_some(),
            names,
        }
    }
}
