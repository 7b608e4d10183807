//! The plan node behind every task. It opens nothing until it runs, so the scheduler, which decodes
//! it too, needs neither the data nor credentials.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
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
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sieve_engine::search::Slice;
use sieve_runtime::{Resources, is_short_of_memory};

use super::schema::EncodedSchema;
use crate::explain::explain;
use crate::physical_plan::Batches;
use crate::resources::task_resources;

/// What a task does, as data that can travel.
#[async_trait]
pub(super) trait Work:
    fmt::Debug + Serialize + DeserializeOwned + Send + Sync + 'static
{
    /// The operator's name.
    fn name(&self) -> &'static str;

    /// Whether an executor logs the time that it took.
    fn is_logged(&self) -> bool {
        true
    }

    async fn run(&self, run: TaskRun) -> Result<Batches>;

    /// `tasks` of these, which find their own input.
    fn times(
        self,
        tasks: usize,
        schema: &Schema,
        explain: Vec<(&str, String)>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        TaskExec::plan(TaskSet::new(self, tasks, schema, explain)?, None)
    }

    /// One of these for each partition of `input`.
    fn over(
        self,
        input: Arc<dyn ExecutionPlan>,
        schema: &Schema,
        explain: Vec<(&str, String)>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        TaskExec::plan(TaskSet::new(self, 0, schema, explain)?, Some(input))
    }
}

/// The work of what holds no task, such as an expression.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum NoTask {}

#[async_trait]
impl Work for NoTask {
    fn name(&self) -> &'static str {
        match *self {}
    }

    async fn run(&self, _: TaskRun) -> Result<Batches> {
        match *self {}
    }
}

/// One execution of a task.
pub(super) struct TaskRun {
    /// Which of the stage's tasks this is.
    pub slice: Slice,
    pub input: Option<Arc<dyn ExecutionPlan>>,
    pub schema: SchemaRef,
    pub context: Arc<TaskContext>,
    pub resources: Resources,
    pub metrics: ExecutionPlanMetricsSet,
}

impl TaskRun {
    pub fn input(&self) -> Result<&Arc<dyn ExecutionPlan>> {
        self.input
            .as_ref()
            .ok_or_else(|| internal_datafusion_err!("a task has no input"))
    }

    /// The task's own partition of `plan`.
    pub fn read(&self, plan: &Arc<dyn ExecutionPlan>) -> Result<SendableRecordBatchStream> {
        plan.execute(self.slice.index, Arc::clone(&self.context))
    }
}

/// A set of like tasks.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct TaskSet<W> {
    task: W,
    /// With an input, there is a task for each of its partitions instead.
    tasks: usize,
    schema: EncodedSchema,
    explain: Vec<(String, String)>,
}

impl<W> TaskSet<W> {
    fn new(
        task: W,
        tasks: usize,
        schema: &Schema,
        explain: Vec<(&str, String)>,
    ) -> Result<Arc<Self>> {
        let explain = explain
            .into_iter()
            .map(|(key, value)| (key.to_owned(), value))
            .collect();
        Ok(Arc::new(Self {
            task,
            tasks,
            schema: EncodedSchema::of(schema)?,
            explain,
        }))
    }
}

#[derive(Debug)]
pub(super) struct TaskExec<W> {
    pub set: Arc<TaskSet<W>>,
    input: Option<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl<W: Work> TaskExec<W> {
    pub fn plan(
        set: Arc<TaskSet<W>>,
        input: Option<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let tasks = input.as_ref().map_or(set.tasks, |input| {
            input.output_partitioning().partition_count()
        });
        let properties = PlanProperties::new(
            EquivalenceProperties::new(set.schema.decode()?),
            Partitioning::UnknownPartitioning(tasks),
            EmissionType::Final,
            Boundedness::Bounded,
        );
        Ok(Arc::new(Self {
            set,
            input,
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
        }))
    }

    fn tasks(&self) -> usize {
        self.properties.partitioning.partition_count()
    }
}

impl<W: Work> DisplayAs for TaskExec<W> {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let own = self
            .set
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

impl<W: Work> ExecutionPlan for TaskExec<W> {
    fn name(&self) -> &str {
        self.set.task.name()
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
        Self::plan(Arc::clone(&self.set), children.pop())
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let set = Arc::clone(&self.set);
        let started = Instant::now();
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
        let metrics = self.metrics.clone();
        let kernel = run.resources.kernel.name();
        let policy = run.resources.policy.name();
        let is_logged = set.task.is_logged();
        let log = stream::iter([()]).filter_map(move |()| {
            let seconds = started.elapsed().as_secs_f64();
            match metrics.clone_inner().sum_by_name("queries") {
                Some(queries) => log::info!("{title}: {queries} queries in {seconds:.2} s, scheduler={policy}, kernel={kernel}"),
                None if is_logged => log::info!("{title}: {seconds:.2} s"),
                None => {}
            }
            std::future::ready(None)
        });
        let batches = stream::once(async move { set.task.run(run).await }).try_flatten();
        // Ballista passes an error on in its debug form, which only plain text survives.
        let batches = batches.map_err(|error| DataFusionError::Execution(describe(&error)));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches.chain(log),
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}

/// The text of a task's error. The client's own memory limit has no say on an executor.
fn describe(error: &DataFusionError) -> String {
    let text = error.strip_backtrace();
    match text.rsplit_once("; ").filter(|_| is_short_of_memory(error)) {
        Some((shortage, _)) => {
            format!("{shortage}; start the executors with a higher --memory-limit")
        }
        None => text,
    }
}
