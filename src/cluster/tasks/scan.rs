//! One partition of a scan of ours.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use futures::StreamExt;

use crate::cluster::task_exec::{TaskRun, Work};
use crate::formats::ScanExec;
use crate::formats::origin::ScanOrigin;
use crate::physical_plan::Batches;

/// A task for each partition of `scan`. `work` wraps it in the type that the plan's tasks have.
pub(in crate::cluster) fn tasks<W: Work>(
    scan: &ScanExec,
    work: fn(ScanOrigin) -> W,
) -> Result<Arc<dyn ExecutionPlan>> {
    let partitions = scan.properties().partitioning.partition_count();
    work(ScanOrigin::of(scan)?).times(partitions, &scan.schema(), scan.explain())
}

#[async_trait]
impl Work for ScanOrigin {
    fn name(&self) -> &'static str {
        "ScanExec"
    }

    fn is_logged(&self) -> bool {
        false
    }

    async fn run(&self, run: TaskRun) -> Result<Batches> {
        let scan = self.open(&run.context, Arc::clone(&run.schema)).await?;
        Ok(run.read(&scan)?.boxed())
    }
}
