//! Small tools for record batches.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use datafusion_common::Result;

/// A batch that knows its row count even with no columns.
pub fn batch_of(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(
        Arc::clone(schema),
        columns,
        &options,
    )?)
}

/// Slices of `batch`, so that one huge batch still spreads over the cores.
pub fn pieces(batch: RecordBatch) -> impl Iterator<Item = RecordBatch> {
    const ROWS: usize = 8192;
    let starts = (0..batch.num_rows()).step_by(ROWS);
    starts.map(move |start| batch.slice(start, ROWS.min(batch.num_rows() - start)))
}
