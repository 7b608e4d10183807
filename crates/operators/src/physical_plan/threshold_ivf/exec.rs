//! [`ThresholdIvfExec`].

use std::fmt;
use std::sync::Arc;

use datafusion::common::stats::Precision;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput,
};
use datafusion::physical_plan::projection::{
    EmbeddedProjection, ProjectionExec, try_embed_projection,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::SearchSpec;
use crate::config::Settings;
use crate::physical_plan::Batches;
use crate::physical_plan::whole_input::check_bounded;
use crate::resources::task_resources;
use sieve_engine::search::{SearchMetrics, Slice};
use sieve_io::explain::explain;

/// Finds, for each query, the rows of a table whose score reaches a threshold, or the best k of them.
///
/// ```text
///   table (child, or Lance) ─▶ index ──────────────┐
///                                                  ▼
///   queries (child, or the table's rows) ─▶ search, on every core ─▶ fetch columns ─▶ batches
/// ```
///
/// The table is indexed first. Queries then stream through: later batches are admitted while
/// earlier ones are in flight, and a block of queries is emitted as soon as it is finished. There
/// is one output partition, because batching by IVF partition needs all the queries in one
/// scheduler. The work runs on `target_partitions` tasks, which end when the stream is dropped.
#[derive(Clone, Debug)]
pub struct ThresholdIvfExec {
    pub spec: SearchSpec,
    children: Vec<Arc<dyn ExecutionPlan>>,
    /// As they were at planning, so that what EXPLAIN says is what runs.
    settings: Settings,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl ThresholdIvfExec {
    pub fn plan(
        spec: SearchSpec,
        children: Vec<Arc<dyn ExecutionPlan>>,
        settings: Settings,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        check_bounded(spec.inputs.split(&children).1)?;
        Ok(Arc::new(Self::new(spec, children, settings)))
    }

    fn new(spec: SearchSpec, children: Vec<Arc<dyn ExecutionPlan>>, settings: Settings) -> Self {
        let queries = spec.inputs.split(&children).0.first();
        let emission = match queries.map(ExecutionPlanProperties::pipeline_behavior) {
            Some(EmissionType::Final) => EmissionType::Final,
            _ => EmissionType::Incremental,
        };
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&spec.schema)),
            Partitioning::UnknownPartitioning(1),
            emission,
            queries.map_or(Boundedness::Bounded, ExecutionPlanProperties::boundedness),
        );
        Self {
            spec,
            children,
            settings,
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    async fn start(self, context: Arc<TaskContext>) -> Result<Batches> {
        let resources = self.settings.apply(task_resources(&context));
        let inputs = &self.spec.inputs;
        let metrics = SearchMetrics::new(&self.metrics);
        let tables = inputs.split(&self.children).1;
        if let Some(batches) = (self.spec)
            .run_as_self_join(&resources, &context, tables, &metrics)
            .await?
        {
            return Ok(batches);
        }
        let timer = metrics.index_time.timer();
        let corpus = self.spec.open(&resources, &context, tables).await?;
        timer.done();
        let queries = inputs
            .queries(
                &resources,
                &context,
                &self.children,
                &corpus,
                Slice::WHOLE,
                &metrics,
            )
            .await?;
        let batches = self
            .spec
            .run(resources, &context, corpus, queries, metrics)
            .await?;
        // The operator holds the cached tables, which keeps them from being evicted while in use.
        Ok(batches.inspect(move |_| _ = &self).boxed())
    }

    fn estimated_rows(&self) -> Result<Option<usize>> {
        let rows = |plan: &Arc<dyn ExecutionPlan>| {
            plan.partition_statistics(None)
                .map(|s| s.num_rows.get_value().copied())
        };
        let (queries, tables) = self.spec.inputs.split(&self.children);
        let (queries, tables): (Option<_>, Option<usize>) = (
            queries.first().map(rows).transpose()?,
            tables.iter().map(rows).sum::<Result<_>>()?,
        );
        // In deduplication most queries match nothing and a few match many: about one each.
        Ok(queries.unwrap_or(tables.map(|rows| rows + self.spec.inputs.corpus.lance_rows())))
    }
}

impl DisplayAs for ThresholdIvfExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let mut items = self.spec.explain();
        items.extend(self.settings.explain());
        let schema = self.schema();
        let names: Vec<&str> = schema.fields().iter().map(|f| f.name().as_str()).collect();
        items.push(("output", format!("[{}]", names.join(", "))));
        explain(format, f, self.name(), &items)
    }
}

impl ExecutionPlan for ThresholdIvfExec {
    fn name(&self) -> &str {
        "ThresholdIvfExec"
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
        Ok(Arc::new(Self::new(
            self.spec.clone(),
            children,
            self.settings.clone(),
        )))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let baseline = BaselineMetrics::new(&self.metrics, partition);
        let batches = stream::once(self.clone().start(context)).try_flatten();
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
        let rows = self
            .estimated_rows()?
            .map_or(Precision::Absent, Precision::Inexact);
        Ok(Arc::new(
            Statistics::new_unknown(&self.schema()).with_num_rows(rows),
        ))
    }

    fn try_swapping_with_projection(
        &self,
        projection: &ProjectionExec,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        try_embed_projection(projection, self)
    }
}

impl EmbeddedProjection for ThresholdIvfExec {
    fn with_projection(&self, projection: Option<Vec<usize>>) -> Result<Self> {
        let mut spec = self.spec.clone();
        if let Some(columns) = projection {
            spec.schema = Arc::new(spec.schema.project(&columns)?);
            spec.outputs = columns.iter().map(|&at| spec.outputs[at].clone()).collect();
        }
        Ok(Self::new(
            spec,
            self.children.clone(),
            self.settings.clone(),
        ))
    }
}
