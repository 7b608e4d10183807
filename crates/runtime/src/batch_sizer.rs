//! Chooses how many rows to gather into each batch, when their size is not known beforehand.

use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use datafusion_common::{DataFusionError, Result};

use crate::used_bytes;

/// The first batch is small, since its rows may be pictures.
const FIRST_ROWS: usize = 256;
const TARGET_BYTES: usize = 16 << 20;
/// Bytes that the rows share are counted too, and those must not shrink a batch to nothing.
const MIN_ROWS: usize = 8;

/// Sizes each batch by the bytes of the one before, and halves one that its types cannot hold.
#[derive(Debug)]
pub struct BatchSizer {
    next: AtomicUsize,
    /// This falls whenever a column overflows, and never rises.
    most: AtomicUsize,
}

impl BatchSizer {
    /// No batch has more than `most` rows.
    pub fn new(most: usize) -> Self {
        Self {
            next: FIRST_ROWS.into(),
            most: most.into(),
        }
    }

    /// Returns a batch of the first few of `rows` rows. `gather` makes one of the length it is given.
    pub async fn first_of<F>(&self, rows: usize, gather: impl Fn(usize) -> F) -> Result<RecordBatch>
    where
        F: Future<Output = Result<RecordBatch>>,
    {
        loop {
            let most = self.most.load(Ordering::Relaxed);
            let count = rows.min(most).min(self.next.load(Ordering::Relaxed));
            match gather(count).await {
                Ok(batch) => return self.observe(batch),
                Err(error) if count > 1 && may_be_overflow(&error) => {
                    self.most.store(count / 2, Ordering::Relaxed);
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn observe(&self, batch: RecordBatch) -> Result<RecordBatch> {
        // A dictionary's values are shared with the table, or with the other rows.
        let is_plain =
            |&at: &usize| !matches!(batch.column(at).data_type(), DataType::Dictionary(..));
        let plain: Vec<usize> = (0..batch.num_columns()).filter(is_plain).collect();
        if batch.num_rows() > 0 {
            let row_bytes = used_bytes(&batch.project(&plain)?) / batch.num_rows();
            let rows = TARGET_BYTES / row_bytes.max(1);
            self.next.store(rows.max(MIN_ROWS), Ordering::Relaxed);
        }
        Ok(batch)
    }
}

/// Arrow reports offsets and dictionary keys that overflow as several kinds of error. An error that is
/// about something else comes again for a single row.
fn may_be_overflow(error: &DataFusionError) -> bool {
    matches!(error, DataFusionError::ArrowError(..))
}
