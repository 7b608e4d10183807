//! A table, or a scan, made of streams that our own readers produce.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, project_schema};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::stream::BoxStream;
use futures::{StreamExt, stream};

/// Rows stored in consecutive parts, such as files.
pub(super) trait Parts: fmt::Debug + Send + Sync + 'static {
    fn count(&self) -> usize;

    /// The columns of `schema`, which are some of the table's. Nothing is read until it is polled.
    fn read(
        self: Arc<Self>,
        part: usize,
        schema: SchemaRef,
    ) -> BoxStream<'static, Result<RecordBatch>>;
}

/// Reading the scan's partitions one after another gives the parts in order.
pub(super) fn scan(
    parts: Arc<dyn Parts>,
    schema: SchemaRef,
    limit: Option<usize>,
) -> Result<Arc<dyn ExecutionPlan>> {
    const MAX_PARTITIONS: usize = 64;
    let step = parts.count().div_ceil(MAX_PARTITIONS).max(1);
    let partition = |first: usize| -> Arc<dyn PartitionStream> {
        Arc::new(Partition {
            parts: Arc::clone(&parts),
            range: first..parts.count().min(first + step),
            schema: Arc::clone(&schema),
        })
    };
    let partitions = (0..parts.count().max(1))
        .step_by(step)
        .map(partition)
        .collect();
    // Given only so that EXPLAIN lists the columns.
    let columns: Vec<usize> = (0..schema.fields().len()).collect();
    Ok(Arc::new(StreamingTableExec::try_new(
        schema,
        partitions,
        Some(&columns),
        [],
        false,
        limit,
    )?))
}

#[derive(Debug)]
struct Partition {
    parts: Arc<dyn Parts>,
    range: std::ops::Range<usize>,
    schema: SchemaRef,
}

impl PartitionStream for Partition {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (parts, schema) = (Arc::clone(&self.parts), Arc::clone(&self.schema));
        let read = move |part| Arc::clone(&parts).read(part, Arc::clone(&schema));
        let batches = stream::iter(self.range.clone()).flat_map(read);
        Box::pin(RecordBatchStreamAdapter::new(
            Arc::clone(&self.schema),
            batches,
        ))
    }
}

#[derive(Debug)]
pub(super) struct PartsTable {
    pub schema: SchemaRef,
    pub parts: Arc<dyn Parts>,
}

#[async_trait]
impl TableProvider for PartsTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        scan(
            Arc::clone(&self.parts),
            project_schema(&self.schema, projection)?,
            limit,
        )
    }
}

/// A batch that knows its row count even with no columns.
pub(super) fn batch_of(
    schema: &SchemaRef,
    columns: Vec<ArrayRef>,
    rows: usize,
) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(
        Arc::clone(schema),
        columns,
        &options,
    )?)
}
