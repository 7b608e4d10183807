//! Reads only some rows of a corpus, and finds their values by their positions in the whole.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array, new_null_array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{StreamExt, TryStreamExt, stream};
use sieve_lance::Dataset;
use sieve_lance_index::LanceColumns;
use sieve_runtime::{Columns, Resources, Workers, batch_of, cast};

/// Returns `plan`, which computes columns from one scan of `corpus`, for only the rows at the ascending `positions`.
pub async fn only_at(
    plan: Arc<dyn ExecutionPlan>,
    corpus: &Dataset,
    positions: &Arc<[u32]>,
) -> Result<Arc<dyn ExecutionPlan>> {
    let corpus = Arc::new(LanceColumns::new(corpus.clone()).await?);
    let replace_scan = |node: Arc<dyn ExecutionPlan>| {
        if !node.children().is_empty() {
            return Ok(Transformed::no(node));
        }
        let rows: Arc<dyn PartitionStream> = Arc::new(RowsAt {
            corpus: Arc::clone(&corpus),
            positions: Arc::clone(positions),
            schema: node.schema(),
        });
        let rows = StreamingTableExec::try_new(node.schema(), vec![rows], None, [], false, None)?;
        Ok(Transformed::yes(Arc::new(rows) as Arc<dyn ExecutionPlan>))
    };
    Ok(plan.transform_up(replace_scan)?.data)
}

#[derive(Clone, Debug)]
struct RowsAt {
    corpus: Arc<LanceColumns>,
    positions: Arc<[u32]>,
    schema: SchemaRef,
}

impl RowsAt {
    async fn read(self, start: usize, most_rows: usize) -> Result<RecordBatch> {
        let positions = &self.positions[start..self.positions.len().min(start + most_rows)];
        let mut columns = Vec::new();
        for field in self.schema.fields() {
            let batch = self.corpus.fetch(field.name(), positions.to_vec()).await?;
            columns.push(cast(batch.column(0), field.data_type())?);
        }
        batch_of(&self.schema, columns, positions.len())
    }
}

impl PartitionStream for RowsAt {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let resources = Resources::of_task(&context);
        let readers = resources.workers.count() + 1;
        // The readers share a quarter of the free memory.
        let bytes = (resources.memory.free() / 4 / readers).clamp(1 << 20, 8 << 20);
        let this = self.clone();
        let start = async move {
            let names = Vec::from_iter(this.schema.fields().iter().map(|own| own.name().clone()));
            let most_rows = this.corpus.dataset.rows_within(&names, bytes).await?;
            let starts = (0..this.positions.len()).step_by(most_rows);
            let read = move |start: usize| Workers::spawn(this.clone().read(start, most_rows));
            Result::<_>::Ok(stream::iter(starts).map(read).buffered(readers))
        };
        let batches = stream::once(start).try_flatten();
        let schema = Arc::clone(&self.schema);
        Box::pin(RecordBatchStreamAdapter::new(schema, batches))
    }
}

/// The columns of a table of which only some rows were read. The others are null.
#[derive(Debug)]
pub struct ChosenColumns {
    pub read: Arc<dyn Columns>,
    /// The position in the table of each row that was read, in ascending order.
    pub positions: Arc<[u32]>,
}

#[async_trait]
impl Columns for ChosenColumns {
    async fn take(
        &self,
        resources: &Resources,
        field: &Field,
        positions: &[u32],
    ) -> Result<ArrayRef> {
        let mut rows = Vec::new();
        let place = |position: &u32| {
            rows.push(self.positions.binary_search(position).ok()? as u32);
            Some(rows.len() as u32 - 1)
        };
        let places: UInt32Array = positions.iter().map(place).collect();
        if rows.is_empty() {
            return Ok(new_null_array(field.data_type(), positions.len()));
        }
        let values = self.read.take(resources, field, &rows).await?;
        Ok(take(&values, &places, None)?)
    }
}
