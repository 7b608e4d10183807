//! The limit on the rows of one search, whose positions are 32 bits wide.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::RecordBatch;
use datafusion_common::{Result, exec_datafusion_err};
use futures::StreamExt;
use futures::stream::BoxStream;

type Batches = BoxStream<'static, Result<RecordBatch>>;

/// Fails if some tables have too many rows between them. The highest number is left free, to stand for no row.
pub fn check_row_count(rows: usize) -> Result<u32> {
    let fitting = u32::try_from(rows).ok().filter(|&rows| rows < u32::MAX);
    fitting.ok_or_else(|| {
        exec_datafusion_err!(
            "{rows} rows or more are too many for one search, whose tables may have 4,294,967,294 in all; \
             split the input, as by a column that duplicates agree in"
        )
    })
}

/// The same streams, which fail as soon as they have given too many rows between them.
pub fn within_row_limit(streams: Vec<Batches>) -> Vec<Batches> {
    let given = Arc::new(AtomicUsize::new(0));
    let count = |stream: Batches| {
        let given = Arc::clone(&given);
        let check = move |batch: Result<RecordBatch>| {
            let batch = batch?;
            let before = given.fetch_add(batch.num_rows(), Ordering::Relaxed);
            check_row_count(before + batch.num_rows()).map(|_| batch)
        };
        stream.map(check).boxed()
    };
    streams.into_iter().map(count).collect()
}

#[cfg(test)]
mod tests {
    use arrow::datatypes::Schema;
    use futures::{FutureExt, stream};

    use super::*;
    use crate::batch_of;

    #[test]
    fn endless_streams_stop_at_the_batch_that_passes_the_limit() {
        let batch = || batch_of(&Arc::new(Schema::empty()), Vec::new(), (1 << 31) - 1);
        let endless = || stream::repeat_with(batch).boxed();
        let mut streams = within_row_limit(vec![endless(), endless()]);
        let mut next = |at: usize| streams[at].next().now_or_never().unwrap().unwrap();
        assert!(next(0).is_ok() && next(1).is_ok());
        assert!(next(0).unwrap_err().to_string().contains("too many"));
    }
}
