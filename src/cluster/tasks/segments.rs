//! Builds one segment of an index, and leaves its commit to the client.

use std::sync::Arc;

use datafusion::arrow::array::{BinaryArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::cluster::task_exec::TaskRun;
use crate::formats::origin::DatasetVersion;
use crate::lance_index::{LanceColumns, Recipe, build_segment};
use crate::physical_plan::Batches;

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct SegmentsTask {
    pub dataset: DatasetVersion,
    pub recipe: Recipe,
    /// For each task.
    pub fragments: Vec<Vec<u32>>,
}

/// Each task gives one row.
pub(in crate::cluster) fn schema() -> Schema {
    Schema::new(vec![Field::new("segment", DataType::Binary, false)])
}

impl SegmentsTask {
    pub(super) async fn run(&self, run: TaskRun) -> Result<Batches> {
        let columns = LanceColumns::new(self.dataset.open(&run.context).await?).await?;
        let fragments = self.fragments[run.slice.index].iter().collect();
        let segment = build_segment(&run.resources, &columns, &self.recipe, &fragments).await?;
        let column = Arc::new(BinaryArray::from_iter_values([segment.to_bytes()]));
        Ok(stream::iter([Ok(RecordBatch::try_new(run.schema, vec![column])?)]).boxed())
    }
}
