//! `deduplicate` and `deduplicate_profile` as a job: read, rank, search, resolve, emit.

use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricType};
use futures::{FutureExt, StreamExt, stream};
use sieve_engine::dedup::{
    Deduplication, IdColumn, Matching, Pairs, Rule, Share, Side, Table, Tables,
};
use sieve_engine::index::transient::Layout;
use sieve_engine::runtime::Resources;
use sieve_engine::search::{SearchMetrics, StopRule};

use super::corpus::{Corpus, stage};
use super::sources::{SourceNames, Sources};
use super::stand_ins::StandIns;
use super::whole_input::{Batches, Job, Run, WholeInputExec};
use crate::metric::Metric;
use crate::resources::task_resources;

/// Runs a deduplication's searches on other machines.
#[async_trait]
pub(crate) trait PairFinder: Debug + Send + Sync {
    fn explain(&self) -> Vec<(&'static str, String)>;

    /// The pairs of [`Tables::search`]. A query may come with a best match from each shard.
    async fn find(
        &self,
        context: &Arc<TaskContext>,
        tables: &Tables,
        side: Side,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Pairs>;
}

/// The columns that deduplication reads, by name.
#[derive(Clone, Debug)]
pub(crate) struct DedupColumns {
    pub vector: String,
    /// What `duplicate_of` reports, in its type. `None` for the row's position.
    pub id: Option<Field>,
    pub reference_has_id: bool,
    pub within: Option<Field>,
    pub order: Vec<(String, SortOptions)>,
    /// With these, the output ends in `duplicate_source`.
    pub sources: Option<SourceNames>,
}

impl DedupColumns {
    pub fn id_column(&self) -> Option<IdColumn> {
        Some(IdColumn {
            field: self.id.clone()?,
            in_reference: self.reference_has_id,
        })
    }

    /// The names of all these columns but the vectors.
    pub fn keys(&self) -> Vec<String> {
        let fields = self.id.iter().chain(&self.within).map(Field::name);
        fields
            .chain(self.order.iter().map(|key| &key.0))
            .cloned()
            .chain(
                self.sources
                    .iter()
                    .map(|_| SourceNames::INPUT_NUMBER.to_owned()),
            )
            .collect()
    }
}

/// The first child is the table, and the others are those of `against`.
#[derive(Clone, Debug)]
pub(crate) struct Deduplicate {
    pub columns: DedupColumns,
    pub against: Corpus,
    pub rule: Rule,
    pub metric: Metric,
    pub matching: Matching,
    /// For a profile, ascending from `tau`. Otherwise empty.
    pub thresholds: Vec<f64>,
    /// `None` searches here.
    pub finder: Option<Arc<dyn PairFinder>>,
}

impl Deduplicate {
    pub fn profile_schema() -> Schema {
        Schema::new(vec![
            Field::new("threshold", DataType::Float64, false),
            Field::new("kept", DataType::Int64, false),
            Field::new("dropped", DataType::Int64, false),
        ])
    }

    async fn open(&self, run: &Run) -> Result<Tables> {
        if self.metric != Metric::Cosine {
            return StandIns::tables(self, &run.resources, &run.context, &run.children).await;
        }
        let (resources, keys) = (&run.resources, self.columns.keys());
        // When executors do the searching they cluster the rows themselves, so it is not done here.
        let (layout, window) = match self.finder {
            Some(_) => (Layout::Flat, StopRule::Exact),
            None => (self.matching.layout(), self.matching.params.window),
        };
        let (table, column) = (&run.children[0], &self.columns.vector);
        let staged = stage(resources, &run.context, table, column, &keys).await?;
        let window = window.for_queries(staged.usable);
        let own = Table::new(resources, staged, layout).await?;
        let reference = self
            .against
            .open(resources, &run.context, &run.children[1..], &keys, window)
            .await?;
        Tables::new(resources, own, reference, self.columns.within.as_ref()).await
    }

    /// Reads the tables and finds their matches.
    async fn search(&self, run: &Run) -> Result<Deduplication> {
        let metrics = SearchMetrics::new(&run.metrics);
        let timer = metrics.index_time.timer();
        let tables = self.open(run).await?;
        timer.done();
        let unusable = MetricBuilder::new(&run.metrics).with_type(MetricType::Summary);
        unusable
            .counter("unusable_rows", 0)
            .add(tables.own.staged.rows - tables.own.staged.usable);
        self.find_matches(run, &tables, &metrics).await
    }

    async fn find_matches(
        &self,
        run: &Run,
        tables: &Tables,
        metrics: &SearchMetrics,
    ) -> Result<Deduplication> {
        let (resources, params) = (&run.resources, self.matching.params);
        let find = |side| match &self.finder {
            Some(finder) => finder.find(&run.context, tables, side, &run.metrics),
            None => (tables.search(resources, params, side, Share::WHOLE, metrics)).boxed(),
        };
        Deduplication::search(resources, tables, &self.columns.order, self.matching, find).await
    }

    async fn profile(&self, resources: &Resources, found: &Deduplication) -> Result<RecordBatch> {
        let (rows, mut dropped) = (found.tables.own.staged.rows, Vec::new());
        for &tau in &self.thresholds {
            dropped.push(found.dropped(resources, self.rule, tau).await? as i64);
        }
        let columns: Vec<ArrayRef> = vec![
            Arc::new(Float64Array::from(self.thresholds.clone())),
            Arc::new(Int64Array::from_iter_values(
                dropped.iter().map(|count| rows as i64 - count),
            )),
            Arc::new(Int64Array::from(dropped)),
        ];
        Ok(RecordBatch::try_new(
            Arc::new(Self::profile_schema()),
            columns,
        )?)
    }
}

#[async_trait]
impl Job for Deduplicate {
    fn name(&self) -> &'static str {
        "DeduplicateExec"
    }

    fn explain(&self) -> Vec<(&'static str, String)> {
        let mut items = vec![("rule", format!("{:?}", self.rule).to_lowercase())];
        items.extend(
            (self.metric)
                .explain(self.matching.params.tau, self.matching.params.explain())
                .into_iter()
                .filter(|item| item.0 != "k"),
        );
        items.extend(
            self.columns
                .within
                .iter()
                .map(|field| ("within", field.name().clone())),
        );
        if !self.against.is_empty() {
            items.extend([
                ("against", self.against.describe(self.metric)),
                ("self_match", self.matching.self_match.to_string()),
            ]);
        }
        items.extend(self.finder.iter().flat_map(|finder| finder.explain()));
        items
    }

    fn keeps_row_count(&self) -> bool {
        self.thresholds.is_empty()
    }

    async fn run(&self, run: Run) -> Result<Batches> {
        let (resources, found) = (&run.resources, self.search(&run).await?);
        if !self.thresholds.is_empty() {
            return Ok(stream::iter([self.profile(resources, &found).await]).boxed());
        }
        let (tau, id) = (self.matching.params.tau, self.columns.id_column());
        let verdicts = found
            .verdicts(resources, self.rule, tau, id.as_ref())
            .await?
            .reporting(|score| self.metric.oriented(score));
        let staged = &found.tables.own.staged;
        resources.progress.begin("writing rows", Some(staged.rows));
        let (schema, progress) = (run.schema, Arc::clone(&resources.progress));
        let sources =
            (self.columns.sources.as_ref()).map(|names| Sources::new(names, &found.tables));
        let annotated = schema.fields().len() - usize::from(sources.is_some());
        let annotated = Arc::new(schema.project(&Vec::from_iter(0..annotated))?);
        Ok(staged.map_batches(resources, move |first_row, batch| {
            progress.advance(batch.num_rows());
            let batch = verdicts.annotate(&annotated, first_row, &batch)?;
            let Some(sources) = &sources else {
                return Ok(batch);
            };
            let source = sources.of(&verdicts, first_row..first_row + batch.num_rows());
            let columns = [batch.columns(), &[source]].concat();
            Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
        }))
    }
}

/// A deduplication taken out of its plan, for a caller that wants the matches and not only rows.
pub(crate) struct PlannedDedup {
    pub operator: Deduplicate,
    run: Run,
}

impl PlannedDedup {
    /// The topmost one in `plan`.
    pub fn find(plan: &Arc<dyn ExecutionPlan>, context: &Arc<TaskContext>) -> Option<Self> {
        let Some(operator) = WholeInputExec::job::<Deduplicate>(&**plan) else {
            return (plan.children().into_iter()).find_map(|child| Self::find(child, context));
        };
        let run = Run {
            children: plan.children().into_iter().cloned().collect(),
            schema: plan.schema(),
            context: Arc::clone(context),
            resources: task_resources(context),
            metrics: ExecutionPlanMetricsSet::new(),
        };
        Some(Self {
            operator: operator.clone(),
            run,
        })
    }

    /// The table's columns, and then those that `deduplicate` adds.
    pub fn schema(&self) -> &SchemaRef {
        &self.run.schema
    }

    pub fn resources(&self) -> &Resources {
        &self.run.resources
    }

    /// Reads and indexes the tables, which can then be searched at any threshold.
    pub async fn open(&self) -> Result<Tables> {
        self.operator.open(&self.run).await
    }

    pub async fn search(&self, tables: &Tables) -> Result<Deduplication> {
        let metrics = SearchMetrics::new(&self.run.metrics);
        self.operator
            .find_matches(&self.run, tables, &metrics)
            .await
    }
}
