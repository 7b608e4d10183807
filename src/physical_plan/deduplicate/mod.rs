//! `deduplicate` and `deduplicate_profile` as a job: read, rank, search, resolve, emit.

mod graph;
mod keys;
mod pairs;
mod verdicts;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use datafusion::physical_plan::metrics::{MetricBuilder, MetricType};
use futures::{StreamExt, stream};

use self::keys::Ranking;
pub(crate) use self::pairs::{Matching, Pair, PairFinder, Pairs, Side, Table, Tables};
use self::verdicts::Verdicts;
use super::Corpus;
use super::whole_input::{Batches, Job, Run};
use crate::dedup::{Graph, Rule};
use crate::index::transient::Layout;
use crate::runtime::{Reservation, Resources};
use crate::search::{Pass, SearchMetrics, Slice, Window};

/// The columns that deduplication reads, by name.
#[derive(Clone, Debug)]
pub(crate) struct DedupColumns {
    pub vector: String,
    /// What `duplicate_of` reports, in its type. `None` for the row's position.
    pub id: Option<Field>,
    pub reference_has_id: bool,
    pub within: Option<Field>,
    pub order: Vec<(String, SortOptions)>,
}

impl DedupColumns {
    /// All but the vectors.
    pub fn keys(&self) -> Vec<String> {
        let fields = self.id.iter().chain(&self.within).map(Field::name);
        fields
            .chain(self.order.iter().map(|key| &key.0))
            .cloned()
            .collect()
    }
}

/// The first child is the table, and the others are those of `against`.
#[derive(Clone, Debug)]
pub(crate) struct Deduplicate {
    pub columns: DedupColumns,
    pub against: Corpus,
    pub rule: Rule,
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
        let (resources, keys) = (&run.resources, self.columns.keys());
        // Rows that are searched elsewhere need no clustering here.
        let (layout, window) = match self.finder {
            Some(_) => (Layout::Flat, Window::Exact),
            None => (self.matching.layout(), self.matching.params.window),
        };
        let own = Table::open(
            resources,
            &run.context,
            &run.children[0],
            &self.columns.vector,
            &keys,
            layout,
        )
        .await?;
        let reference = self
            .against
            .open(resources, &run.context, &run.children[1..], &keys, window)
            .await?;
        Tables::new(resources, own, reference, self.columns.within.as_ref()).await
    }

    async fn graph(
        &self,
        run: &Run,
        (tables, ranking): (&Tables, &Ranking),
        metrics: &SearchMetrics,
        memory: &Reservation,
    ) -> Result<Graph> {
        let resources = &run.resources;
        let search = |side, stage| async move {
            resources
                .progress
                .begin(stage, Some(tables.own.staged.usable));
            match &self.finder {
                Some(finder) => finder.find(&run.context, tables, side, &run.metrics).await,
                None => {
                    tables
                        .search(
                            resources,
                            self.matching.params,
                            side,
                            (Slice::WHOLE, Pass::Whole),
                            metrics,
                        )
                        .await
                }
            }
        };
        let mut found = Graph {
            rows: tables.own.staged.rows,
            references: Vec::new(),
            edges: Vec::new(),
            crowd: None,
        };
        if !self.against.is_empty() {
            let pairs = search(Side::Reference, "searching the reference table").await?;
            found.references = graph::references(pairs, ranking).await?;
        }
        if self.matching.self_match {
            let (edges, crowded) =
                graph::edges(search(Side::Own, "searching").await?, ranking, memory).await?;
            found.edges = edges;
            found.crowd = graph::crowd(resources, tables, ranking, crowded).await?;
        }
        Ok(found)
    }

    async fn profile(&self, resources: &Resources, graph: &Graph) -> Result<RecordBatch> {
        let mut dropped = Vec::new();
        for &tau in &self.thresholds {
            dropped.push(
                graph
                    .resolve(resources, self.rule, tau)
                    .await?
                    .iter()
                    .flatten()
                    .count() as i64,
            );
        }
        let columns: Vec<ArrayRef> = vec![
            Arc::new(Float64Array::from(self.thresholds.clone())),
            Arc::new(Int64Array::from_iter_values(
                dropped.iter().map(|count| graph.rows as i64 - count),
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
            self.matching
                .params
                .explain()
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
                ("against", self.against.describe()),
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
        /// The ranking, the links and the verdicts.
        const BYTES_PER_ROW: usize = 64;
        let (resources, metrics) = (&run.resources, SearchMetrics::new(&run.metrics));
        let timer = metrics.index_time.timer();
        let tables = self.open(&run).await?;
        let staged = &tables.own.staged;
        let ranking = Arc::new(Ranking::new(resources, staged, &self.columns.order).await?);
        timer.done();
        let unusable = MetricBuilder::new(&run.metrics).with_type(MetricType::Summary);
        unusable
            .counter("unusable_rows", 0)
            .add(staged.rows - staged.usable);
        let memory = resources
            .memory
            .reserve("deciding which rows to keep", staged.rows * BYTES_PER_ROW)?;
        let graph = self
            .graph(&run, (&tables, &ranking), &metrics, &memory)
            .await?;
        if !self.thresholds.is_empty() {
            return Ok(stream::iter([self.profile(resources, &graph).await]).boxed());
        }
        let links = graph
            .resolve(resources, self.rule, self.matching.params.tau)
            .await?;
        drop(graph);
        let verdicts =
            Verdicts::new(resources, &tables, ranking, &self.columns, links, memory).await?;
        resources.progress.begin("writing rows", Some(staged.rows));
        let (schema, progress) = (run.schema, Arc::clone(&resources.progress));
        Ok(staged.map_batches(resources, move |first_row, batch| {
            progress.advance(batch.num_rows());
            verdicts.annotate(&schema, first_row, &batch)
        }))
    }
}
