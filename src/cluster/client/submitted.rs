//! One attempt at a job, from its submission to the removal of its files.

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
use tokio::runtime::Handle;
use tokio::sync::RwLock;

use super::connection::Connection;
use super::failure::{Failure, failure_of};
use crate::cluster::codec::EncodedPlan;
use crate::cluster::environment::SILENCE_SECONDS;
use crate::physical_plan::KLimit;

/// Each dropped job holds this for reading until the scheduler has heard of it.
static ENDING: RwLock<()> = RwLock::const_new(());

/// Waits a moment for the scheduler to hear of the jobs that have been dropped. Call it before the process exits.
pub(crate) async fn end_dropped_jobs() {
    const PATIENCE: Duration = Duration::from_secs(2);
    tokio::time::timeout(PATIENCE, ENDING.write()).await.ok();
}

/// A job that the scheduler has taken. Dropping it cancels the job if it still runs, and removes its files.
#[derive(Debug)]
pub(super) struct SubmittedJob {
    connection: Connection,
    pub id: String,
    /// A result in Python may be dropped on a thread that has no runtime.
    runtime: Handle,
    is_running: bool,
    is_released: bool,
}

impl SubmittedJob {
    pub async fn submit(
        connection: &Connection,
        plan: EncodedPlan,
        context: &TaskContext,
    ) -> Result<Self> {
        let request = ExecuteQueryParams {
            query: Some(execute_query_params::Query::PhysicalPlan(plan.0)),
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
                runtime: Handle::current(),
                is_running: true,
                is_released: false,
            }),
            other => Err(exec_datafusion_err!(
                "the scheduler refused the plan; it must be a `sieve scheduler` of this version: {other:?}"
            )),
        }
    }

    /// Waits for the job to end, and says where its results are.
    pub async fn wait(&mut self) -> Result<Vec<PartitionLocation>, Failure> {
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
                Some(job_status::Status::Successful(job)) => {
                    self.is_running = false;
                    return Ok(job.partition_location);
                }
                Some(job_status::Status::Failed(job)) => {
                    self.is_running = false;
                    return Err(failure_of(&job.error));
                }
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
    pub async fn report(&self, metrics: &ExecutionPlanMetricsSet) {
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

    /// As dropping it, but done when this returns.
    pub async fn release(mut self) {
        self.end().await;
    }

    /// The executors free their disks themselves in the end, so a failure is ignored.
    fn end(&mut self) -> impl Future<Output = ()> + use<> {
        self.is_released = true;
        let mut scheduler = self.connection.scheduler();
        let job_id = self.id.clone();
        let is_running = self.is_running;
        async move {
            if is_running {
                let job_id = job_id.clone();
                scheduler.cancel_job(CancelJobParams { job_id }).await.ok();
            }
            let request = CleanJobDataParams {
                job_id,
                remove_stage_ids: Vec::new(),
            };
            scheduler.clean_job_data(request).await.ok();
        }
    }
}

impl Drop for SubmittedJob {
    fn drop(&mut self) {
        if !self.is_released {
            let ending = ENDING.try_read();
            let end = self.end();
            self.runtime.spawn(async move {
                end.await;
                drop(ending);
            });
        }
    }
}
