//! Small tools for record batches.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, SchemaRef};
use datafusion_common::Result;

use crate::used_bytes;

/// A batch that knows its row count even with no columns.
pub fn batch_of(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(
        Arc::clone(schema),
        columns,
        &options,
    )?)
}

/// Cuts `batch` into slices, so that one huge batch still spreads over the cores and is never
/// copied all at once.
pub fn pieces(batch: RecordBatch) -> impl Iterator<Item = RecordBatch> {
    const ROWS: usize = 8192;
    let starts = (0..batch.num_rows()).step_by(ROWS);
    starts.flat_map(move |start| halves(batch.slice(start, ROWS.min(batch.num_rows() - start))))
}

/// Halves `batch` until each part is small.
fn halves(batch: RecordBatch) -> Vec<RecordBatch> {
    const BYTES: usize = 64 << 20;
    let bytes = used_bytes(&batch);
    let middle = batch.num_rows() / 2;
    if bytes <= BYTES || middle == 0 {
        return vec![batch];
    }
    let parts = [
        batch.slice(0, middle),
        batch.slice(middle, batch.num_rows() - middle),
    ];
    // Nothing is gained if both halves hold most of the bytes, as they do those of a dictionary.
    if parts.iter().map(used_bytes).sum::<usize>() > bytes + bytes / 2 {
        return vec![batch];
    }
    parts.into_iter().flat_map(halves).collect()
}

/// Drops the bytes that no row of a column of views uses. A slice keeps all those of its parent,
/// and Arrow's IPC writer would write them all.
pub fn without_unused_bytes(batch: &RecordBatch) -> Result<RecordBatch> {
    let compact = |column: &ArrayRef| -> ArrayRef {
        match column.data_type() {
            DataType::Utf8View => Arc::new(column.as_string_view().gc()),
            DataType::BinaryView => Arc::new(column.as_binary_view().gc()),
            _ => Arc::clone(column),
        }
    };
    let columns = batch.columns().iter().map(compact).collect();
    batch_of(batch.schema_ref(), columns, batch.num_rows())
}

/// A copy of `batch`. The columns of an Arrow file share one allocation, which even a small one would keep alive.
pub(crate) fn detached(batch: &RecordBatch) -> Result<RecordBatch> {
    let all = UInt32Array::from_iter_values(0..batch.num_rows() as u32);
    let columns = batch
        .columns()
        .iter()
        .map(|column| take(column, &all, None));
    let columns = columns.collect::<Result<_, _>>()?;
    without_unused_bytes(&batch_of(batch.schema_ref(), columns, batch.num_rows())?)
}
