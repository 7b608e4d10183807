//! Finds and writes the cells of a line of delimited text, in the line's own dialect.

use std::ops::Range;

use crate::formats::{CellSyntax, Quoting};

pub(super) struct Cell {
    /// Where its text is, without its quotes.
    pub text: Range<usize>,
    /// Where the delimiter after it is, or the end of the line.
    pub end: usize,
}

/// Cuts `line`, which has no line ending, into its cells.
pub(super) fn cells(line: &[u8], syntax: CellSyntax) -> impl Iterator<Item = Cell> {
    let next_delimiter = move |from: usize| {
        let found = memchr::memchr(syntax.delimiter, &line[from..]);
        found.map_or(line.len(), |at| from + at)
    };
    let mut start = 0;
    std::iter::from_fn(move || {
        let is_quoted = line.get(start..)?.starts_with(b"\"") && syntax.quoting != Quoting::Absent;
        let text = if is_quoted {
            start + 1..closing_quote(line, start + 1, syntax.quoting)
        } else {
            start..next_delimiter(start)
        };
        let end = next_delimiter(text.end);
        start = end + 1;
        Some(Cell { text, end })
    })
}

fn closing_quote(line: &[u8], mut from: usize, quoting: Quoting) -> usize {
    while let Some(found) = line
        .get(from..)
        .and_then(|rest| memchr::memchr2(b'"', b'\\', rest))
    {
        let at = from + found;
        from = match (line[at], line.get(at + 1)) {
            (b'\\', _) if quoting == Quoting::Doubled => at + 1,
            (b'\\', _) | (_, Some(b'"')) => at + 2,
            _ => return at,
        };
    }
    line.len()
}

/// Appends a delimiter and a cell.
pub(super) fn push_cell(line: &mut Vec<u8>, text: &[u8], syntax: CellSyntax) {
    line.push(syntax.delimiter);
    let needs_quotes = |&byte: &u8| match byte {
        b'"' => syntax.quoting != Quoting::Absent,
        b'\r' | b'\n' => true,
        other => other == syntax.delimiter,
    };
    if !text.iter().any(needs_quotes) {
        line.extend_from_slice(text);
        return;
    }
    line.push(b'"');
    for &byte in text {
        match (byte, syntax.quoting) {
            (b'"' | b'\\', Quoting::Backslash) => line.push(b'\\'),
            (b'"', _) => line.push(b'"'),
            _ => {}
        }
        line.push(byte);
    }
    line.push(b'"');
}
