//! Helpers with which the writers read a stream of batches.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchWriter};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt};

/// Returns the next batch that has rows. It is usually ready at once, so other tasks, such as the one that
/// waits for Ctrl-C, are given a turn first.
pub(super) async fn next_batch(
    rows: &mut SendableRecordBatchStream,
) -> Result<Option<RecordBatch>> {
    loop {
        tokio::task::yield_now().await;
        match rows.try_next().await? {
            Some(batch) if batch.num_rows() == 0 => {}
            other => return Ok(other),
        }
    }
}

pub(super) fn map_rows(
    rows: SendableRecordBatchStream,
    schema: &SchemaRef,
    mut change: impl FnMut(RecordBatch) -> Result<RecordBatch> + Send + 'static,
) -> SendableRecordBatchStream {
    let batches = rows.map(move |batch| change(batch?));
    Box::pin(RecordBatchStreamAdapter::new(Arc::clone(schema), batches))
}

pub(super) async fn drain(
    mut writer: impl RecordBatchWriter,
    mut rows: SendableRecordBatchStream,
) -> Result<()> {
    while let Some(batch) = next_batch(&mut rows).await? {
        writer.write(&batch)?;
    }
    Ok(writer.close()?)
}
