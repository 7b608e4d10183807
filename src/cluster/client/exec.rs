//! The operator that stands for a job.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::connection::Connection;
use super::exchanges::{hidden_from_scheduler, with_independent_tasks};
use super::job::Job;
use crate::cluster::codec::EncodedPlan;
use crate::cluster::tasks::Task;
use crate::explain::explain;
use crate::formats::ScannedFiles;
use sieve_runtime::batch_of;

/// Its child runs on the cluster, and is here only to be shown.
#[derive(Clone, Debug)]
pub(super) struct ClusterExec {
    job: Arc<dyn ExecutionPlan>,
    sent: Job,
    files: Arc<ScannedFiles>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl ClusterExec {
    /// `job` gives the rows of `local`.
    pub fn plan(
        connection: &Connection,
        job: Arc<dyn ExecutionPlan>,
        local: &Arc<dyn ExecutionPlan>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let job = with_independent_tasks(job)?;
        let sent = hidden_from_scheduler(Arc::clone(&job))?;
        // What cannot be encoded must fail now, while it can still be run here.
        EncodedPlan::of::<Task>(&sent)?;
        // An order within each of several partitions is lost.
        let known = match local.output_partitioning().partition_count() {
            1 => local.equivalence_properties().clone(),
            _ => EquivalenceProperties::new(local.schema()),
        };
        let properties = PlanProperties::new(
            known,
            Partitioning::UnknownPartitioning(1),
            EmissionType::Final,
            Boundedness::Bounded,
        );
        Ok(Arc::new(Self {
            sent: Job::new(connection, sent),
            files: Arc::new(ScannedFiles::of([local])),
            job,
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
        }))
    }
}

impl DisplayAs for ClusterExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        explain(
            format,
            f,
            self.name(),
            &[("scheduler", self.sent.connection.address.to_string())],
        )
    }
}

impl ExecutionPlan for ClusterExec {
    fn name(&self) -> &str {
        "ClusterExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.job]
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            metrics: ExecutionPlanMetricsSet::new(),
            ..Self::clone(&self)
        }))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let own = self.clone();
        let schema = self.schema();
        let baseline = BaselineMetrics::new(&self.metrics, partition);
        let batches = stream::once(async move {
            let outcome = own.sent.rows(&context, &own.metrics).await;
            own.files.check_unchanged(&context.runtime_env()).await?;
            outcome
        });
        // The schema that comes back may have lost its metadata.
        let conform = move |batch: Result<RecordBatch>| {
            let (_, columns, rows) = batch?.into_parts();
            batch_of(&schema, columns, rows).record_output(&baseline)
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches.try_flatten().map(conform),
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
