//! The matches themselves, by position, for callers that want no keep rule.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use sieve_engine::dedup::{Share, Side};
use sieve_engine::runtime::Reservation;
use sieve_engine::search::{Keep, SearchMetrics, SearchParams};

use super::error::{Error, Result};
use super::options::{Options, Source};
use super::plan::JobPlan;
use crate::metric::Metric;

/// For each row of `queries`, its `k` most similar rows of [`Options::against`] that reach the
/// threshold, or with `None` all of those. It runs in this process.
///
/// The columns are the positions `query` and `match`, `similarity`, and `rank` from 1, in order of
/// query and rank. Positions run on from one reference table to the next.
pub fn nearest(
    ctx: &SessionContext,
    queries: Source,
    mut options: Options,
    k: Option<usize>,
) -> BoxFuture<'static, Result<RecordBatch>> {
    let ctx = ctx.clone();
    options.self_match = false;
    options.spelling.boxed(async move {
        if k == Some(0) {
            return Err(Error::invalid("`k` must be at least 1"));
        }
        let plan = JobPlan::new(&ctx, queries, options).await?;
        let mut found =
            MatchList::new(plan, Side::Reference, k.map_or(Keep::All, Keep::Best)).await?;
        // Stable, since each query's matches come best first.
        found.matches.sort_by_key(|pair| pair.first);
        let of_each_query = found.matches.chunk_by(|a, b| a.first == b.first);
        let ranks = of_each_query.flat_map(|matches| 1..=matches.len() as i64);
        let ranks: ArrayRef = Arc::new(Int64Array::from(ranks.collect::<Vec<_>>()));
        let names = ["query", "match", found.metric.column(), "rank"];
        let columns = found.columns().into_iter().chain([ranks]);
        Ok(RecordBatch::try_from_iter(names.into_iter().zip(columns))?)
    })
}

/// Every pair of rows of `input` that reaches the threshold. It runs in this process.
///
/// The columns are the positions `a` and `b`, with `a < b`, and `similarity`, in order of `a` and `b`.
pub fn pairs(
    ctx: &SessionContext,
    input: Source,
    options: Options,
) -> BoxFuture<'static, Result<RecordBatch>> {
    let ctx = ctx.clone();
    options.spelling.boxed(async move {
        if !options.against.is_empty() {
            return Err(Error::invalid(
                "pairs are within one table, so give no `against`",
            ));
        }
        let plan = JobPlan::new(&ctx, input, options).await?;
        let mut found = MatchList::new(plan, Side::Own, Keep::All).await?;
        // Either row's search may have found a pair, or both.
        for pair in &mut found.matches {
            (pair.first, pair.second) = (pair.first.min(pair.second), pair.first.max(pair.second));
        }
        found
            .matches
            .sort_unstable_by_key(|pair| (pair.first, pair.second));
        found.matches.dedup_by_key(|pair| (pair.first, pair.second));
        let names = ["a", "b", found.metric.column()];
        Ok(RecordBatch::try_from_iter(
            names.into_iter().zip(found.columns()),
        )?)
    })
}

struct MatchedRows {
    first: u32,
    second: u32,
    similarity: f64,
}

struct MatchList {
    matches: Vec<MatchedRows>,
    metric: Metric,
    _memory: Reservation,
}

impl MatchList {
    async fn new(mut plan: JobPlan, side: Side, keep: Keep) -> Result<Self> {
        /// In the list, in its sorted copy, and in the columns.
        const BYTES_PER_MATCH: usize = 64;
        plan.embed_texts().await?;
        let (tables, resources) = (plan.search.open().await?, plan.search.resources());
        let params = SearchParams {
            keep,
            ..plan.search.operator.matching.params
        };
        resources
            .progress
            .begin("searching", Some(tables.own.staged.usable));
        let metrics = SearchMetrics::default();
        let mut stream = tables
            .matches(resources, params, side, Share::WHOLE, &metrics)
            .await?;
        let (mut matches, memory) = (Vec::new(), resources.memory.reservation("the matches"));
        while let Some(pairs) = stream.try_next().await? {
            memory.grow(pairs.len() * BYTES_PER_MATCH)?;
            matches.extend(pairs.into_iter().filter_map(|pair| {
                Some(MatchedRows {
                    first: pair.query,
                    second: pair.row?,
                    similarity: pair.similarity,
                })
            }));
        }
        Ok(Self {
            matches,
            metric: plan.metric(),
            _memory: memory,
        })
    }

    fn columns(&self) -> [ArrayRef; 3] {
        let all = || self.matches.iter();
        [
            Arc::new(Int64Array::from_iter_values(
                all().map(|pair| pair.first.into()),
            )),
            Arc::new(Int64Array::from_iter_values(
                all().map(|pair| pair.second.into()),
            )),
            Arc::new(Float64Array::from_iter_values(
                all().map(|pair| self.metric.oriented(pair.similarity)),
            )),
        ]
    }
}
