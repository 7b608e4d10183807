//! The queries of a search beside the rows it searches.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, FieldRef};
use datafusion::common::Result;
use datafusion::common::stats::Precision;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use futures::{Stream, StreamExt, stream};

use super::corpus::{Corpus, Shard};
use super::opener::Opener;
use sieve_engine::index::OpenCorpus;
use sieve_engine::index::{Columns, RowFilter, position_ranges};
use sieve_engine::metric::{Metric, StandIns};
use sieve_engine::search::{Queries, QueryBatch, Scorer, SearchMetrics, Slice, StopRule};
use sieve_engine::vectors::{RowSet, Vectors, check_lengths};
use sieve_runtime::Resources;

#[derive(Clone, Debug)]
pub enum QuerySource {
    /// This column of the operator's first child.
    Child(String),
    /// The searched vectors themselves.
    Own,
    /// Another vector column of the searched rows.
    OwnColumn(FieldRef),
}

#[derive(Clone, Debug)]
pub struct SearchInputs {
    pub queries: QuerySource,
    pub corpus: Corpus,
    /// Which of the table's own rows are queries.
    pub own_filter: Option<RowFilter>,
    pub metric: Metric,
}

/// A corpus that is ready to be searched under some metric.
#[derive(Clone)]
pub struct SearchedRows {
    pub corpus: OpenCorpus,
    /// `None` under the cosine.
    stand_ins: Option<Arc<StandIns>>,
}

impl SearchedRows {
    /// Each row of `batches` as a query, with its vector in column `column`.
    pub fn decode(
        &self,
        resources: &Resources,
        batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
        column: usize,
        metrics: &SearchMetrics,
    ) -> Queries {
        match &self.stand_ins {
            Some(stand_ins) => stand_ins.queries(resources, batches, column, metrics),
            None => Queries::decode(resources, batches, column, self.corpus.dimension(), metrics),
        }
    }

    /// What scores the corpus's own rows as queries, unless their cosine does.
    pub fn scorer(&self) -> Option<Arc<dyn Scorer>> {
        self.stand_ins.clone().map(|own| own as _)
    }

    /// About what cosine the screen requires of a pair that must score `score`.
    pub fn typical_cosine(&self, score: f64) -> f64 {
        (self.stand_ins.as_ref()).map_or(score, |stand_ins| stand_ins.typical_cosine(score))
    }
}

impl Shard {
    /// Whether each of its `rows` rows passes its filter.
    pub(super) async fn passing_rows(
        &self,
        resources: &Resources,
        rows: usize,
    ) -> Result<Vec<bool>> {
        match self {
            Self::Lance {
                corpus,
                filter: Some(filter),
            } => filter.evaluate(resources, &*corpus.columns, rows).await,
            _ => Ok(vec![true; rows]),
        }
    }
}

impl SearchInputs {
    /// An operator's children: those of the queries, and those of the corpus.
    pub fn split<'a, T>(&self, children: &'a [T]) -> (&'a [T], &'a [T]) {
        children.split_at(usize::from(matches!(self.queries, QuerySource::Child(_))))
    }

    /// `tables` are the children of the corpus.
    pub async fn open(
        &self,
        resources: &Resources,
        context: &Arc<TaskContext>,
        tables: &[Arc<dyn ExecutionPlan>],
        mut kept: Vec<String>,
        window: StopRule,
    ) -> Result<SearchedRows> {
        if let QuerySource::OwnColumn(field) = &self.queries {
            kept.push(field.name().clone());
        }
        let tested = self
            .own_filter
            .iter()
            .flat_map(|filter| filter.schema.fields());
        kept.extend(tested.map(|field| field.name().clone()));
        let opener = Opener {
            resources,
            context,
            metric: self.metric,
            corpus: &self.corpus,
            children: tables,
            kept: &kept,
            window,
        };
        let (corpus, stand_ins) = opener.open().await?;
        Ok(SearchedRows { corpus, stand_ins })
    }

    /// Of the table's own rows, only those in `slice` are queries.
    pub async fn queries(
        &self,
        resources: &Resources,
        context: &Arc<TaskContext>,
        children: &[Arc<dyn ExecutionPlan>],
        searched: &SearchedRows,
        slice: Slice,
        metrics: &SearchMetrics,
    ) -> Result<Queries> {
        let corpus = &searched.corpus;
        let mut queries = match &self.queries {
            QuerySource::Child(column) => {
                let batches = execute_stream(Arc::clone(&children[0]), Arc::clone(context))?;
                let column = children[0].schema().index_of(column)?;
                let mut queries = searched.decode(resources, batches, column, metrics);
                queries.unbounded = children[0].boundedness().is_unbounded();
                // The count is only a hint, so a plan that cannot give its statistics is no error.
                if let Ok(statistics) = children[0].partition_statistics(None)
                    && let Precision::Exact(rows) = statistics.num_rows
                {
                    queries.count = Some(rows);
                }
                queries
            }
            QuerySource::Own => Queries::own_rows(resources, &corpus.indexes, slice, metrics),
            QuerySource::OwnColumn(field) => own_column(resources, corpus, field, slice, metrics),
        };
        if let Some(filter) = &self.own_filter {
            let passes = self.passing_rows(resources, corpus, filter).await?;
            queries = queries.only(move |position| passes[position as usize]);
        }
        if matches!(self.queries, QuerySource::Own) {
            queries = queries.scored_by(searched.scorer());
        }
        Ok(self.without_self_matches(queries))
    }

    /// Whether each row of the corpus passes `filter`. It is not shown the rows that a Lance shard's
    /// own filter removes, on which it might fail.
    async fn passing_rows(
        &self,
        resources: &Resources,
        corpus: &OpenCorpus,
        filter: &RowFilter,
    ) -> Result<Vec<bool>> {
        let mut passes = Vec::with_capacity(corpus.rows());
        for (shard, index) in self.corpus.shards.iter().zip(&corpus.indexes) {
            passes.extend(shard.passing_rows(resources, index.rows).await?);
        }
        let mut positions: Vec<u32> = (0..corpus.rows() as u32).collect();
        positions.retain(|&at| passes[at as usize]);
        let verdicts = filter
            .evaluate_at(resources, &*corpus.columns, &positions)
            .await?;
        for (at, verdict) in positions.into_iter().zip(verdicts) {
            passes[at as usize] = verdict;
        }
        Ok(passes)
    }

    pub(super) fn without_self_matches(&self, queries: Queries) -> Queries {
        match self.queries {
            QuerySource::Child(_) => queries,
            QuerySource::Own | QuerySource::OwnColumn(_) => queries.filtered(|own, row| own != row),
        }
    }
}

fn own_column(
    resources: &Resources,
    corpus: &OpenCorpus,
    field: &Field,
    slice: Slice,
    metrics: &SearchMetrics,
) -> Queries {
    let dimension = corpus.dimension();
    let shared = Arc::new((
        resources.clone(),
        Arc::clone(&corpus.columns),
        field.clone(),
        metrics.clone(),
    ));
    let batches = stream::iter(slice.of(position_ranges(corpus.rows()))).then(move |positions| {
        let shared = Arc::clone(&shared);
        async move {
            let (resources, columns, field, metrics) = &*shared;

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
    Queries::of_stream(batches.boxed())
}
