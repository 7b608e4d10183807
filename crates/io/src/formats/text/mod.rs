//! CSV, JSON and plain text, as people and their tools really save them.
//!
//! A file is first surveyed whole, so that no late value is misread. The surveys of all files then
//! settle each column's type.

pub(super) mod csv;
pub(super) mod json;
mod source;

pub(crate) use self::source::{TextEncoding, TextForm};
pub(super) use self::source::{compression_of_start, first_line, guess_format, text_form};

/// The most rows in a batch. Text takes far more memory than its values do.
const BATCH_ROWS: usize = 2048;
