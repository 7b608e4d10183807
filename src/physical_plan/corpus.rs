//! The two sides of a search, as an operator holds them and as it opens them.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, FieldRef};
use datafusion::common::{Result, internal_datafusion_err, plan_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use futures::{StreamExt, TryStreamExt, stream};

use crate::index::lance::{LanceCorpus, RowFilter};
use crate::index::transient::{self, Input, Layout, Staged};
use crate::index::{Columns, Index, ShardedColumns};
use crate::runtime::Resources;
use crate::search::{PairFilter, Queries, QueryBatch, Search, SearchMetrics, SearchParams, Window};
use crate::vectors::{RowSet, Vectors, check_lengths};

#[derive(Clone, Debug)]
pub(crate) enum Shard {
    Lance {
        corpus: Arc<LanceCorpus>,
        filter: Option<RowFilter>,
    },
    /// The operator's next child, which gets a transient index on `column`.
    Child { column: String },
}

/// The rows searched.
#[derive(Clone, Debug)]
pub(crate) struct Corpus {
    shards: Vec<Shard>,
}

pub(super) struct OpenCorpus {
    pub indexes: Vec<Arc<Index>>,
    pub columns: Arc<ShardedColumns>,
}

impl OpenCorpus {
    pub fn rows(&self) -> usize {
        self.indexes.iter().map(|index| index.rows).sum()
    }
}

impl Corpus {
    pub fn new(shards: Vec<Shard>) -> Self {
        Self { shards }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.shards.is_empty()
    }

    pub(super) fn describe(&self) -> String {
        let describe = |shard: &Shard| match shard {
            Shard::Lance {
                corpus,
                filter: None,
            } => corpus.description().to_owned(),
            Shard::Lance {
                corpus,
                filter: Some(filter),
            } => {
                format!(
                    "{} prefiltered by {}",
                    corpus.description(),
                    filter.predicate
                )
            }
            Shard::Child { .. } => "transient".to_owned(),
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
    pub(super) async fn open(
        &self,
        resources: &Resources,
        context: &Arc<TaskContext>,
        children: &[Arc<dyn ExecutionPlan>],
        kept: &[String],
        window: Window,
    ) -> Result<OpenCorpus> {
        let (mut children, mut indexes, mut columns) = (children.iter(), Vec::new(), Vec::new());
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

pub(super) fn layout_for(window: Window) -> Layout {
    if window == Window::Exact {
        Layout::Flat
    } else {
        Layout::Clustered
    }
}

/// Reads all of `plan`, which must have been planned in table order.
pub(super) async fn stage(
    resources: &Resources,
    context: &Arc<TaskContext>,
    plan: &Arc<dyn ExecutionPlan>,
    column: &str,
    kept: &[String],
) -> Result<Arc<Staged>> {
    let schema = plan.schema();
    let partition = |at| {
        let (plan, context) = (Arc::clone(plan), Arc::clone(context));
        stream::once(async move { plan.execute(at, context) })
            .try_flatten()
            .boxed()
    };
    let input = Input {
        streams: (0..plan.output_partitioning().partition_count())
            .map(partition)
            .collect(),
        column: schema.index_of(column)?,
        kept: (0..schema.fields().len())
            .filter(|&at| kept.contains(schema.field(at).name()))
            .collect(),
    };
    Staged::read(resources, input).await
}

/// Fails if some relation that must be read to its end has none.
pub(super) fn check_bounded(children: &[Arc<dyn ExecutionPlan>]) -> Result<()> {
    match children
        .iter()
        .any(|child| child.boundedness().is_unbounded())
    {
        true => plan_err!(
            "only a search's queries may be an unbounded stream; add a LIMIT to the others"
        ),
        false => Ok(()),
    }
}

#[derive(Clone, Debug)]
pub(crate) enum QuerySource {
    /// This column of the operator's first child.
    Child(String),
    /// The searched vectors themselves.
    Own,
    /// Another vector column of the searched rows.
    OwnColumn(FieldRef),
}

#[derive(Clone, Debug)]
pub(crate) struct SearchInputs {
    pub queries: QuerySource,
    pub corpus: Corpus,
}

impl SearchInputs {
    /// An operator's children: those of the queries, and those of the corpus.
    pub(super) fn split<'a, T>(&self, children: &'a [T]) -> (&'a [T], &'a [T]) {
        children.split_at(usize::from(matches!(self.queries, QuerySource::Child(_))))
    }

    pub(super) async fn open(
        &self,
        resources: &Resources,
        context: &Arc<TaskContext>,
        children: &[Arc<dyn ExecutionPlan>],
        mut kept: Vec<String>,
        window: Window,
    ) -> Result<OpenCorpus> {
        if let QuerySource::OwnColumn(field) = &self.queries {
            kept.push(field.name().clone());
        }
        self.corpus
            .open(resources, context, self.split(children).1, &kept, window)
            .await
    }

    pub(super) async fn search(
        &self,
        resources: &Resources,
        corpus: &OpenCorpus,
        params: SearchParams,
        metrics: &SearchMetrics,
    ) -> Result<Arc<Search>> {
        let not_itself: Option<PairFilter> = match self.queries {
            QuerySource::Child(_) => None,
            QuerySource::Own | QuerySource::OwnColumn(_) => Some(Arc::new(|own, row| own != row)),
        };
        Search::new(
            resources,
            &corpus.indexes,
            params,
            not_itself,
            metrics.clone(),
        )
        .await
    }

    pub(super) fn queries(
        &self,
        resources: &Resources,
        context: &Arc<TaskContext>,
        children: &[Arc<dyn ExecutionPlan>],
        corpus: &OpenCorpus,
        metrics: &SearchMetrics,
    ) -> Result<Queries> {
        let dimension = corpus.indexes.iter().find_map(|index| index.dimension);
        match &self.queries {
            QuerySource::Child(column) => {
                let batches = execute_stream(Arc::clone(&children[0]), Arc::clone(context))?;
                let column = children[0].schema().index_of(column)?;
                let mut queries = Queries::decode(resources, batches, column, dimension, metrics);
                queries.unbounded = children[0].boundedness().is_unbounded();
                Ok(queries)
            }
            QuerySource::Own => Ok(Queries::own_rows(resources, &corpus.indexes, metrics)),
            QuerySource::OwnColumn(field) => {
                Ok(own_column(resources, corpus, field, dimension, metrics))
            }
        }
    }
}

fn own_column(
    resources: &Resources,
    corpus: &OpenCorpus,
    field: &Field,
    dimension: Option<usize>,
    metrics: &SearchMetrics,
) -> Queries {
    const STEP: usize = 8192;
    let rows = corpus.rows();
    let shared = Arc::new((
        resources.clone(),
        Arc::clone(&corpus.columns),
        field.clone(),
        metrics.clone(),
    ));
    let batches = stream::iter((0..rows).step_by(STEP)).then(move |start| {
        let shared = Arc::clone(&shared);
        async move {
            let (resources, columns, field, metrics) = &*shared;
            let positions: Vec<u32> = (start as u32..rows.min(start + STEP) as u32).collect();
            let vectors = Vectors::new(
                resources.kernel,
                &columns.take(resources, field, &positions).await?,
            )?;
            let own = vectors.dimension(field.name())?;
            check_lengths(("a query", own), ("the table's vector column", dimension))?;
            let usable = RowSet::of(vectors, own.unwrap_or(1), |row| positions[row]);
            metrics.skipped_queries.add(positions.len() - usable.len());
            Ok(QueryBatch::of_rows(usable))
        }
    });
    Queries {
        batches: batches.boxed(),
        unbounded: false,
    }
}
