//! The rows of text files as they were written, so that a kept row can go out unchanged.

use std::sync::Arc;

use csv::WriterBuilder;
use datafusion::common::{Result, exec_datafusion_err, internal_err};
use datafusion::execution::runtime_env::RuntimeEnv;

use super::format::extension;
use super::parts::{Decoder, Stretch};
use super::storage::Storage;
use super::table::FileTable;
use super::text::csv::{CsvDecoder, Quoting};
use super::text::json::JsonDecoder;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordFormat {
    Csv,
    Tsv,
    JsonLines,
}

/// The text of a table or of one file, in runs that can be read side by side.
pub struct Records {
    pub(crate) runs: Vec<RecordRun>,
}

/// Consecutive rows of one file.
pub(crate) struct RecordRun {
    pub rows: usize,
    pub syntax: RecordSyntax,
    stretch: Stretch,
    style: Style,
    /// A header to give before the rows, with its line ending.
    header: Vec<u8>,
}

/// What it takes to add a column to a row's text.
#[derive(Clone, Debug)]
pub(crate) enum RecordSyntax {
    Json {
        /// Whether the rows need commas between them.
        is_array: bool,
        /// The file's only column, which is the name of a row that is not an object.
        lone_column: Option<String>,
    },
    Delimited(CellSyntax),
    /// Prose, or numbers between spaces.
    Lines,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct CellSyntax {
    pub delimiter: u8,
    pub quoting: Quoting,
    /// This is `None` for a matrix, whose cells are one vector and not columns.
    pub columns: Option<usize>,
}

/// A part of a run's text, which is UTF-8.
pub(crate) enum Piece<'a> {
    /// Text that belongs to no row, such as a title or a blank line.
    Filler(&'a [u8]),
    Header(&'a [u8]),
    Row(&'a [u8]),
    /// The end of the line of the row or header before it. The last line of a file may have none.
    Ending(&'a [u8]),
}

enum Style {
    /// All of the text, for a file that takes the place of this one.
    AsWritten,
    /// A line for each row, for a file that takes the rows of several.
    Joinable,
    /// Likewise, but written again under these columns. Each cell keeps its text.
    Recoded { names: Arc<[String]>, delimiter: u8 },
}

type Emit<'a> = &'a mut dyn FnMut(Piece) -> Result<()>;

impl Records {
    /// Gives the lines of `table`, or `None` unless it is all JSON or all delimited text, as
    /// `format` is.
    pub(super) fn of_table(table: &FileTable, format: RecordFormat) -> Option<Self> {
        let parts = table.shards.iter().flat_map(|shard| &shard.parts);
        let stretches: Vec<&Stretch> = parts.flat_map(|part| part.stretches()).collect();
        let first = *stretches.first()?;
        let runs = stretches.iter();
        let runs = runs.map(|&stretch| RecordRun::new(stretch.clone(), Style::Joinable));
        let mut runs: Vec<RecordRun> = runs.collect::<Option<_>>()?;
        let delimiter = match format {
            RecordFormat::Csv => b',',
            RecordFormat::Tsv => b'\t',
            RecordFormat::JsonLines => {
                let is_json = |stretch: &&Stretch| matches!(stretch.decoder, Decoder::Json(_));
                return stretches.iter().all(is_json).then_some(Self { runs });
            }
        };
        let decoders: Vec<&CsvDecoder> = (stretches.iter().copied())
            .map(delimited)
            .collect::<Option<_>>()?;
        let fields = table.schema.fields().iter();
        let names: Arc<[String]> = fields.map(|field| field.name().clone()).collect();
        // A `.csv` file stays one whatever its delimiter is.
        let is_same_format = decoders[0].delimiter() == delimiter
            || (format == RecordFormat::Csv && extension(&first.file.name) == "csv");
        let are_alike = (decoders.iter()).all(|other| other.is_written_like(decoders[0]));
        if is_same_format && are_alike && *decoders[0].names() == *names {
            runs[0].header = decoders[0].header().to_vec();
            return Some(Self { runs });
        }
        runs[0].header = encode(names.iter().map(String::as_str), delimiter).ok()?;
        for run in &mut runs {
            run.syntax = RecordSyntax::Delimited(CellSyntax {
                delimiter,
                quoting: Quoting::Doubled,
                columns: Some(names.len()),
            });
            let names = Arc::clone(&names);
            run.style = Style::Recoded { names, delimiter };
        }
        Some(Self { runs })
    }

    /// Gives all the text of the file that `stretches` make up.
    pub(super) fn of_file(stretches: &[Stretch]) -> Self {
        let run = |stretch: &Stretch| RecordRun::new(stretch.clone(), Style::AsWritten);
        Self {
            runs: stretches.iter().filter_map(run).collect(),
        }
    }

    pub(crate) fn have_cells(&self) -> bool {
        (self.runs.iter()).any(|run| matches!(run.syntax, RecordSyntax::Delimited(_)))
    }

    /// Returns whether a column can be added to the rows.
    pub fn have_columns(&self) -> bool {
        self.runs.iter().all(|run| match run.syntax {
            RecordSyntax::Json { .. } => true,
            RecordSyntax::Delimited(cells) => cells.columns.is_some(),
            RecordSyntax::Lines => false,
        })
    }
}

fn delimited(stretch: &Stretch) -> Option<&CsvDecoder> {
    match &stretch.decoder {
        Decoder::Csv(decoder) if decoder.delimiter() != 0 => Some(decoder),
        _ => None,
    }
}

impl RecordRun {
    /// Returns `None` unless `stretch` is of a text file.
    fn new(stretch: Stretch, style: Style) -> Option<Self> {
        let (rows, syntax) = match &stretch.decoder {
            Decoder::Json(decoder) => {
                let lone_column = match &decoder.schema().fields()[..] {
                    [only] => Some(only.name().clone()),
                    _ => None,
                };
                let syntax = RecordSyntax::Json {
                    is_array: decoder.is_array() && matches!(style, Style::AsWritten),
                    lone_column,
                };
                (decoder.row_count(), syntax)
            }
            Decoder::Csv(decoder) if matches!(decoder.delimiter(), 0 | b' ') => {
                (decoder.row_count(), RecordSyntax::Lines)
            }
            Decoder::Csv(decoder) => {
                let cells = CellSyntax {
                    delimiter: decoder.delimiter(),
                    quoting: decoder.quoting(),
                    columns: (!decoder.is_matrix()).then(|| decoder.names().len()),
                };
                (decoder.row_count(), RecordSyntax::Delimited(cells))
            }
            _ => return None,
        };
        Some(Self {
            rows,
            syntax,
            stretch,
            style,
            header: Vec::new(),
        })
    }

    pub fn file_name(&self) -> &str {
        &self.stretch.file.name
    }

    /// Lends each piece of the text to `emit`. This thread must be one that may block.
    pub fn read(&self, runtime: Arc<RuntimeEnv>, emit: Emit) -> Result<()> {
        if !self.header.is_empty() {
            let (header, ending) = split_ending(&self.header);
            emit(Piece::Header(header))?;
            emit(Piece::Ending(ending))?;
        }
        Storage::run_here(runtime, |storage| {
            match (&self.stretch.decoder, &self.style) {
                (Decoder::Json(decoder), Style::AsWritten) if !decoder.is_document() => {
                    self.json_as_written(storage, decoder, emit)
                }
                (Decoder::Json(decoder), _) => self.json_lines(storage, decoder, emit),
                (Decoder::Csv(decoder), Style::AsWritten) => {
                    self.csv_as_written(storage, decoder, emit)
                }
                (Decoder::Csv(decoder), Style::Joinable) => {
                    let mut rows = decoder.rows(storage, &self.stretch.file)?;
                    while rows.next_cells()?.is_some() {
                        emit_line(&rows.record(), emit)?;
                    }
                    Ok(())
                }
                (Decoder::Csv(decoder), Style::Recoded { names, delimiter }) => {
                    self.csv_recoded(storage, decoder, names, *delimiter, emit)
                }
                _ => internal_err!("{} is not text", self.stretch.file),
            }
        })
    }

    fn json_as_written(&self, storage: &Storage, decoder: &JsonDecoder, emit: Emit) -> Result<()> {
        let (start, end): (&[u8], &[u8]) = if decoder.is_array() {
            (b"[\n", b"\n]\n")
        } else {
            (b"", b"")
        };
        let mut rows = decoder.rows(storage, &self.stretch.file)?;
        emit(Piece::Filler(start))?;
        while let Some(row) = rows.next_written()? {
            emit_json(row, emit)?;
        }
        emit(Piece::Filler(end))
    }

    /// A file that takes the rows of several has no partition folders, so its rows gain their columns.
    fn json_lines(&self, storage: &Storage, decoder: &JsonDecoder, emit: Emit) -> Result<()> {
        let Stretch {
            file, constants, ..
        } = &self.stretch;
        let own = decoder.schema();
        let is_joined = matches!(self.style, Style::Joinable);
        let added = (constants.iter())
            .filter(|(key, _)| is_joined && own.fields().find(key).is_none())
            .map(|(key, value)| format!("{}:{}", serde_json::json!(key), serde_json::json!(value)));
        let added = added.collect::<Vec<_>>().join(",");
        let mut rows = decoder.rows(storage, file)?;
        let mut extended = Vec::new();
        while let Some(line) = rows.next_line()? {
            if added.is_empty() {
                emit_json(line, emit)?;
                continue;
            }
            let (row, ending) = line.split_at(line.trim_ascii_end().len());
            extended.clear();
            if !push_json_with(&mut extended, row, added.as_bytes()) {
                let problem = "a row is not an object, so it cannot take its folder's columns";
                return Err(file.unreadable(problem));
            }
            emit(Piece::Row(&extended))?;
            emit(Piece::Ending(ending))?;
        }
        Ok(())
    }

    fn csv_as_written(&self, storage: &Storage, decoder: &CsvDecoder, emit: Emit) -> Result<()> {
        let mut text = decoder.written_rows(storage, &self.stretch.file)?;
        let mut lines_before = 0;
        loop {
            let (before, row) = text.next_row()?;
            let ending = match before {
                _ if lines_before == 0 => 0,
                [b'\r', b'\n', ..] => 2,
                [b'\r' | b'\n', ..] => 1,
                _ => 0,
            };
            emit(Piece::Ending(&before[..ending]))?;
            emit(Piece::Filler(&before[ending..]))?;
            let Some(row) = row else {
                return Ok(());
            };
            lines_before += 1;
            let (above_data, has_header) = decoder.rows_above_data();
            emit(if lines_before > above_data {
                Piece::Row(row)
            } else if lines_before == above_data && has_header {
                Piece::Header(row)
            } else {
                Piece::Filler(row)
            })?;
        }
    }

    fn csv_recoded(
        &self,
        storage: &Storage,
        decoder: &CsvDecoder,
        names: &[String],
        delimiter: u8,
        emit: Emit,
    ) -> Result<()> {
        let source = |name: &String| {
            let constant = self.stretch.constants.iter().find(|(key, _)| key == name);
            let constant = constant.and_then(|(_, value)| value.as_deref());
            (
                decoder.names().iter().position(|own| own == name),
                constant.unwrap_or_default(),
            )
        };
        let sources: Vec<(Option<usize>, &str)> = names.iter().map(source).collect();
        let mut rows = decoder.rows(storage, &self.stretch.file)?;
        while let Some(cells) = rows.next_cells()? {
            let cells = sources
                .iter()
                .map(|&(place, constant)| place.map_or(constant, |at| &cells[at]));
            emit_line(&encode(cells, delimiter)?, emit)?;
        }
        Ok(())
    }
}

fn split_ending(line: &[u8]) -> (&[u8], &[u8]) {
    let last = line.iter().rposition(|byte| !matches!(byte, b'\r' | b'\n'));
    line.split_at(last.map_or(0, |last| last + 1))
}

fn emit_line(line: &[u8], emit: Emit) -> Result<()> {
    let (row, ending) = split_ending(line);
    emit(Piece::Row(row))?;
    emit(Piece::Ending(ending))
}

/// The spaces after a value count as a part of its line's ending.
fn emit_json(line: &[u8], emit: Emit) -> Result<()> {
    let (row, ending) = line.split_at(line.trim_ascii_end().len());
    emit(Piece::Row(row))?;
    emit(Piece::Ending(ending))
}

/// Appends `row` with `entries` as its last ones, or returns false if it is not an object.
pub(crate) fn push_json_with(out: &mut Vec<u8>, row: &[u8], entries: &[u8]) -> bool {
    let Some(open) = row.strip_suffix(b"}") else {
        return false;
    };
    out.extend_from_slice(open);
    if open.trim_ascii() != b"{" {
        out.push(b',');
    }
    out.extend_from_slice(entries);
    out.push(b'}');
    true
}

fn encode<'a>(cells: impl Iterator<Item = &'a str>, delimiter: u8) -> Result<Vec<u8>> {
    let mut builder = WriterBuilder::new();
    let mut writer = builder
        .delimiter(delimiter)
        .buffer_capacity(512)
        .from_writer(Vec::new());
    writer
        .write_record(cells)
        .map_err(|error| exec_datafusion_err!("{error}"))?;
    Ok(writer
        .into_inner()
        .map_err(csv::IntoInnerError::into_error)?)
}
