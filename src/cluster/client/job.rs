//! Runs a plan as a Ballista job, and again if an executor is lost.
//!
//! Ballista runs a dead executor's tasks again, but version 54.1 fails the job if a task asks that
//! executor for its output first (<https://github.com/apache/datafusion-ballista/issues/2027>).
//! Our executors also fail a job in which Ballista would repeat rows. A job commits nothing, so it is
//! safe to repeat, and no row is given out until all have been fetched, so none is given twice.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::extension::SessionConfigHelperExt;
use ballista_core::serde::protobuf::{
    CancelJobParams, CleanJobDataParams, ExecuteQueryParams, GetJobMetricsParams,
    GetJobStatusParams, PartitionLocation, execute_query_params, execute_query_result, job_status,
};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::{
    ExecutionPlanMetricsSet, Metric, MetricType, MetricValue,
};

use super::connection::Connection;
use super::failure::{Failure, failure_of};
use super::results::fetch_all;
use crate::cluster::codec::EncodedPlan;
use crate::cluster::environment::SILENCE_SECONDS;
use crate::physical_plan::{Batches, KLimit};
use crate::resources::task_resources;

/// Gives the rows of all the partitions of `plan`, and adds the metrics of its searches to `metrics`.
pub(super) async fn run(
    connection: &Connection,
    plan: &EncodedPlan,
    context: &TaskContext,
    metrics: &ExecutionPlanMetricsSet,
) -> Result<Batches> {
    /// The seconds before each new attempt. In all, they are enough for the scheduler to notice a loss.
    const WAITS: [u64; 4] = [1, 3, SILENCE_SECONDS, SILENCE_SECONDS];
    let resources = task_resources(context);
    let mut waits = WAITS.into_iter();
    loop {
        resources.progress.begin("running on the cluster", None);
        let mut job = SubmittedJob::submit(connection, plan, context).await?;
        let attempt = async {
            let locations = job.wait().await?;
            resources.progress.begin("fetching rows", None);
            let batches = fetch_all(&resources, locations).await?;
            job.report(metrics).await;
            Ok(batches)
        };
        let outcome = attempt.await;
        job.release().await;
        match (outcome, waits.next()) {
            (Ok(batches), _) => return Ok(batches),
            (Err(Failure::Final(error)), _) => return Err(error),
            (Err(Failure::Lost(reason)), Some(seconds)) => {
                log::warn!("an executor was lost, so the job runs again: {reason}");
                tokio::time::sleep(Duration::from_secs(seconds)).await;
            }
            (Err(Failure::Lost(reason)), None) => {
                return Err(exec_datafusion_err!(
                    "executors keep failing or cannot be reached; see their logs, and their --advertise: {reason}"
                ));
            }
        }
    }
}

/// A job that the scheduler has taken. Dropping it cancels the job, unless it was released.
struct SubmittedJob {
    connection: Connection,
    id: String,
    released: bool,
}

impl SubmittedJob {
    async fn submit(
        connection: &Connection,
        plan: &EncodedPlan,
        context: &TaskContext,
    ) -> Result<Self> {
        let request = ExecuteQueryParams {
            query: Some(execute_query_params::Query::PhysicalPlan(plan.0.clone())),
            settings: context.session_config().to_key_value_pairs(),
            session_id: context.session_id(),
            operation_id: format!("{:x}", rand::random::<u64>()),
        };
        let answer = connection
            .scheduler()
            .execute_query(request)
            .await
            .map_err(|status| connection.failure(status))?;
        match answer.into_inner().result {
            Some(execute_query_result::Result::Success(job)) => Ok(Self {
                connection: connection.clone(),
                id: job.job_id,
                released: false,
            }),
            other => Err(exec_datafusion_err!(
                "the scheduler refused the plan; it must be a `sieve scheduler` of this version: {other:?}"
            )),
        }
    }

    /// Waits for the job to end, and says where its results are.
    async fn wait(&self) -> Result<Vec<PartitionLocation>, Failure> {
        let mut pause = Duration::from_millis(2);
        let started = Instant::now();
        loop {
            tokio::time::sleep(pause).await;
            pause = (pause * 3 / 2).min(Duration::from_millis(50));
            let answer = self
                .connection
                .scheduler()
                .get_job_status(GetJobStatusParams {
                    job_id: self.id.clone(),
                })
                .await;
            match answer
                .map_err(|status| self.connection.failure(status))?
                .into_inner()
                .status
                .and_then(|job| job.status)
            {
                Some(job_status::Status::Successful(job)) => return Ok(job.partition_location),
                Some(job_status::Status::Failed(job)) => return Err(failure_of(&job.error)),
                Some(_) => {}
                // A scheduler knows of a job soon after it takes it, and forgets it on restart.
                None if started.elapsed().as_secs() < SILENCE_SECONDS => {}
                None => {
                    return Err(Failure::Lost(
                        "the scheduler has forgotten the job".to_owned(),
                    ));
                }
            }
        }
    }

    /// Adds the job's metrics to `metrics`. The rows are right without them, so a failure is ignored.
    async fn report(&self, metrics: &ExecutionPlanMetricsSet) {
        let answer = self
            .connection
            .scheduler()
            .get_job_metrics(GetJobMetricsParams {
                job_id: self.id.clone(),
            })
            .await;
        let operators = answer
            .into_iter()
            .flat_map(|answer| answer.into_inner().stages)
            .flat_map(|stage| stage.operators);
        let searches = operators.filter(|operator| {
            matches!(
                &operator.operator_type[..],
                "ThresholdIvfExec" | "MergeMatchesExec" | "DuplicatePairsExec"
            )
        });
        for value in searches
            .flat_map(|operator| operator.metrics)
            .flat_map(TryInto::try_into)
        {
            // A sum of gauges means nothing.
            if matches!(value, MetricValue::Count { .. } | MetricValue::Time { .. }) {
                metrics.register(Arc::new(
                    Metric::new(value, Some(0)).with_type(MetricType::Summary),
                ));
            }
        }
        KLimit::warn_if_reached(metrics);
    }

    /// Frees the executors' disks. They do so themselves in the end, so a failure is ignored.
    async fn release(&mut self) {
        self.released = true;
        let request = CleanJobDataParams {
            job_id: self.id.clone(),
            remove_stage_ids: Vec::new(),
        };
        self.connection
            .scheduler()
            .clean_job_data(request)
            .await
            .ok();
    }
}

impl Drop for SubmittedJob {
    fn drop(&mut self) {
        if let (false, Ok(runtime)) = (self.released, tokio::runtime::Handle::try_current()) {
            let mut scheduler = self.connection.scheduler();
            let job_id = self.id.clone();
            runtime.spawn(async move {
                scheduler
                    .cancel_job(CancelJobParams {
                        job_id: job_id.clone(),
                    })
                    .await?;
                scheduler
                    .clean_job_data(CleanJobDataParams {
                        job_id,
                        remove_stage_ids: Vec::new(),
                    })
                    .await
            });
        }
    }
}
