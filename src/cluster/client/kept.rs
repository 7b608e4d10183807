//! A job whose output stays on the executors, for later jobs to read.
//!
//! It runs when the first of those is about to, and again if one of them finds a part of the output gone.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::future::BoxFuture;
use tokio::sync::Mutex;

use super::job::{Attempts, Job};
use super::submitted::SubmittedJob;
use crate::cluster::schema::EncodedSchema;
use crate::cluster::shuffle::output_of;
use crate::cluster::tasks::{Locations, SentRelation};

#[derive(Debug)]
pub(super) struct KeptJob {
    job: Job,
    /// The output, as a task can read it.
    pub rows: SentRelation,
    locations: Locations,
    /// Dropping it frees the executors' disks.
    finished: Mutex<Option<SubmittedJob>>,
}

impl KeptJob {
    pub fn new(job: Job) -> Result<Arc<Self>> {
        let locations = Locations::default();
        Ok(Arc::new(Self {
            rows: SentRelation::Kept {
                locations: locations.clone(),
                schema: EncodedSchema::of(&job.plan.schema())?,
                partitions: job.plan.output_partitioning().partition_count(),
            },
            job,
            locations,
            finished: Mutex::default(),
        }))
    }

    /// Runs the job, unless its output is thought to be there. It is boxed because the job's own inputs come this way.
    pub fn make<'a>(
        &'a self,
        context: &'a TaskContext,
        metrics: &'a ExecutionPlanMetricsSet,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let mut finished = self.finished.lock().await;
            if finished.is_none() {
                let mut attempts = Attempts::of(&self.job);
                let (job, locations) = self.job.finish(context, metrics, &mut attempts).await?;
                job.report(metrics).await;
                self.locations.set(&locations);
                *finished = Some(job);
            }
            Ok(())
        })
    }

    /// Gives the output up for lost if `reason`, for which another job failed, names it. Returns whether it does.
    pub async fn forget_if_named(&self, reason: &str) -> bool {
        let is_named = |job: &mut SubmittedJob| reason.contains(&output_of(&job.id));
        self.finished.lock().await.take_if(is_named).is_some()
    }
}
