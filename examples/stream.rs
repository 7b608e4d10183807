//! Checks a stream that never ends against a corpus. Each query is answered as it comes.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::util::pretty::print_batches;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::SessionContext;
use futures::{StreamExt, TryStreamExt, stream};

/// Stands in for a message queue: one row every 50 ms, for ever.
#[derive(Debug)]
struct Arrivals(RecordBatch);

impl PartitionStream for Arrivals {
    fn schema(&self) -> &SchemaRef {
        self.0.schema_ref()
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows: Vec<RecordBatch> = (0..self.0.num_rows())
            .map(|row| self.0.slice(row, 1))
            .collect();
        let trickle = stream::iter(rows.into_iter().cycle()).then(|row| async {
            tokio::time::sleep(Duration::from_millis(50)).await;
            Ok(row)
        });
        Box::pin(RecordBatchStreamAdapter::new(self.0.schema(), trickle))
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let ctx = SessionContext::new();
    datafusion_sieve::register(&ctx)?;
    ctx.register_parquet("corpus", "data/sample.parquet", Default::default())
        .await?;

    let rows = ctx.table("corpus").await?.collect().await?.remove(0);
    let arrivals = StreamingTable::try_new(rows.schema(), vec![Arc::new(Arrivals(rows))])?;
    ctx.register_table("arrivals", Arc::new(arrivals.with_infinite_table(true)))?;

    let sql =
        "SELECT query_id, match_text FROM vector_search(corpus, arrivals.embedding, 0.9, k => 1)";
    let mut matches = ctx.sql(sql).await?.execute_stream().await?.take(3);
    while let Some(batch) = matches.try_next().await? {
        print_batches(&[batch])?;
    }
    Ok(())
}
