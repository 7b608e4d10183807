//! The matches themselves, by position, for callers that want no keep rule.

use std::cmp::Ordering;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use sieve_runtime::{Reservation, message};

use super::error::{Error, Result, boxed};
use super::neighbours::{Neighbour, NeighbourSearch, Wanted, wording_matches};
use super::options::{Options, Source};
use crate::measure::Measure;

/// For each row of `queries`, its `k` most similar rows of [`Options::against`] that reach the
/// threshold, or with `None` all of those. It runs in this process.
///
/// The columns are the positions `query` and `match`, `similarity`, and `rank` from 1, in order of
/// query and rank. Positions run on from one reference table to the next.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> datafusion_sieve::job::Result<()> {
/// # use datafusion_sieve::job::{self, Options, Source};
/// # let ctx = job::SessionOptions::default().open().await?.ctx;
/// let docs = ctx.sql("VALUES ([1.0, 0.0]), ([9.0, 1.0]), ([0.0, 1.0])").await?;
/// let queries = ctx.sql("VALUES ([1.0, 0.1])").await?;
/// let mut options = Options::default();
/// options.tau = Some(0.9);
/// options.against = vec![Source::frame("docs", docs)];
/// let matches = job::nearest(&ctx, Source::frame("queries", queries), options, Some(5)).await?;
/// assert_eq!(matches.num_rows(), 2);
/// # Ok(())
/// # }
/// ```
pub fn nearest(
    ctx: &SessionContext,
    queries: Source,
    mut options: Options,
    k: Option<usize>,
) -> BoxFuture<'static, Result<RecordBatch>> {
    let ctx = ctx.clone();
    options.self_match = false;
    boxed(options.spelling, async move {
        let mut found = MatchList::new(&ctx, queries, options, Wanted::Best(k)).await?;
        found.matches.sort_unstable_by(|a, b| {
            let best_first = b.score.partial_cmp(&a.score).unwrap_or(Ordering::Equal);
            a.query
                .cmp(&b.query)
                .then(best_first)
                .then(a.row.cmp(&b.row))
        });
        let of_each_query = found.matches.chunk_by(|a, b| a.query == b.query);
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
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> datafusion_sieve::job::Result<()> {
/// # use datafusion_sieve::job::{self, Options, Source};
/// # let ctx = job::SessionOptions::default().open().await?.ctx;
/// let docs = ctx.sql("VALUES ([1.0, 0.0]), ([9.0, 1.0]), ([0.0, 1.0])").await?;
/// let mut options = Options::default();
/// options.tau = Some(0.9);
/// let pairs = job::pairs(&ctx, Source::frame("docs", docs), options).await?;
/// assert_eq!(pairs.num_rows(), 1);
/// # Ok(())
/// # }
/// ```
pub fn pairs(
    ctx: &SessionContext,
    input: Source,
    options: Options,
) -> BoxFuture<'static, Result<RecordBatch>> {
    let ctx = ctx.clone();
    boxed(options.spelling, async move {
        if !options.against.is_empty() {
            return Err(Error::invalid(message!(
                "pairs are within one table, so give no {AGAINST}"
            )));
        }
        if !Measure::parse(options.metric.as_deref(), options.ngram)?.is_symmetric() {
            return Err(Error::invalid(message!(
                "{METRIC} 'containment' has a direction, so it gives no pairs; search the references for each row"
            )));
        }
        let mut found = MatchList::new(&ctx, input, options, Wanted::Pairs).await?;
        // Either row's search may have found a pair, or both.
        for pair in &mut found.matches {
            if pair.query > pair.row {
                std::mem::swap(&mut pair.query, &mut pair.row);
            }
        }
        found
            .matches
            .sort_unstable_by_key(|pair| (pair.query, pair.row));
        found.matches.dedup_by_key(|pair| (pair.query, pair.row));
        let names = ["a", "b", found.metric.column()];
        Ok(RecordBatch::try_from_iter(
            names.into_iter().zip(found.columns()),
        )?)
    })
}

struct MatchList {
    matches: Vec<Neighbour>,
    metric: Measure,
    _memory: Reservation,
}

impl MatchList {
    async fn new(
        ctx: &SessionContext,
        input: Source,
        options: Options,
        wanted: Wanted,
    ) -> Result<Self> {
        /// A match is held in the list, and then in the columns too.
        const BYTES_PER_MATCH: usize = 64;
        const PURPOSE: &str = "the matches";
        let metric = options.spec()?.metric;
        let mut matches = Vec::new();
        let mut receive = |memory: &Reservation, found: Vec<Neighbour>| {
            memory.grow(found.len() * BYTES_PER_MATCH)?;
            matches.extend(found);
            Ok(())
        };
        let memory;
        if metric.of_vectors().is_some() {
            let search = NeighbourSearch::new(ctx, input, options, wanted).await?;
            memory = search.resources.memory.reservation(PURPOSE);
            search.run(|found| receive(&memory, found)).await?;
        } else {
            let (resources, mut found) = wording_matches(ctx, input, &options, wanted).await?;
            memory = resources.memory.reservation(PURPOSE);
            while let Some(pairs) = found.try_next().await? {
                receive(&memory, pairs.iter().filter_map(Neighbour::of).collect())?;
            }
        }
        Ok(Self {
            matches,
            metric,
            _memory: memory,
        })
    }

    /// The two positions and the metric's value.
    fn columns(&self) -> [ArrayRef; 3] {
        let queries = self.matches.iter().map(|pair| pair.query as i64);
        let rows = self.matches.iter().map(|pair| pair.row as i64);
        let values = self
            .matches
            .iter()
            .map(|pair| self.metric.oriented(pair.score));
        [
            Arc::new(Int64Array::from_iter_values(queries)),
            Arc::new(Int64Array::from_iter_values(rows)),
            Arc::new(Float64Array::from_iter_values(values)),
        ]
    }
}
