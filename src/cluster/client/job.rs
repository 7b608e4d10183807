//! Runs a plan as a Ballista job, and again if an executor is lost.
//!
//! Ballista reruns a dead executor's tasks, but version 54.1 fails the job if a task asks that
//! executor for its output first. A job only reads, so it is safe to repeat, and no row is given
//! out until all have been fetched, so none is given twice.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::client::BallistaClient;
use ballista_core::extension::SessionConfigHelperExt;
use ballista_core::serde::protobuf::{
    CancelJobParams, CleanJobDataParams, ExecuteQueryParams, GetJobMetricsParams,
    GetJobStatusParams, PartitionLocation, execute_query_params, execute_query_result, job_status,
};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::{
    ExecutionPlanMetricsSet, Metric, MetricType, MetricValue,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::Connection;
use crate::cluster::MAX_MESSAGE_BYTES;
use crate::cluster::codec::EncodedPlan;
use crate::cluster::processes::SILENCE_SECONDS;
use crate::physical_plan::Batches;
use crate::runtime::{Resources, SpillFile, used_bytes};

enum Failure {
    /// An executor has gone, so another attempt may succeed.
    Lost(String),
    Final(DataFusionError),
}

impl From<DataFusionError> for Failure {
    fn from(error: DataFusionError) -> Self {
        Self::Final(error)
    }
}

/// The rows of all the partitions of `plan`. The metrics of its searches are added to `metrics`.
pub(super) async fn run(
    connection: &Connection,
    plan: &EncodedPlan,
    context: &TaskContext,
    metrics: &ExecutionPlanMetricsSet,
) -> Result<Batches> {
    /// In all, long enough for the scheduler to have noticed.
    const WAITS: [u64; 4] = [1, 3, SILENCE_SECONDS, SILENCE_SECONDS];
    let (resources, mut waits) = (Resources::of(context), WAITS.into_iter());
    loop {
        resources.progress.begin("running on the cluster", None);
        let mut job = Job::submit(connection, plan, context).await?;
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

/// Cancelled on drop, unless it was released.
struct Job {
    connection: Connection,
    id: String,
    released: bool,
}

impl Job {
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

    /// Where the results are.
    async fn wait(&self) -> Result<Vec<PartitionLocation>, Failure> {
        let (mut pause, started) = (Duration::from_millis(2), Instant::now());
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

    /// Metrics are a nicety, so a failure to get them is ignored.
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
                "ThresholdIvfExec" | "DuplicatePairsExec"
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

impl Drop for Job {
    fn drop(&mut self) {
        if let (false, Ok(runtime)) = (self.released, tokio::runtime::Handle::try_current()) {
            let (mut scheduler, job_id) = (self.connection.scheduler(), self.id.clone());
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

fn failure_of(message: &str) -> Failure {
    const SIGNS_OF_LOSS: [&str; 4] = [
        "FetchFailed",
        "Shuffle fetch partition error",
        "Error connecting to Ballista",
        "Cancelled",
    ];
    let reason = innermost(message);
    match SIGNS_OF_LOSS.iter().any(|sign| message.contains(sign)) {
        true => Failure::Lost(reason),
        false => Failure::Final(DataFusionError::Execution(reason)),
    }
}

/// The text of an error that Ballista has wrapped, perhaps several times, in its debug form.
fn innermost(message: &str) -> String {
    let quoted = || {
        let (start, end) = (
            message.find("Execution(\"")? + "Execution(".len(),
            message.rfind('"')?,
        );
        serde_json::from_str::<String>(message.get(start..=end)?).ok()
    };
    quoted().map_or_else(|| message.trim().to_owned(), |inner| innermost(&inner))
}

/// Holds the rows in memory while that is ample, and from then on in a file.
async fn fetch_all(
    resources: &Resources,
    locations: Vec<PartitionLocation>,
) -> Result<Batches, Failure> {
    let memory = resources.memory.reservation("the cluster's results");
    let (mut held, mut spilled, mut file) = (Vec::new(), Vec::new(), None);
    for location in locations {
        if location
            .partition_stats
            .as_ref()
            .is_some_and(|stats| stats.num_rows == 0)
        {
            continue;
        }
        let lost = |error: DataFusionError| Failure::Lost(error.to_string());
        let mut batches = fetch(location).await.map_err(lost)?;
        while let Some(batch) = batches.try_next().await.map_err(lost)? {
            resources.progress.advance(batch.num_rows());
            match &mut file {
                None if memory.grow_if_ample(used_bytes(&batch)) => held.push(batch),
                None => spilled.push(
                    file.insert(SpillFile::create(resources)?)
                        .append_batch(&batch)?,
                ),
                Some(file) => spilled.push(file.append_batch(&batch)?),
            }
        }
    }
    let spilled = spilled
        .into_iter()
        .filter_map(move |place| Some(file.as_ref()?.read_batch(place)));
    Ok(stream::iter(held.into_iter().map(Ok).chain(spilled))
        .inspect(move |_| _ = &memory)
        .boxed())
}

async fn fetch(location: PartitionLocation) -> Result<SendableRecordBatchStream> {
    let (executor, partition) = location
        .executor_meta
        .zip(location.partition_id)
        .ok_or_else(|| internal_datafusion_err!("a result is nowhere"))?;
    let fetched = async {
        let mut client = BallistaClient::try_new(
            &executor.host,
            executor.port as u16,
            MAX_MESSAGE_BYTES,
            false,
            None,
            1,
            0,
            0,
            0,
        )
        .await?;
        // As the file's own bytes, which keeps dictionaries and has no limit on a batch.
        client
            .fetch_partition(
                &executor.id,
                &partition.into(),
                location.file_id,
                location.is_sort_shuffle,
                false,
            )
            .await
    };
    fetched
        .await
        .map_err(|error| exec_datafusion_err!("{error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tasks_error_is_unwrapped() {
        let text = "'a \"b\".csv', line 2:\nbad (really)";
        let once = format!("{:?}", DataFusionError::Execution(text.to_owned()));
        let twice = format!(
            "Task failed: DataFusionError({:?})\n",
            DataFusionError::Execution(once)
        );
        assert_eq!(innermost(&twice), text);
    }
}
