//! Replaces the parts of a stage that read and write shuffles, before an executor runs it.
//!
//! Ballista 54.1's own have three faults, for which no upstream issue is known:
//!
//! - When it starts a stage again, it keeps what the first attempt wrote, so rows come twice.
//! - Its reader holds all that one task sent in memory, outside the memory pool.
//! - Its reader and its default writer merge batches, whose dictionaries may then have more values
//!   than their keys can number.

use std::fmt;
use std::sync::Arc;

use ballista_core::JobId;
use ballista_core::execution_plans::{ShuffleReaderExec, ShuffleWriterExec, SortShuffleWriterExec};
use ballista_executor::execution_engine::{
    DefaultExecutionEngine, ExecutionEngine, QueryStageExecutor,
};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, exec_datafusion_err, exec_err, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion::prelude::SessionConfig;
use futures::{StreamExt, stream};

use crate::cluster::environment::EXECUTOR_LOST;
use crate::cluster::shuffle;

pub(super) struct Engine;

impl ExecutionEngine for Engine {
    fn create_query_stage_exec(
        &self,
        job: JobId,
        stage: usize,
        partition: usize,
        plan: Arc<dyn ExecutionPlan>,
        work_dir: &str,
        config: &SessionConfig,
    ) -> Result<Arc<dyn QueryStageExecutor>> {
        let replace =
            |plan: Arc<dyn ExecutionPlan>| -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
                if let Some(reader) = plan.downcast_ref::<ShuffleReaderExec>() {
                    return Ok(Transformed::yes(Arc::new(StreamingReaderExec {
                        stock: reader.clone(),
                        work_dir: work_dir.to_owned(),
                    })));
                }
                // The other writer splits each batch by itself, at the cost of a file for each reader.
                if let Some(writer) = plan.downcast_ref::<SortShuffleWriterExec>()
                    && has_narrow_keys(&plan.children()[0].schema())
                {
                    return Ok(Transformed::yes(Arc::new(ShuffleWriterExec::try_new(
                        job.clone(),
                        stage,
                        Arc::clone(plan.children()[0]),
                        work_dir.to_owned(),
                        Some(writer.shuffle_output_partitioning().clone()),
                    )?)));
                }
                Ok(Transformed::no(plan))
            };
        let plan = plan.transform_up(replace)?.data;
        DefaultExecutionEngine::new()
            .create_query_stage_exec(job, stage, partition, plan, work_dir, config)
    }
}

/// Whether a column, or any part of one, is a dictionary with keys of under 32 bits.
fn has_narrow_keys(schema: &Schema) -> bool {
    schema.flattened_fields().iter().any(|field| {
        matches!(field.data_type(), DataType::Dictionary(keys, _) if keys.primitive_width() < Some(4))
    })
}

/// Reads the output of the earlier stage's tasks one after another, a batch at a time.
#[derive(Debug)]
struct StreamingReaderExec {
    stock: ShuffleReaderExec,
    work_dir: String,
}

impl DisplayAs for StreamingReaderExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.stock.fmt_as(format, f)
    }
}

impl ExecutionPlan for StreamingReaderExec {
    fn name(&self) -> &str {
        self.stock.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.stock.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        // Ballista starts a stage from the beginning when its input is lost, so only a stage that
        // reads a shuffle can leave the outputs of two attempts. The client submits the job anew.
        let task = context.task_id().unwrap_or_default();
        let attempt = stage_attempt(&task)
            .ok_or_else(|| internal_datafusion_err!("'{task}' names no attempt of a stage"))?;
        if attempt > 0 {
            return exec_err!("{EXECUTOR_LOST}: it held the input of a stage that had begun");
        }
        let partition = if self.stock.broadcast { 0 } else { partition };
        let mut sources = Vec::new();
        for location in self.stock.partition[partition].iter().cloned() {
            let location = location.try_into();
            let location = location.map_err(|error| exec_datafusion_err!("{error}"))?;
            sources.push(shuffle::read(location, Some(self.work_dir.clone())));
        }
        // Each task starts at another source, so that they do not all wait for one executor.
        let first = partition % sources.len().max(1);
        sources.rotate_left(first);
        let batches = stream::iter(sources).flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        )))
    }

    /// The scheduler matches metrics to operators by their order, so this one must have a set.
    fn metrics(&self) -> Option<MetricsSet> {
        self.stock.metrics()
    }
}

/// Reads the stage's attempt from a task's name, which is `TID id job/stage.attempt/partition.retry`.
fn stage_attempt(task: &str) -> Option<usize> {
    let stage = task.rsplit('/').nth(1)?;
    stage.split_once('.')?.1.parse().ok()
}
