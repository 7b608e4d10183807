//! How typical each row is: its mean cosine similarity to its `k` nearest other rows.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use sieve_engine::dedup::{Share, Side, Tables};
use sieve_engine::index::gather;
use sieve_engine::runtime::{Reservation, Resources};
use sieve_engine::search::{Keep, SearchMetrics, SearchParams};

use super::error::{Error, Result};
use super::options::{Options, Source};
use super::plan::JobPlan;
use crate::metric::Metric;

/// Representatives are chosen from the most typical tenth of the rows, within these bounds.
const CANDIDATES: (usize, usize) = (100, 20_000);

/// The `share` of the rows of `input` that are least like their `k` nearest, least alike first.
///
/// The columns are `position`, and `score`: the mean cosine similarity to those `k`. A row that is
/// unusable, or has no other to compare with, is neither counted nor returned. The search has no
/// threshold, and is exact unless [`Options::window`] is given. It runs in this process.
pub fn outliers(
    ctx: &SessionContext,
    input: Source,
    options: Options,
    k: usize,
    share: f64,
) -> BoxFuture<'static, Result<RecordBatch>> {
    let ctx = ctx.clone();
    options.spelling.boxed(async move {
        if !(0.0..=1.0).contains(&share) {
            return Err(Error::invalid(format!(
                "`share` must be from 0 to 1, not {share}"
            )));
        }
        let mut rows = Scores::new(&ctx, input, options, k).await?.rows;
        rows.sort_by(|a, b| a.score.total_cmp(&b.score));
        // Rounded up, but not for the error of a product such as 0.07 x 100.
        rows.truncate((share * rows.len() as f64 * (1.0 - 1e-12)).ceil() as usize);
        batch(&rows)
    })
}

/// Up to `n` typical rows that are unlike each other, with the columns and the search of [`outliers`].
///
/// The first has the highest score. Each next one has the most score left once its similarity to
/// the nearest of those before it is subtracted.
pub fn representatives(
    ctx: &SessionContext,
    input: Source,
    options: Options,
    k: usize,
    n: usize,
) -> BoxFuture<'static, Result<RecordBatch>> {
    let ctx = ctx.clone();
    options.spelling.boxed(async move {
        let Scores {
            mut rows,
            tables,
            resources,
            memory,
        } = Scores::new(&ctx, input, options, k).await?;
        rows.sort_by(|a, b| b.score.total_cmp(&a.score));
        let tenth = (rows.len() / 10).clamp(CANDIDATES.0, CANDIDATES.1);
        rows.truncate(tenth.max(n.saturating_mul(2)));
        let positions: Vec<u32> = rows.iter().map(|row| row.position).collect();
        let vectors = gather(&resources, &tables.own.indexes, &positions, &memory).await?;
        // Each candidate, with its similarity to the nearest row chosen.
        let mut open: Vec<(usize, f64)> = (0..rows.len()).map(|at| (at, -1.0)).collect();
        let mut chosen = Vec::new();
        for _ in 0..n.min(rows.len()) {
            let gain = |at: usize| rows[open[at].0].score - open[at].1;
            let better = |best: usize, at: usize| if gain(at) > gain(best) { at } else { best };
            let best = (0..open.len()).fold(0, better);
            let (best, _) = open.remove(best);
            chosen.push(rows[best]);
            for (at, nearest) in &mut open {
                *nearest =
                    nearest.max(resources.kernel.cosine(vectors.get(*at), vectors.get(best)));
            }
            // Ctrl-C needs a turn.
            tokio::task::yield_now().await;
        }
        batch(&chosen)
    })
}

#[derive(Clone, Copy)]
struct ScoredRow {
    position: u32,
    score: f64,
}

struct Scores {
    /// By position.
    rows: Vec<ScoredRow>,
    tables: Tables,
    resources: Resources,
    memory: Reservation,
}

impl Scores {
    async fn new(
        ctx: &SessionContext,
        input: Source,
        mut options: Options,
        k: usize,
    ) -> Result<Self> {
        let fault = match options.tau.is_some() || options.target_rows.is_some() {
            true => Some("the nearest rows are wanted however far they are, so give no `tau`"),
            false if k == 0 => Some("`k` must be at least 1"),
            false if !options.against.is_empty() => {
                Some("one table is scored, so give no `against`")
            }
            false if options.parsed_metric()? != Metric::Cosine => {
                Some("`metric` must be 'cosine' here")
            }
            false => None,
        };
        fault.map_or(Ok(()), |fault| Err(Error::invalid(fault)))?;
        options.tau = Some(-1.0);
        options.window.get_or_insert_with(|| "exact".to_owned());
        let mut plan = JobPlan::new(ctx, input, options).await?;
        plan.embed_texts().await?;
        let (tables, resources) = (plan.search.open().await?, plan.search.resources().clone());
        let params = SearchParams {
            keep: Keep::Best(k),
            ..plan.search.operator.matching.params
        };
        let usable = tables.own.staged.usable;
        let memory =
            (resources.memory).reserve("the rows' scores", 2 * usable * size_of::<ScoredRow>())?;
        resources.progress.begin("searching", Some(usable));
        let (metrics, mut rows) = (SearchMetrics::default(), Vec::with_capacity(usable));
        let search = tables.matches(&resources, params, Side::Own, Share::WHOLE, &metrics);
        let mut found = search.await?;
        while let Some(pairs) = found.try_next().await? {
            rows.extend(
                pairs
                    .chunk_by(|a, b| a.query == b.query)
                    .map(|own| ScoredRow {
                        position: own[0].query,
                        score: own.iter().map(|pair| pair.similarity).sum::<f64>()
                            / own.len() as f64,
                    }),
            );
        }
        rows.sort_unstable_by_key(|row| row.position);
        Ok(Self {
            rows,
            tables,
            resources,
            memory,
        })
    }
}

fn batch(rows: &[ScoredRow]) -> Result<RecordBatch> {
    let positions = Int64Array::from_iter_values(rows.iter().map(|row| row.position.into()));
    let scores = Float64Array::from_iter_values(rows.iter().map(|row| row.score));
    let columns: [ArrayRef; 2] = [Arc::new(positions), Arc::new(scores)];
    Ok(RecordBatch::try_from_iter(
        ["position", "score"].into_iter().zip(columns),
    )?)
}
