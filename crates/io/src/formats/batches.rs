//! What the readers of all formats share: the columns to read, and the size of a batch.

use std::collections::HashSet;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

/// The most rows in a batch from one of our readers.
pub(super) const BATCH_ROWS: usize = 8192;
/// A reader ends its batch early at about this size.
pub(super) const BATCH_BYTES: usize = 16 << 20;
/// The most rows in a batch when only their average size is known, and a few of them might hold
/// most of the bytes.
pub(super) const UNEVEN_BATCH_ROWS: usize = 256;
/// A reader may decode this many bytes at once, however they are spread over the rows.
pub(super) const SMALL_BYTES: u64 = 64 << 20;

/// The batches that a reader gives.
pub(super) type BatchIter<'a> = Box<dyn Iterator<Item = Result<RecordBatch>> + 'a>;

/// The names of the columns to read. A reader passes over those that its file lacks.
pub(super) type Wanted<'a> = HashSet<&'a str>;

/// Returns how many rows of `row_bytes` each fill a batch.
pub(super) fn batch_rows(row_bytes: u64) -> usize {
    ((BATCH_BYTES as u64 / row_bytes.max(1)) as usize).clamp(1, BATCH_ROWS)
}
