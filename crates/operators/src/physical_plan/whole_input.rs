//! The operator behind the functions that read all their input before they emit anything.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, Statistics, plan_err};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput,
};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::Batches;
use super::table_order::Unseal;
use crate::resources::task_resources;
use sieve_io::explain::explain;
use sieve_runtime::Resources;

#[async_trait]
pub trait Job: Any + fmt::Debug + Send + Sync {
    /// The operator's name.
    fn name(&self) -> &'static str;

    fn explain(&self) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    /// Whether there are about as many rows out as the first child has.
    fn keeps_row_count(&self) -> bool;

    /// How many of the first columns of `schema` are the first child's own. It can run without any of those in its schema.
    fn passed_columns(&self, _schema: &Schema) -> usize {
        0
    }

    async fn run(&self, run: Run) -> Result<Batches>;
}

/// One execution of a job.
pub struct Run {
    pub children: Vec<Arc<dyn ExecutionPlan>>,
    pub schema: SchemaRef,
    pub context: Arc<TaskContext>,
    pub resources: Resources,
    pub metrics: ExecutionPlanMetricsSet,
}

impl Run {
    /// An execution over `children` that is no part of a statement. Its schema is that of the first child.
    pub fn alone(children: Vec<Arc<dyn ExecutionPlan>>, state: &SessionState) -> Result<Self> {
        let unseal = |child| Unseal.optimize(child, state.config_options());
        let children: Vec<_> = children.into_iter().map(unseal).collect::<Result<_>>()?;
        check_bounded(&children)?;
        let context = state.task_ctx();
        Ok(Self {
            schema: children[0].schema(),
            children,
            resources: task_resources(&context),
            context,
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }
}

#[derive(Debug)]
pub struct WholeInputExec {
    job: Arc<dyn Job>,
    children: Vec<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl WholeInputExec {
    /// The job of `plan`, if it is such an operator with such a job.
    pub fn job<J: Job>(plan: &dyn ExecutionPlan) -> Option<&J> {
        (&*plan.downcast_ref::<Self>()?.job as &dyn Any).downcast_ref()
    }

    pub fn plan(
        job: impl Job,
        children: Vec<Arc<dyn ExecutionPlan>>,
        schema: SchemaRef,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        check_bounded(&children)?;
        Ok(Self::of_shared_job(Arc::new(job), children, schema))
    }

    fn of_shared_job(
        job: Arc<dyn Job>,
        children: Vec<Arc<dyn ExecutionPlan>>,
        schema: SchemaRef,
    ) -> Arc<dyn ExecutionPlan> {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Final,
            Boundedness::Bounded,
        );
        Arc::new(Self {
            job,
            children,
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }
}

impl DisplayAs for WholeInputExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        explain(format, f, self.job.name(), &self.job.explain())
    }
}

impl ExecutionPlan for WholeInputExec {
    fn name(&self) -> &str {
        self.job.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.children.iter().collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.children.len()]
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            job: Arc::clone(&self.job),
            children,
            properties: Arc::clone(&self.properties),
            metrics: ExecutionPlanMetricsSet::new(),
        }))
    }

    /// Leaves out the child's columns that `projection` does not use. The logical plan cannot leave out those that the job
    /// itself reads, and to give them out the job would hold them, which on a cluster is in the client.
    fn try_swapping_with_projection(
        &self,
        projection: &ProjectionExec,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let schema = self.schema();
        let columns = (projection.expr().iter()).flat_map(|own| collect_columns(&own.expr));
        let mut kept = Vec::from_iter(columns.map(|column| column.index()));
        kept.extend(self.job.passed_columns(&schema)..schema.fields().len());
        kept.sort_unstable();
        kept.dedup();
        if kept.len() == schema.fields().len() {
            return Ok(None);
        }
        let renumber = |expr: Arc<dyn PhysicalExpr>| {
            let Some(column) = expr.downcast_ref::<Column>() else {
                return Ok(Transformed::no(expr));
            };
            let index = kept.partition_point(|&other| other < column.index());
            Ok(Transformed::yes(
                Arc::new(Column::new(column.name(), index)) as _,
            ))
        };
        let mut exprs = projection.expr().to_vec();
        for own in &mut exprs {
            own.expr = Arc::clone(&own.expr).transform_up(renumber)?.data;
        }
        let schema = Arc::new(schema.project(&kept)?);
        let narrowed = Self::of_shared_job(Arc::clone(&self.job), self.children.clone(), schema);
        Ok(Some(Arc::new(ProjectionExec::try_new(exprs, narrowed)?)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let run = Run {
            children: self.children.clone(),
            schema: self.schema(),
            resources: task_resources(&context),
            context,
            metrics: self.metrics.clone(),
        };
        let job = Arc::clone(&self.job);
        let baseline = BaselineMetrics::new(&self.metrics, partition);
        let batches = stream::once(async move { job.run(run).await }).try_flatten();
        let batches = batches.map(move |batch| batch.record_output(&baseline));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn partition_statistics(&self, _: Option<usize>) -> Result<Arc<Statistics>> {
        let mut statistics = Statistics::new_unknown(&self.schema());
        if let Some(child) = self.children.first().filter(|_| self.job.keeps_row_count()) {
            statistics.num_rows = child.partition_statistics(None)?.num_rows.to_inexact();
        }
        Ok(Arc::new(statistics))
    }
}

/// Fails if some relation that must be read to its end has none.
pub(super) fn check_bounded(children: &[Arc<dyn ExecutionPlan>]) -> Result<()> {
    if (children.iter()).any(|child| child.boundedness().is_unbounded()) {
        return plan_err!(
            "only a search's queries may be an unbounded stream; add a LIMIT to the others"
        );
    }
    Ok(())
}
