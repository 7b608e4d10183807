//! Estimates how many rows fit in a batch of so many bytes.
//!
//! Lance's own `batch_size_bytes` takes each text or binary value to have 64 bytes until it has
//! decoded a batch, so its first batches of pictures hold gigabytes. It also does nothing for a
//! take, or for a file of version 2.0.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use futures::TryStreamExt;
use lance_arrow::DataTypeExt;

use crate::errors::pending;
use crate::{Dataset, Pending};

/// A column whose values vary in size is judged by its first rows.
const SAMPLE_ROWS: usize = 16;
const MAX_BATCH_ROWS: usize = 8192;

/// Returns how many rows of `row_bytes` a batch of about `bytes` has, from 1 to 8,192.
pub(crate) fn rows_in(bytes: usize, row_bytes: usize) -> usize {
    (bytes / row_bytes).clamp(1, MAX_BATCH_ROWS)
}

impl Dataset {
    /// Returns how many rows of `columns` make a batch of about `bytes`.
    pub fn rows_within<'a>(&'a self, columns: &'a [String], bytes: usize) -> Pending<'a, usize> {
        pending(async move { Ok(rows_in(bytes, self.row_bytes(columns, bytes).await?)) })
    }

    /// Estimates the bytes of a row of `columns`, for batches of `batch_bytes`. It is at least 1.
    pub(crate) async fn row_bytes(&self, columns: &[String], batch_bytes: usize) -> Result<usize> {
        let mut total = 0;
        let mut stored = 1;
        for column in columns {
            let fixed = self.field(column)?.data_type().byte_width_opt();
            if let Some(width) = fixed {
                total += width;
            } else {
                total += self.sampled_width(column).await?;
                stored = stored.max(self.stored_width(column, batch_bytes)?);
            }
        }
        Ok(total.max(stored))
    }

    /// Measures the first rows, which may be far larger than they are in a compressed file.
    async fn sampled_width(&self, column: &str) -> Result<usize> {
        // The rows of a dictionary share its values, so they add only their keys.
        if let DataType::Dictionary(..) | DataType::Boolean = self.field(column)?.data_type() {
            return Ok(size_of::<u32>());
        }
        if let Some(&width) = self.sampled_widths.lock().get(column) {
            return Ok(width);
        }
        let mut scanner = self.scanner(&[column])?;
        scanner.limit(Some(SAMPLE_ROWS as i64), None)?;
        let batches: Vec<RecordBatch> = self.batches(scanner).try_collect().await?;
        let mut bytes = 0;
        for batch in &batches {
            bytes += batch.column(0).to_data().get_slice_memory_size()?;
        }
        let width = bytes
            / batches
                .iter()
                .map(RecordBatch::num_rows)
                .sum::<usize>()
                .max(1);
        self.sampled_widths.lock().insert(column.to_owned(), width);
        Ok(width)
    }

    /// Returns the most bytes a row in any file of `column` that is over `least_bytes`. This counts
    /// the file's other columns too, but it notices wide rows that the sample does not have.
    fn stored_width(&self, column: &str, least_bytes: usize) -> Result<usize> {
        let ids = self
            .inner
            .schema()
            .project_by_ids(&[self.field(column)?.id], true);
        let ids = ids.field_ids();
        let mut widest = 0;
        for fragment in self.inner.fragments().iter() {
            for file in &fragment.files {
                let bytes = file
                    .file_size_bytes
                    .get()
                    .map_or(0, |size| size.get() as usize);
                if bytes > least_bytes && ids.iter().any(|id| file.fields.contains(id)) {
                    widest = widest.max(bytes / fragment.physical_rows.unwrap_or(bytes).max(1));
                }
            }
        }
        Ok(widest)
    }
}
