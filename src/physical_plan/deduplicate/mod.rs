//! `deduplicate` and `deduplicate_profile` as a job: read, rank, search, resolve, emit.

mod graph;
mod keys;
mod verdicts;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use datafusion::physical_plan::metrics::{MetricBuilder, MetricType};
use futures::{StreamExt, stream};

use self::keys::{Groups, Ranking};
use self::verdicts::Verdicts;
use super::Corpus;
use super::corpus::{OpenCorpus, layout_for, stage};
use super::whole_input::{Batches, Job, Run};
use crate::dedup::{Graph, Rule};
use crate::index::Index;
use crate::index::transient::{self, Layout, Staged};
use crate::runtime::Resources;
use crate::search::{SearchMetrics, SearchParams};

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
#[derive(Debug)]
pub(crate) struct Deduplicate {
    pub columns: DedupColumns,
    pub against: Corpus,
    pub rule: Rule,
    pub self_match: bool,
    pub params: SearchParams,
    /// For a profile, ascending from `params.tau`. Otherwise empty.
    pub thresholds: Vec<f64>,
}

/// The inputs, read and indexed.
struct Tables {
    staged: Arc<Staged>,
    /// The table's, as a list of one.
    own: [Arc<Index>; 1],
    reference: OpenCorpus,
    ranking: Arc<Ranking>,
    groups: Arc<Groups>,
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
        let staged = stage(
            resources,
            &run.context,
            &run.children[0],
            &self.columns.vector,
            &keys,
        )
        .await?;
        let ranking = Ranking::new(resources, &staged, &self.columns.order).await?;
        let layout = if self.self_match {
            layout_for(self.params.window)
        } else {
            Layout::Flat
        };
        let own = [Arc::new(
            transient::build(resources, &staged, layout).await?,
        )];
        let reference = self
            .against
            .open(
                resources,
                &run.context,
                &run.children[1..],
                &keys,
                self.params.window,
            )
            .await?;
        Ok(Tables {
            groups: Arc::new(
                Groups::new(resources, &staged, &reference, self.columns.within.as_ref()).await?,
            ),
            ranking: Arc::new(ranking),
            staged,
            own,
            reference,
        })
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
            self.params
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
                ("self_match", self.self_match.to_string()),
            ]);
        }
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
        timer.done();
        let unusable = MetricBuilder::new(&run.metrics).with_type(MetricType::Summary);
        unusable
            .counter("unusable_rows", 0)
            .add(tables.staged.rows - tables.staged.usable);
        let memory = resources.memory.reserve(
            "deciding which rows to keep",
            tables.staged.rows * BYTES_PER_ROW,
        )?;
        let graph = graph::build(self, resources, &tables, &metrics, &memory).await?;
        if !self.thresholds.is_empty() {
            return Ok(stream::iter([self.profile(resources, &graph).await]).boxed());
        }
        let links = graph.resolve(resources, self.rule, self.params.tau).await?;
        drop(graph);
        let verdicts = Verdicts::new(resources, &tables, &self.columns, links, memory).await?;
        resources
            .progress
            .begin("writing rows", Some(tables.staged.rows));
        let (schema, progress) = (run.schema, Arc::clone(&resources.progress));
        Ok(tables
            .staged
            .map_batches(resources, move |first_row, batch| {
                progress.advance(batch.num_rows());
                verdicts.annotate(&schema, first_row, &batch)
            }))
    }
}
