//! Reads the rows of a job's tables again, for the columns that the search did not hold.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use sieve_runtime::batch_of;

use crate::physical_plan::{Batches, partitions_in_order, plan_in_short_partitions, with_columns};
use crate::resources::task_resources;

/// At least the named columns of `table`, in table order. Nothing is read until the stream is polled.
pub(super) fn read_columns(state: SessionState, table: LogicalPlan, names: Vec<String>) -> Batches {
    let start = async move {
        let logical = state.optimize(&with_columns(table, &names)?)?;
        let scan = plan_in_short_partitions(&state, &logical).await?;
        let context = state.task_ctx();
        let partitions = partitions_in_order(&scan, &context);
        Ok::<_, DataFusionError>(task_resources(&context).read_ahead(partitions))
    };
    stream::once(start).try_flatten().boxed()
}

/// The rows of two streams side by side, each batch with the position of its first row. They must have as many rows.
pub(super) fn side_by_side(
    left: Batches,
    right: Batches,
) -> BoxStream<'static, Result<(usize, RecordBatch)>> {
    let step = |(mut left, mut right, first_row): (Cursor, Cursor, usize)| async move {
        let rows = match (left.available().await?, right.available().await?) {
            (0, 0) => return Ok(None),
            (0, _) | (_, 0) => return Err(changed_input()),
            (own, other) => own.min(other),
        };
        let halves = [left.take(rows), right.take(rows)];
        let fields = halves
            .iter()
            .flat_map(|half| half.schema_ref().fields().iter().cloned());
        let columns = halves
            .iter()
            .flat_map(|half| half.columns().iter().cloned());
        let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
        let batch = batch_of(&schema, columns.collect(), rows)?;
        Ok(Some(((first_row, batch), (left, right, first_row + rows))))
    };
    stream::try_unfold((Cursor::new(left), Cursor::new(right), 0), step).boxed()
}

pub(super) fn changed_input() -> DataFusionError {
    exec_datafusion_err!("a table has changed since it was searched; run the job again")
}

/// A stream of batches, and what is left of the last one that it gave.
struct Cursor {
    batches: Batches,
    rest: RecordBatch,
}

impl Cursor {
    fn new(batches: Batches) -> Self {
        Self {
            batches: batches.fuse().boxed(),
            rest: RecordBatch::new_empty(Arc::new(Schema::empty())),
        }
    }

    /// How many rows can be taken at once. There are none only at the end.
    async fn available(&mut self) -> Result<usize> {
        while self.rest.num_rows() == 0
            && let Some(batch) = self.batches.try_next().await?
        {
            self.rest = batch;
        }
        Ok(self.rest.num_rows())
    }

    fn take(&mut self, rows: usize) -> RecordBatch {
        let taken = self.rest.slice(0, rows);
        self.rest = self.rest.slice(rows, self.rest.num_rows() - rows);
        taken
    }
}
