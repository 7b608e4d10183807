//! The plan node behind every task. It opens nothing until it runs, so the scheduler, which decodes
//! it too, needs neither the data nor credentials.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, ExecutionPlanProperties,
    Partitioning, PlanProperties,
};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::{Task, TaskRun};
use crate::cluster::codec::EncodedSchema;
use crate::explain::explain;
use crate::resources::task_resources;
use sieve_engine::search::Slice;

/// A set of like tasks.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct TaskSet {
    task: Task,
    /// With an input, there is a task for each of its partitions instead.
    tasks: usize,
    schema: EncodedSchema,
    explain: Vec<(String, String)>,
}

#[derive(Debug)]
pub(in crate::cluster) struct TaskExec {
    pub stage: Arc<TaskSet>,
    input: Option<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl Task {
    /// `tasks` of these, which find their own input.
    pub fn times(
        self,
        tasks: usize,
        schema: &Schema,
        explain: Vec<(&str, String)>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        TaskExec::plan(self.stage(tasks, schema, explain)?, None)
    }

    /// One of these for each partition of `input`.
    pub fn over(
        self,
        input: Arc<dyn ExecutionPlan>,
        schema: &Schema,
        explain: Vec<(&str, String)>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        TaskExec::plan(self.stage(0, schema, explain)?, Some(input))
    }

    fn stage(
        self,
        tasks: usize,
        schema: &Schema,
        explain: Vec<(&str, String)>,
    ) -> Result<Arc<TaskSet>> {
        let explain = explain
            .into_iter()
            .map(|(key, value)| (key.to_owned(), value))
            .collect();
        Ok(Arc::new(TaskSet {
            task: self,
            tasks,
            schema: EncodedSchema::of(schema)?,
            explain,
        }))
    }
}

impl TaskExec {
    pub fn plan(
        stage: Arc<TaskSet>,
        input: Option<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let tasks = input.as_ref().map_or(stage.tasks, |input| {
            input.output_partitioning().partition_count()
        });
        let properties = PlanProperties::new(
            EquivalenceProperties::new(stage.schema.decode()?),
            Partitioning::UnknownPartitioning(tasks),
            EmissionType::Final,
            Boundedness::Bounded,
        );
        Ok(Arc::new(Self {
            stage,
            input,
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
        }))
    }

    fn tasks(&self) -> usize {
        self.properties.partitioning.partition_count()
    }
}

impl DisplayAs for TaskExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let own = self
            .stage
            .explain
            .iter()
            .map(|(key, value)| (key.as_str(), value.clone()));
        let items: Vec<_> = [("tasks", self.tasks().to_string())]
            .into_iter()
            .chain(own)
            .collect();
        explain(format, f, self.name(), &items)
    }
}

impl ExecutionPlan for TaskExec {
    fn name(&self) -> &str {
        self.stage.task.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.input.iter().collect()
    }

    /// Keeps the scheduler's optimizer from spreading a stage that must see all its input.
    fn required_input_distribution(&self) -> Vec<Distribution> {
        let required = match self.tasks() {
            1 => Distribution::SinglePartition,
            _ => Distribution::UnspecifiedDistribution,
        };
        self.input.iter().map(|_| required.clone()).collect()
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Self::plan(Arc::clone(&self.stage), children.pop())
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (stage, started) = (Arc::clone(&self.stage), Instant::now());
        let run = TaskRun {
            slice: Slice {
                index: partition,
                count: self.tasks(),
            },
            input: self.input.clone(),
            schema: self.schema(),
            resources: task_resources(&context),
            context,
            metrics: self.metrics.clone(),
        };
        let title = format!("{} {} of {}", self.name(), partition + 1, self.tasks());
        let (metrics, kernel, policy) = (
            self.metrics.clone(),
            run.resources.kernel.name(),
            run.resources.policy.name(),
        );
        let is_scan = matches!(stage.task, Task::Scan(_));
        let log = stream::iter([()]).filter_map(move |()| {
            let seconds = started.elapsed().as_secs_f64();
            match metrics.clone_inner().sum_by_name("queries") {
                Some(queries) => log::info!("{title}: {queries} queries in {seconds:.2} s, scheduler={policy}, kernel={kernel}"),
                None if is_scan => {}
                None => log::info!("{title}: {seconds:.2} s"),
            }
            std::future::ready(None)
        });
        let batches = stream::once(async move { stage.task.run(run).await }).try_flatten();
        // Ballista passes an error on in its debug form, which only plain text survives.
        let batches = batches.map_err(|error| DataFusionError::Execution(error.strip_backtrace()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches.chain(log),
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
