//! [`ThresholdIvfExec`].

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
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
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::comparison::{Comparison, restrict};
use super::stream::Emitter;
use super::{JoinMode, Output, PairCondition};
use crate::config::Settings;
use crate::physical_plan::corpus::check_bounded;
use crate::physical_plan::{QuerySource, SearchInputs, explain};
use crate::runtime::Resources;
use crate::search::{Keep, Search, SearchMetrics, SearchParams};

/// Finds, for each query, the rows of a table whose cosine similarity reaches a threshold.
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
pub(crate) struct ThresholdIvfExec {
    inputs: SearchInputs,
    children: Vec<Arc<dyn ExecutionPlan>>,
    params: SearchParams,
    /// The origin of each column of the schema.
    outputs: Vec<Output>,
    mode: JoinMode,
    /// A join's conditions: those tested inside the search, and the rest.
    comparisons: Vec<Comparison>,
    condition: Option<PairCondition>,
    /// As they were at planning, so that what EXPLAIN says is what runs.
    settings: Settings,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl ThresholdIvfExec {
    pub fn new(
        inputs: SearchInputs,
        children: Vec<Arc<dyn ExecutionPlan>>,
        params: SearchParams,
        outputs: Vec<Output>,
        schema: SchemaRef,
        settings: Settings,
    ) -> Result<Self> {
        let (queries, tables) = inputs.split(&children);
        check_bounded(tables)?;
        Ok(Self {
            properties: properties(schema, queries.first()),
            inputs,
            children,
            params,
            outputs,
            mode: JoinMode::Inner,
            comparisons: Vec::new(),
            condition: None,
            settings,
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }

    pub fn with_join(mut self, mode: JoinMode, condition: Option<PairCondition>) -> Self {
        // A LATERAL search is ranked before its ON clause is tested.
        let is_ranked = |columns: &[Output]| columns.contains(&Output::Rank);
        let unranked = self.params.keep == Keep::All && !is_ranked(&self.outputs);
        (self.comparisons, self.condition) = match condition {
            Some(condition) if unranked && !is_ranked(&condition.columns) => {
                Comparison::split(condition)
            }
            other => (Vec::new(), other),
        };
        if matches!(mode, JoinMode::Semi | JoinMode::Anti) && self.condition.is_none() {
            // Any match settles it, so the first ends the query's search.
            self.params.keep = Keep::AtMost(0);
        }
        Self { mode, ..self }
    }

    async fn start(
        self,
        context: Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let (resources, metrics) = (
            Resources::of(&context).with_settings(&self.settings),
            SearchMetrics::new(&self.metrics),
        );
        let own_queries = !matches!(self.inputs.queries, QuerySource::Child(_));
        let used = self
            .outputs
            .iter()
            .chain(self.condition.iter().flat_map(|c| &c.columns));
        let kept = used.filter_map(|output| match output {
            Output::Match(name) => Some(name.clone()),
            Output::Query(name) if own_queries => Some(name.clone()),
            _ => None,
        });
        let compared = self
            .comparisons
            .iter()
            .map(|c| c.table_column.name().clone());
        let kept: Vec<String> = kept.chain(compared).collect();
        let timer = metrics.index_time.timer();
        let corpus = self
            .inputs
            .open(
                &resources,
                &context,
                &self.children,
                kept,
                self.params.window,
            )
            .await?;
        timer.done();
        let search = Search::new(&resources, &corpus.indexes, self.params, metrics.clone()).await?;
        let mut queries = self
            .inputs
            .queries(&resources, &context, &self.children, &corpus, &metrics)
            .await?;
        queries.batches = restrict(&resources, &self.comparisons, &corpus, queries.batches).await?;
        resources
            .progress
            .begin("searching", own_queries.then(|| corpus.rows()));
        let emitter = Emitter {
            schema: self.schema(),
            batch_size: context.session_config().batch_size(),
            outputs: self.outputs.clone(),
            mode: self.mode,
            condition: self.condition.clone(),
            columns: corpus.columns,
            time: metrics.output_time,
            resources,
        };
        // The operator holds the cached tables, which keeps them from being evicted while in use.
        Ok(emitter
            .emit(search.run(queries))
            .inspect(move |_| _ = &self)
            .boxed())
    }

    fn estimated_rows(&self) -> Result<Option<usize>> {
        let rows = |plan: &Arc<dyn ExecutionPlan>| {
            plan.partition_statistics(None)
                .map(|s| s.num_rows.get_value().copied())
        };
        let (queries, tables) = self.inputs.split(&self.children);
        let (queries, tables): (Option<_>, Option<usize>) = (
            queries.first().map(rows).transpose()?,
            tables.iter().map(rows).sum::<Result<_>>()?,
        );
        // In deduplication most queries match nothing and a few match many: about one each.
        Ok(queries.unwrap_or(tables.map(|rows| rows + self.inputs.corpus.lance_rows())))
    }
}

fn properties(schema: SchemaRef, queries: Option<&Arc<dyn ExecutionPlan>>) -> Arc<PlanProperties> {
    let emission = match queries.map(ExecutionPlanProperties::pipeline_behavior) {
        Some(EmissionType::Final) => EmissionType::Final,
        _ => EmissionType::Incremental,
    };
    Arc::new(PlanProperties::new(
        EquivalenceProperties::new(schema),
        Partitioning::UnknownPartitioning(1),
        emission,
        queries.map_or(Boundedness::Bounded, ExecutionPlanProperties::boundedness),
    ))
}

impl DisplayAs for ThresholdIvfExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let mut items = self.params.explain();
        if self.mode != JoinMode::Inner {
            items.push(("join", format!("{:?}", self.mode)));
        }
        items.extend(self.comparisons.iter().map(|c| ("compare", c.to_string())));
        items.extend(
            self.condition
                .iter()
                .map(|c| ("filter", c.filter.predicate.to_string())),
        );
        items.extend(
            self.inputs
                .own_filter
                .iter()
                .map(|f| ("queries", f.predicate.to_string())),
        );
        items.push(("index", self.inputs.corpus.describe()));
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
        Ok(Arc::new(Self {
            properties: properties(self.schema(), self.inputs.split(&children).0.first()),
            children,
            metrics: ExecutionPlanMetricsSet::new(),
            ..Self::clone(&self)
        }))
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
        let columns = projection.unwrap_or_else(|| (0..self.outputs.len()).collect());
        let schema = Arc::new(self.schema().project(&columns)?);
        Ok(Self {
            outputs: columns.iter().map(|&at| self.outputs[at].clone()).collect(),
            properties: properties(schema, self.inputs.split(&self.children).0.first()),
            ..self.clone()
        })
    }
}
