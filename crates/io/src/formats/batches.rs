//! What the readers of all formats share: the columns to read, and the size of a batch.

use std::collections::{HashMap, HashSet};

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::{Result, internal_datafusion_err};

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

/// Indexes the columns of `batches`, which Arrow would search one by one. The first of a name wins.
pub(super) fn by_name(batches: &[RecordBatch]) -> HashMap<&String, &ArrayRef> {
    let mut columns = HashMap::new();
    for batch in batches {
        for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
            columns.entry(field.name()).or_insert(column);
        }
    }
    columns
}

/// Picks the columns of `batch` that `fields` name, in a time that grows only as their number does.
pub fn columns_named(batch: &RecordBatch, fields: &[FieldRef]) -> Result<Vec<ArrayRef>> {
    let columns = by_name(std::slice::from_ref(batch));
    let column = |field: &FieldRef| {
        let found = columns.get(field.name()).copied().cloned();
        found.ok_or_else(|| internal_datafusion_err!("the column '{}' was not read", field.name()))
    };
    fields.iter().map(column).collect()
}
