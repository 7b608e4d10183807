//! Reads one partition of a table, and so computes its columns.

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::StreamExt;
use serde::{Deserialize, Serialize};
use sieve_runtime::batch_of;

use super::tables::SentRelation;
use crate::cluster::task_exec::TaskRun;
use crate::formats::columns_named;
use crate::physical_plan::Batches;

/// It gives those of the table's columns that are in the task's schema.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct ReadTask {
    pub table: SentRelation,
}

impl ReadTask {
    pub(super) async fn run(&self, run: TaskRun) -> Result<Batches> {
        let batches = run.read(&self.table.plan(&run.context)?)?;
        let pick = move |batch: Result<RecordBatch>| {
            let batch = batch?;
            let columns = columns_named(&batch, run.schema.fields())?;
            batch_of(&run.schema, columns, batch.num_rows())
        };
        Ok(batches.map(pick).boxed())
    }
}
