//! Finds the text cells that a spreadsheet would run as formulas.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use sieve_runtime::message;

/// Counts such cells as they are written, and escapes them if it was asked to. Clones share the count.
#[derive(Clone)]
pub struct Formulas {
    escapes: bool,
    found: Arc<AtomicUsize>,
}

impl Formulas {
    pub fn new(escapes: bool) -> Self {
        let found = Arc::default();
        Self { escapes, found }
    }

    /// Returns whether `cell` needs an apostrophe before it, which makes it text to a spreadsheet.
    pub fn must_escape(&self, cell: &[u8]) -> bool {
        let runs = would_run(cell);
        if runs {
            self.found.fetch_add(1, Ordering::Relaxed);
        }
        runs && self.escapes
    }

    pub fn written<'a>(&self, cell: &'a str) -> Cow<'a, str> {
        if self.must_escape(cell.as_bytes()) {
            format!("'{cell}").into()
        } else {
            cell.into()
        }
    }

    pub fn found(&self) -> usize {
        self.found.load(Ordering::Relaxed)
    }

    pub fn warn(&self, file: &str) {
        if !self.escapes {
            warn_of_formulas(self.found(), file);
        }
    }
}

pub(super) fn warn_of_formulas(count: usize, file: &str) {
    if count > 0 {
        message!(
            "'{file}' has {count} text cell(s) that a spreadsheet would run as a formula; \
             {ESCAPE_FORMULAS} writes them so that they stay text"
        )
        .warn();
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
