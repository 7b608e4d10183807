//! The rows searched, as an operator holds them and as it opens them.

use std::sync::Arc;

use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;

use super::table_order::partitions_in_order;
use super::wrong_length::with_row;
use sieve_engine::index::transient::{self, Input, Layout, Staged};
use sieve_engine::index::{Columns, OpenCorpus, RowFilter, ShardedColumns};
use sieve_engine::metric::Metric;
use sieve_engine::search::StopRule;
use sieve_lance_index::{LanceCorpus, MetricIndex};
use sieve_runtime::Resources;

#[derive(Clone, Debug)]
pub enum Shard {
    Lance {
        corpus: Arc<LanceCorpus>,
        filter: Option<RowFilter>,
    },
    /// The operator's next child, which gets a transient index on `column`.
    Child { column: String },
}

#[derive(Clone, Debug)]
pub struct Corpus {
    pub shards: Vec<Shard>,
}

impl Corpus {
    pub fn new(shards: Vec<Shard>) -> Self {
        Self { shards }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.shards.is_empty()
    }

    /// Which indexes a search under `metric` uses.
    pub fn describe(&self, metric: Metric) -> String {
        let describe = |shard: &Shard| {
            let Shard::Lance { corpus, filter } = shard else {
                return "transient".to_owned();
            };
            let index = match metric {
                Metric::Cosine => corpus.description().to_owned(),
                Metric::L2 | Metric::Dot => (corpus.index_of_metric(metric))
                    .map_or("transient".to_owned(), MetricIndex::description),
            };
            match filter {
                Some(filter) => format!("{index} prefiltered by {}", filter.predicate),
                None => index,
            }
        };
        self.shards
            .iter()
            .map(describe)
            .collect::<Vec<_>>()
            .join(" + ")
    }

    /// The rows of the shards that are not children.
    pub(super) fn lance_rows(&self) -> usize {
        let rows = |shard: &Shard| match shard {
            Shard::Lance { corpus, .. } => corpus.columns.rows,
            Shard::Child { .. } => 0,
        };
        self.shards.iter().map(rows).sum()
    }

    /// Loads or builds the indexes. The columns named in `kept` can then be taken by position.
    pub async fn open(
        &self,
        resources: &Resources,
        context: &Arc<TaskContext>,
        children: &[Arc<dyn ExecutionPlan>],
        kept: &[String],
        window: StopRule,
    ) -> Result<OpenCorpus> {
        let mut children = children.iter();
        let mut indexes = Vec::new();
        let mut columns = Vec::new();
        for shard in &self.shards {
            let (index, own): (_, Arc<dyn Columns>) = match shard {
                Shard::Lance { corpus, filter } => {
                    let index = match filter {
                        Some(filter) => corpus.filtered_index(resources, filter).await?,
                        None => corpus.index(resources).await?,
                    };
                    (index, Arc::clone(&corpus.columns) as _)
                }
                Shard::Child { column } => {
                    let child = children
                        .next()
                        .ok_or_else(|| internal_datafusion_err!("a shard has no child"))?;
                    let staged = stage(resources, context, child, column, kept).await?;
                    let index = transient::build(resources, &staged, layout_for(window)).await?;
                    (Arc::new(index), Arc::clone(&staged.kept) as _)
                }
            };
            columns.push((own, index.rows));
            indexes.push(index);
        }
        Ok(OpenCorpus {
            indexes,
            columns: Arc::new(ShardedColumns::new(columns)),
        })
    }
}

pub(super) fn layout_for(window: StopRule) -> Layout {
    if window == StopRule::Exact {
        Layout::Flat
    } else {
        Layout::Clustered
    }
}

/// Reads all of `plan`, which must have been planned in table order.
pub async fn stage(
    resources: &Resources,
    context: &Arc<TaskContext>,
    plan: &Arc<dyn ExecutionPlan>,
    column: &str,
    kept: &[String],
) -> Result<Arc<Staged>> {
    let schema = plan.schema();
    let input = Input {
        streams: partitions_in_order(plan, context),
        column: schema.index_of(column)?,
        kept: (0..schema.fields().len())
            .filter(|&at| kept.contains(schema.field(at).name()))
            .collect(),
    };
    let column = input.column;
    match Staged::read(resources, input).await {
        Err(error) => Err(with_row(error, plan, column, context).await),
        staged => staged,
    }
}
