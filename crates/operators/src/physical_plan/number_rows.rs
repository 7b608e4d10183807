//! Gives each row of a table its position, as the rows stream past.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{Int64Array, RecordBatch};
use datafusion::common::Result;
use futures::{StreamExt, stream};

use super::Batches;
use super::table_order::partitions_in_order;
use super::whole_input::{Job, Run};

/// Adds a last column that counts from 0. Its child must have been planned in table order.
#[derive(Debug)]
pub struct NumberRows;

#[async_trait]
impl Job for NumberRows {
    fn name(&self) -> &'static str {
        "NumberRowsExec"
    }

    fn keeps_row_count(&self) -> bool {
        true
    }

    async fn run(&self, run: Run) -> Result<Batches> {
        let batches = stream::iter(partitions_in_order(&run.children[0], &run.context)).flatten();
        let mut end = 0;
        let number = move |batch: Result<RecordBatch>| {
            let batch = batch?;
            let start = end;
            end += batch.num_rows() as i64;
            let mut columns = batch.columns().to_vec();
            columns.push(Arc::new(Int64Array::from_iter_values(start..end)));
            Ok(RecordBatch::try_new(Arc::clone(&run.schema), columns)?)
        };
        Ok(batches.map(number).boxed())
    }
}
