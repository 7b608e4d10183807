//! The shards of an output, as a job for each. A task is sent its job's whole plan, so one job for all would send every
//! task the verdicts of every row.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;

use super::connection::Connection;
use super::job::Job;
use crate::cluster::task_exec::Work;
use crate::cluster::tasks::write::{SentSelection, WriteTask};
use crate::cluster::tasks::{Task, chunks};
use crate::config::Settings;
use crate::formats::Shard;
use crate::packed::{only, unpack};
use crate::writers::{FileTarget, Selection, ShardWriters, WrittenShard};

pub(super) struct ClusterWriters {
    pub connection: Connection,
    pub context: Arc<TaskContext>,
}

#[async_trait]
impl ShardWriters for ClusterWriters {
    fn at_once(&self) -> usize {
        Settings::of(self.context.session_config().options()).tasks
    }

    async fn write(
        &self,
        shard: &Shard,
        selection: &Selection,
        target: &FileTarget,
        escape_formulas: bool,
    ) -> Result<Option<WrittenShard>> {
        let task = Task::Write(Box::new(WriteTask {
            shard: shard.clone(),
            selection: SentSelection::of(selection)?,
            target: target.clone(),
            escape_formulas,
        }));
        let plan = task.times(1, &chunks::schema(), Vec::new())?;
        let job = Job {
            stage: None,
            ..Job::new(&self.connection, plan)
        };
        let metrics = ExecutionPlanMetricsSet::new();
        let written = job.rows(&self.context, &metrics).await?;
        unpack(&only(chunks::as_chunks(written)).await?)
    }
}
