//! Runs a plan as a Ballista job, and again if an executor is lost.
//!
//! Ballista runs a dead executor's tasks again, but version 54.1 fails the job if a task asks that
//! executor for its output first (<https://github.com/apache/datafusion-ballista/issues/2027>).
//! Our executors also fail a job in which Ballista would repeat rows. A job commits nothing, and a shard that it
//! writes replaces itself, so it is safe to repeat, and no row is given out until all have been fetched, so none is given twice.

use std::sync::Arc;
use std::time::Duration;

use ballista_core::serde::protobuf::PartitionLocation;
use datafusion::common::{Result, exec_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;

use super::connection::Connection;
use super::failure::Failure;
use super::kept::KeptJob;
use super::results::{fetch_all, latest_of_each_task};
use super::submitted::SubmittedJob;
use crate::cluster::codec::EncodedPlan;
use crate::cluster::environment::SILENCE_SECONDS;
use crate::cluster::tasks::Task;
use crate::physical_plan::Batches;
use crate::resources::task_resources;

/// The seconds before each new attempt. In all, they are enough for the scheduler to notice a loss.
const WAITS: [u64; 4] = [1, 3, SILENCE_SECONDS, SILENCE_SECONDS];

#[derive(Clone, Debug)]
pub(super) struct Job {
    pub connection: Connection,
    pub plan: Arc<dyn ExecutionPlan>,
    /// The jobs whose output its tasks may read.
    pub inputs: Vec<Arc<KeptJob>>,
    /// What the progress report calls it. Without one, the report stays as it is.
    pub stage: Option<&'static str>,
}

impl Job {
    pub fn new(connection: &Connection, plan: Arc<dyn ExecutionPlan>) -> Self {
        Self {
            connection: connection.clone(),
            plan,
            inputs: Vec::new(),
            stage: Some("running on the cluster"),
        }
    }

    /// Gives the rows of all the partitions in order, and adds the metrics of its searches to `metrics`.
    pub async fn rows(
        &self,
        context: &TaskContext,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Batches> {
        let mut resources = task_resources(context);
        if self.stage.is_none() {
            resources.progress = Arc::default();
        }
        let mut attempts = Attempts::of(self);
        loop {
            let (job, locations) = self.finish(context, metrics, &mut attempts).await?;
            resources.progress.begin("fetching rows", None);
            let outcome = fetch_all(&resources, locations).await;
            if outcome.is_ok() {
                job.report(metrics).await;
            }
            job.release().await;
            match outcome {
                Ok(batches) => return Ok(batches),
                Err(failure) => attempts.recover(failure).await?,
            }
        }
    }

    /// Runs the job to its end, and says where the output of each of its last tasks is.
    pub async fn finish(
        &self,
        context: &TaskContext,
        metrics: &ExecutionPlanMetricsSet,
        attempts: &mut Attempts<'_>,
    ) -> Result<(SubmittedJob, Vec<PartitionLocation>)> {
        loop {
            for input in &self.inputs {
                input.make(context, metrics).await?;
            }
            if let Some(stage) = self.stage {
                task_resources(context).progress.begin(stage, None);
            }
            let plan = EncodedPlan::of::<Task>(&self.plan)?;
            let mut job = SubmittedJob::submit(&self.connection, plan, context).await?;
            match job.wait().await {
                Ok(locations) => return Ok((job, latest_of_each_task(locations))),
                Err(failure) => {
                    job.release().await;
                    attempts.recover(failure).await?;
                }
            }
        }
    }
}

/// How often a job may still be run again.
pub(super) struct Attempts<'a> {
    inputs: &'a [Arc<KeptJob>],
    waits: &'static [u64],
    /// A lost executor may have held a part of every input, and each attempt shows only one.
    for_lost_inputs: usize,
}

impl<'a> Attempts<'a> {
    pub fn of(job: &'a Job) -> Self {
        Self {
            inputs: &job.inputs,
            waits: &WAITS,
            for_lost_inputs: job.inputs.len(),
        }
    }

    /// Returns when the next attempt should start, or fails if there is to be none.
    async fn recover(&mut self, failure: Failure) -> Result<()> {
        let reason = match failure {
            Failure::Final(error) => return Err(error),
            Failure::Lost(reason) => reason,
        };
        log::warn!("an executor was lost, so the job runs again: {reason}");
        for input in self.inputs {
            if input.forget_if_named(&reason).await && self.for_lost_inputs > 0 {
                self.for_lost_inputs -= 1;
                return Ok(());
            }
        }
        let Some((&seconds, later)) = self.waits.split_first() else {
            return exec_err!(
                "executors keep failing or cannot be reached; see their logs, and their --advertise: {reason}"
            );
        };
        self.waits = later;
        tokio::time::sleep(Duration::from_secs(seconds)).await;
        Ok(())
    }
}
