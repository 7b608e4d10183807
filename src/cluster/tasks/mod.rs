//! What executors run: each kind of task, as data that travels and as the code that does it.

mod exec;
pub(super) mod merge;
pub(super) mod pairs;
pub(super) mod search;
pub(super) mod segments;
mod shard_queries;
mod tables;

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::StreamExt;
use serde::{Deserialize, Serialize};

pub(super) use self::exec::TaskExec;
pub(super) use self::tables::{SentRelation, Shards, check_source, scan};
use crate::formats::origin::ScanOrigin;
use crate::physical_plan::{Batches, GroupEdges};
use sieve_engine::runtime::Resources;
use sieve_engine::search::Slice;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Task {
    Scan(ScanOrigin),
    Search(Box<search::SearchTask>),
    Merge(merge::MergeTask),
    /// `duplicate_groups` of one partition. Its first two columns are edges again, and fewer.
    Groups,
    Pairs(Box<pairs::PairsTask>),
    Segments(Box<segments::SegmentsTask>),
}

/// One execution of a task.
struct TaskRun {
    /// Which of the stage's tasks this is.
    slice: Slice,
    input: Option<Arc<dyn ExecutionPlan>>,
    schema: SchemaRef,
    context: Arc<TaskContext>,
    resources: Resources,
    metrics: ExecutionPlanMetricsSet,
}

impl TaskRun {
    fn input(&self) -> Result<&Arc<dyn ExecutionPlan>> {
        self.input
            .as_ref()
            .ok_or_else(|| internal_datafusion_err!("a task has no input"))
    }

    /// The task's own partition of `plan`.
    fn read(&self, plan: &Arc<dyn ExecutionPlan>) -> Result<SendableRecordBatchStream> {
        plan.execute(self.slice.index, Arc::clone(&self.context))
    }
}

impl Task {
    /// The operator's name.
    fn name(&self) -> &'static str {
        match self {
            Self::Scan(_) => "ScanExec",
            Self::Search(_) => "ThresholdIvfExec",
            Self::Merge(_) => "MergeMatchesExec",
            Self::Groups => "DuplicateGroupsExec",
            Self::Pairs(_) => "DuplicatePairsExec",
            Self::Segments(_) => "BuildSegmentsExec",
        }
    }

    async fn run(&self, run: TaskRun) -> Result<Batches> {
        match self {
            Self::Scan(origin) => Ok(run
                .read(&origin.open(&run.context, Arc::clone(&run.schema)).await?)?
                .boxed()),
            Self::Search(task) => task.run(run).await,
            Self::Merge(task) => task.run(run),
            Self::Groups => {
                GroupEdges::components(
                    &run.context,
                    run.read(run.input()?)?,
                    Arc::clone(&run.schema),
                )
                .await
            }
            Self::Pairs(task) => task.run(run).await,
            Self::Segments(task) => task.run(run).await,
        }
    }
}
