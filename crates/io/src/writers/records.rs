//! Writes the kept rows of text files as the lines that were read.

use std::io::Write;
use std::ops::Range;

use datafusion::arrow::array::{Array, BooleanArray};
use datafusion::common::{Result, exec_err};
use futures::TryStreamExt;

use super::formulas::Formulas;
use crate::formats::Records;

/// `keep` has an entry for each record. `formulas` is given for delimited text.
pub(super) async fn write(
    mut out: impl Write,
    mut records: Records,
    keep: &BooleanArray,
    mut formulas: Option<&mut Formulas>,
) -> Result<()> {
    let delimiter = records.delimiter;
    let columns = cells(&records.header, delimiter, QuoteEscape::Doubled).len();
    let mut write = |line: &[u8]| {
        let mut written = 0;
        if let Some(formulas) = &mut formulas {
            let mut found = cells(line, delimiter, QuoteEscape::Doubled);
            if found.len() != columns {
                found = cells(line, delimiter, QuoteEscape::Backslash);
            }
            for cell in found
                .into_iter()
                .filter(|cell| formulas.must_escape(&line[cell.clone()]))
            {
                out.write_all(&line[written..cell.start])?;
                out.write_all(b"'")?;
                written = cell.start;
            }
        }
        out.write_all(&line[written..])
    };
    write(&records.header)?;
    let mut read = 0;
    while let Some(lines) = records.lines.try_next().await? {
        let first = read;
        read += lines.len();
        if read > keep.len() {
            break;
        }
        for row in keep.values().slice(first, lines.len()).set_indices() {
            write(lines.value(row))?;
        }
        tokio::task::yield_now().await;
    }
    if read == keep.len() {
        Ok(())
    } else {
        exec_err!("an input has changed since it was searched; run the job again")
    }
}

/// How a quote is written inside a quoted cell.
#[derive(Clone, Copy, PartialEq, Eq)]
enum QuoteEscape {
    Doubled,
    /// Spark writes a backslash before a quote.
    Backslash,
}

/// Returns where the text of each cell of `line` is, without its quotes.
fn cells(line: &[u8], delimiter: u8, escape: QuoteEscape) -> Vec<Range<usize>> {
    const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
    let end = line.iter().rposition(|byte| !matches!(byte, b'\r' | b'\n'));
    let line = &line[..end.map_or(0, |last| last + 1)];
    let next_delimiter = |from: usize| {
        let found = line
            .get(from..)
            .and_then(|rest| memchr::memchr(delimiter, rest));
        found.map_or(line.len(), |at| from + at)
    };
    let mut start = if line.starts_with(BYTE_ORDER_MARK) {
        BYTE_ORDER_MARK.len()
    } else {
        0
    };
    let mut cells = Vec::new();
    while start <= line.len() {
        let cell = match line.get(start) {
            Some(b'"') => start + 1..closing_quote(line, start + 1, escape),
            _ => start..next_delimiter(start),
        };
        start = next_delimiter(cell.end) + 1;
        cells.push(cell);
    }
    cells
}

fn closing_quote(line: &[u8], mut from: usize, escape: QuoteEscape) -> usize {
    while let Some(found) = line
        .get(from..)
        .and_then(|rest| memchr::memchr2(b'"', b'\\', rest))
    {
        let at = from + found;
        from = match (line[at], line.get(at + 1)) {
            (b'\\', _) if escape == QuoteEscape::Doubled => at + 1,
            (b'\\', _) | (_, Some(b'"')) => at + 2,
            _ => return at,
        };
    }
    line.len()
}
