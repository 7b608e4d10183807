//! Writes rows of text files as the lines that were read.

use std::io::Write;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::common::{Result, exec_err, internal_err};
use futures::{StreamExt, TryStreamExt, stream};
use sieve_runtime::Resources;

use super::cells::{cells, push_cell};
use super::format::OutputFormat;
use super::formulas::Formulas;
use super::selection::{Marks, Selection, other_row_count};
use super::stored_types::convert;
use super::text::{cell_texts, json_lines};
use crate::formats::{
    CellSyntax, ChunkSender, Chunks, Piece, RecordRun, RecordSyntax, Records, produce_chunks,
    push_json_with,
};

/// The most files that are read at a time for one output. More would only wait for the writer.
const MOST_READERS: usize = 8;
/// How many chunks each of several readers may have ready before its turn comes.
const CHUNKS_AHEAD: usize = 16;
/// The same for a reader that is alone.
const LONE_CHUNKS_AHEAD: usize = 4;
/// Marks are made, and progress is reported, for this many rows at a time.
const STEP_ROWS: usize = 4096;

/// Returns the text of the rows that `selection` picks, as UTF-8. Each chunk ends between two characters.
pub(super) fn selected_text(
    records: Records,
    selection: &Selection,
    formulas: &Formulas,
    resources: &Resources,
) -> Result<Chunks> {
    if records.runs.iter().map(|run| run.rows).sum::<usize>() != selection.len() {
        return Err(other_row_count("the input", selection.len()));
    }
    let resources = resources.clone();
    let readers = (resources.workers.count().min(MOST_READERS)).min(records.runs.len());
    let ahead = if readers > 1 {
        CHUNKS_AHEAD
    } else {
        LONE_CHUNKS_AHEAD
    };
    let selection = selection.clone();
    let formulas = formulas.clone();
    let mut first_row = 0;
    let start = move |run: RecordRun| {
        let selection = selection.slice(first_row..first_row + run.rows);
        first_row += run.rows;
        let formulas = formulas.clone();
        let resources = resources.clone();
        std::future::ready(produce_chunks(ahead, move |out| {
            let mut copier = Copier::new(&run, &selection, formulas);
            run.read(Arc::clone(&resources.runtime), &mut |piece| {
                let is_row = matches!(piece, Piece::Row(_));
                copier.copy(piece, out)?;
                if is_row && copier.rows_read.is_multiple_of(STEP_ROWS) {
                    resources.progress.advance(STEP_ROWS);
                }
                Ok(())
            })?;
            resources.progress.advance(copier.rows_read % STEP_ROWS);
            if copier.rows_read < run.rows {
                return Err(other_row_count(run.file_name(), run.rows));
            }
            Ok(())
        }))
    };
    let started = stream::iter(records.runs).map(start);
    Ok(started.buffered(readers.max(1)).flatten().boxed())
}

pub(super) async fn write_chunks(out: &mut (dyn Write + Send), mut chunks: Chunks) -> Result<()> {
    while let Some(chunk) = chunks.try_next().await? {
        out.write_all(&chunk)?;
        // The next is usually ready at once, and Ctrl-C needs a turn.
        tokio::task::yield_now().await;
    }
    Ok(())
}

struct Copier<'a> {
    run: &'a RecordRun,
    selection: &'a Selection,
    formulas: Formulas,
    rows_read: usize,
    has_written_row: bool,
    is_line_kept: bool,
    /// The text to add to each of the rows that come next.
    marks: std::vec::IntoIter<Vec<u8>>,
    marked_line: Vec<u8>,
}

impl<'a> Copier<'a> {
    fn new(run: &'a RecordRun, selection: &'a Selection, formulas: Formulas) -> Self {
        Self {
            run,
            selection,
            formulas,
            rows_read: 0,
            has_written_row: false,
            is_line_kept: true,
            marks: Vec::new().into_iter(),
            marked_line: Vec::new(),
        }
    }

    fn copy(&mut self, piece: Piece, chunks: &mut ChunkSender) -> Result<()> {
        let out = &mut chunks.filling;
        match piece {
            Piece::Filler(text) => out.extend_from_slice(text),
            Piece::Ending(text) if self.is_line_kept => out.extend_from_slice(text),
            Piece::Ending(_) => {}
            Piece::Header(text) => {
                let names = self.mark_names();
                self.push_line(text, names.as_deref(), out)?;
            }
            Piece::Row(text) => self.copy_row(text, out)?,
        }
        Ok(chunks.send_if_full()?)
    }

    fn copy_row(&mut self, text: &[u8], out: &mut Vec<u8>) -> Result<()> {
        let row = self.rows_read;
        if row == self.run.rows {
            return Err(other_row_count(self.run.file_name(), self.run.rows));
        }
        self.rows_read += 1;
        let mut marks = None;
        match self.selection {
            Selection::Kept(keep) => self.is_line_kept = keep.value(row),
            Selection::Marked(all) => {
                if self.marks.len() == 0 {
                    self.marks = self.marks_as_text(all, row)?.into_iter();
                }
                marks = self.marks.next();
            }
        }
        if !self.is_line_kept {
            return Ok(());
        }
        let is_array = matches!(self.run.syntax, RecordSyntax::Json { is_array: true, .. });
        if is_array && self.has_written_row {
            out.extend_from_slice(b",\n");
        }
        self.has_written_row = true;
        self.push_line(text, marks.as_deref(), out)
    }

    fn push_line(&mut self, text: &[u8], marks: Option<&[u8]>, out: &mut Vec<u8>) -> Result<()> {
        match (&self.run.syntax, marks) {
            (RecordSyntax::Delimited(syntax), None) => {
                push_escaped(out, text, *syntax, &self.formulas);
            }
            (RecordSyntax::Delimited(syntax), Some(marks)) => {
                // Blank cells after the last column would come between the columns and the marks.
                let last = cells(text, *syntax)
                    .take(syntax.columns.unwrap_or(0))
                    .last();
                let own = &text[..last.map_or(0, |cell| cell.end)];
                self.marked_line.clear();
                self.marked_line.extend_from_slice(own);
                self.marked_line.extend_from_slice(marks);
                push_escaped(out, &self.marked_line, *syntax, &self.formulas);
            }
            (RecordSyntax::Json { lone_column, .. }, Some(marks)) => {
                if !push_json_with(out, text, marks) {
                    let object = self.as_object(text.trim_ascii(), lone_column.as_deref())?;
                    push_json_with(out, &object, marks);
                }
            }
            (RecordSyntax::Json { .. } | RecordSyntax::Lines, _) => out.extend_from_slice(text),
        }
        Ok(())
    }

    /// Wraps a row that is a bare value, such as a vector, under the name that it is read by.
    fn as_object(&self, value: &[u8], lone_column: Option<&str>) -> Result<Vec<u8>> {
        match lone_column {
            _ if value == b"null" => Ok(b"{}".to_vec()),
            Some(name) => {
                let start = format!("{{{}:", serde_json::json!(name));
                Ok([start.as_bytes(), value, b"}"].concat())
            }
            None => exec_err!(
                "a row of {} is not an object, so it cannot take more columns; write Parquet",
                self.run.file_name()
            ),
        }
    }

    /// Returns the text to add to a header.
    fn mark_names(&self) -> Option<Vec<u8>> {
        let (Selection::Marked(marks), RecordSyntax::Delimited(syntax)) =
            (self.selection, &self.run.syntax)
        else {
            return None;
        };
        let mut names = Vec::new();
        for field in marks.schema.fields() {
            push_cell(&mut names, field.name().as_bytes(), *syntax);
        }
        Some(names)
    }

    /// Returns the text to add to each of some rows from `first_row` on.
    fn marks_as_text(&self, marks: &Marks, first_row: usize) -> Result<Vec<Vec<u8>>> {
        let batch = marks.batch(first_row, STEP_ROWS.min(marks.len() - first_row))?;
        let batch = convert(
            &batch,
            &OutputFormat::JsonLines.stored_schema(&marks.schema),
        )?;
        match &self.run.syntax {
            RecordSyntax::Json { .. } => {
                let lines = json_lines(&batch)?;
                let objects = lines.trim_ascii_end().split(|&byte| byte == b'\n');
                Ok((objects.map(|object| object[1..object.len() - 1].to_vec())).collect())
            }
            RecordSyntax::Delimited(syntax) => as_cells(&batch, *syntax),
            RecordSyntax::Lines => internal_err!("{} has no columns", self.run.file_name()),
        }
    }
}

fn as_cells(batch: &RecordBatch, syntax: CellSyntax) -> Result<Vec<Vec<u8>>> {
    let mut lines = vec![Vec::new(); batch.num_rows()];
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let texts = cell_texts(field, column)?;
        for (line, text) in lines.iter_mut().zip(texts.as_string::<i32>()) {
            push_cell(line, text.unwrap_or_default().as_bytes(), syntax);
        }
    }
    Ok(lines)
}

/// Appends `line`, with an apostrophe before each cell that needs one.
fn push_escaped(out: &mut Vec<u8>, line: &[u8], syntax: CellSyntax, formulas: &Formulas) {
    let mut written = 0;
    for cell in cells(line, syntax) {
        if formulas.must_escape(&line[cell.text.clone()]) {
            out.extend_from_slice(&line[written..cell.text.start]);
            out.push(b'\'');
            written = cell.text.start;
        }
    }
    out.extend_from_slice(&line[written..]);
}
