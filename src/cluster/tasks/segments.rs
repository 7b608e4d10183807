//! Builds one segment of an index, and leaves its commit to the client.

use datafusion::common::Result;
use serde::{Deserialize, Serialize};

use super::chunks;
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

impl SegmentsTask {
    pub(super) async fn run(&self, run: TaskRun) -> Result<Batches> {
        let columns = LanceColumns::new(self.dataset.open(&run.context).await?).await?;
        let fragments = self.fragments[run.slice.index].iter().collect();
        let segment = build_segment(&run.resources, &columns, &self.recipe, &fragments).await?;
        Ok(chunks::one(segment.to_bytes()))
    }
}
