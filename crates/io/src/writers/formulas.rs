//! Finds the text cells that a spreadsheet would run as formulas.

use sieve_runtime::message;
use std::borrow::Cow;

/// Counts such cells as they are written, and escapes them if it was asked to.
pub struct Formulas {
    escapes: bool,
    found: usize,
}

impl Formulas {
    pub fn new(escapes: bool) -> Self {
        Self { escapes, found: 0 }
    }

    /// Returns whether `cell` needs an apostrophe before it, which makes it text to a spreadsheet.
    pub fn must_escape(&mut self, cell: &[u8]) -> bool {
        let runs = would_run(cell);
        self.found += usize::from(runs);
        runs && self.escapes
    }

    pub fn written<'a>(&mut self, cell: &'a str) -> Cow<'a, str> {
        if self.must_escape(cell.as_bytes()) {
            format!("'{cell}").into()
        } else {
            cell.into()
        }
    }

    pub fn warn(&self, file: &str) {
        if self.found > 0 && !self.escapes {
            message!(
                "'{file}' has {} text cell(s) that a spreadsheet would run as a formula; \
                 {ESCAPE_FORMULAS} writes them so that they stay text",
                self.found
            )
            .warn();
        }
    }
}

fn would_run(cell: &[u8]) -> bool {
    // A negative number does no harm, nor does a vector written without brackets.
    let is_numbers = |text: &str| {
        let mut parts = text.split([',', ' ']).filter(|part| !part.is_empty());
        parts.all(|part| part.parse::<f64>().is_ok())
    };
    // Spreadsheets skip the white space before a formula.
    match cell.trim_ascii_start() {
        [b'=' | b'@', _, ..] => true,
        signed @ [b'+' | b'-', _, ..] => !str::from_utf8(signed).is_ok_and(is_numbers),
        _ => false,
    }
}
