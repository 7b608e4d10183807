//! How typical each row is: its mean cosine similarity to its `k` nearest other rows.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, RecordBatch,
};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::Int64Type;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use sieve_engine::vectors::Vectors;
use sieve_runtime::{Reservation, message};

use super::error::{Error, ErrorKind, Result, boxed};
use super::neighbours::{Neighbour, NeighbourSearch, Wanted};
use super::options::{Options, Source};
use crate::metric::Metric;

/// Representatives are chosen from the most typical tenth of the rows, within these bounds.
const CANDIDATES: (usize, usize) = (100, 20_000);

/// The `share` of the rows of `input` that are least like their `k` nearest, least alike first.
///
/// The columns are `position`, and `score`: the mean cosine similarity to those `k`. A row that is
/// unusable, or has no other to compare with, is neither counted nor returned. The search has no
/// threshold, and is exact unless [`Options::window`] is given. It runs in this process.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> datafusion_sieve::job::Result<()> {
/// # use datafusion_sieve::job::{self, Options, Source};
/// # let ctx = job::SessionOptions::default().open().await?.ctx;
/// let sample = Source::path("data/sample.parquet");
/// let strangest = job::outliers(&ctx, sample, Options::default(), 10, 0.25).await?;
/// assert_eq!(strangest.num_rows(), 56 / 4);
/// # Ok(())
/// # }
/// ```
pub fn outliers(
    ctx: &SessionContext,
    input: Source,
    options: Options,
    k: usize,
    share: f64,
) -> BoxFuture<'static, Result<RecordBatch>> {
    let ctx = ctx.clone();
    boxed(options.spelling, async move {
        if !(0.0..=1.0).contains(&share) {
            return Err(Error::invalid(format!(
                "`share` must be from 0 to 1, not {share}"
            )));
        }
        let mut rows = Scores::new(&ctx, input, options, k).await?.rows;
        rows.sort_by(|a, b| a.score.total_cmp(&b.score));
        // The count is rounded up, but not for the error of a product such as 0.07 x 100.
        rows.truncate((share * rows.len() as f64 * (1.0 - 1e-12)).ceil() as usize);
        batch(&rows)
    })
}

/// Up to `n` typical rows that are unlike each other, with the columns and the search of [`outliers`].
///
/// The first has the highest score. Each next one has the most score left once its similarity to
/// the nearest of those before it is subtracted. The input is read a second time, for the
/// candidates' vectors.
pub fn representatives(
    ctx: &SessionContext,
    input: Source,
    options: Options,
    k: usize,
    n: usize,
) -> BoxFuture<'static, Result<RecordBatch>> {
    let ctx = ctx.clone();
    boxed(options.spelling, async move {
        let Scores {
            mut rows,
            search,
            memory,
        } = Scores::new(&ctx, input, options, k).await?;
        rows.sort_by(|a, b| b.score.total_cmp(&a.score));
        let tenth = (rows.len() / 10).clamp(CANDIDATES.0, CANDIDATES.1);
        rows.truncate(tenth.max(n.saturating_mul(2)));
        let columns = read_vectors(&search, &rows, &memory).await?;
        let mut by_position = HashMap::new();
        for (positions, vectors) in &columns {
            let usable = vectors.usable();
            by_position.extend(usable.map(|(at, vector)| (positions.value(at) as usize, vector)));
        }
        let vectors = rows
            .iter()
            .map(|row| by_position.get(&row.position).copied());
        let Some(vectors) = vectors.collect::<Option<Vec<_>>>() else {
            let fault =
                "the input gave other rows when it was read again; save a stream to a file first";
            return Err(Error::new(ErrorKind::Other, fault));
        };
        let kernel = search.resources.kernel;
        // These are the candidates that are left, each with its similarity to the nearest row chosen.
        let mut open: Vec<(usize, f64)> = (0..rows.len()).map(|at| (at, -1.0)).collect();
        let mut chosen = Vec::new();
        for _ in 0..n.min(rows.len()) {
            let gain = |at: usize| rows[open[at].0].score - open[at].1;
            let better = |best: usize, at: usize| if gain(at) > gain(best) { at } else { best };
            let best = (0..open.len()).fold(0, better);
            let (best, _) = open.remove(best);
            chosen.push(rows[best]);
            for (at, nearest) in &mut open {
                *nearest = nearest.max(kernel.cosine(vectors[*at], vectors[best]));
            }
            // Ctrl-C needs a turn.
            tokio::task::yield_now().await;
        }
        batch(&chosen)
    })
}

/// The positions and the vectors of `rows`, a batch at a time.
async fn read_vectors(
    search: &NeighbourSearch,
    rows: &[ScoredRow],
    memory: &Reservation,
) -> Result<Vec<(Int64Array, Vectors)>> {
    let mut wanted: Vec<i64> = rows.iter().map(|row| row.position as i64).collect();
    wanted.sort_unstable();
    let mut columns = Vec::new();
    let mut batches = search.vectors().await?;
    while let Some(batch) = batches.try_next().await? {
        let is_wanted =
            BooleanArray::from_unary(batch.column(0).as_primitive::<Int64Type>(), |position| {
                wanted.binary_search(&position).is_ok()
            });
        let batch = filter_record_batch(&batch, &is_wanted)?;
        memory.grow(batch.column(1).to_data().get_slice_memory_size()?)?;
        let vectors = Vectors::new(search.resources.kernel, batch.column(1))?;
        columns.push((batch.column(0).as_primitive().clone(), vectors));
    }
    Ok(columns)
}

#[derive(Clone, Copy)]
struct ScoredRow {
    position: usize,
    score: f64,
}

struct Scores {
    /// The rows that have a neighbour, in order of position.
    rows: Vec<ScoredRow>,
    search: NeighbourSearch,
    memory: Reservation,
}

impl Scores {
    async fn new(
        ctx: &SessionContext,
        input: Source,
        mut options: Options,
        k: usize,
    ) -> Result<Self> {
        /// A row has a total, in a list that may have doubled, and then a score.
        const BYTES_PER_ROW: usize = 48;
        if options.tau.is_some() || options.target_rows.is_some() {
            return Err(Error::invalid(message!(
                "the nearest rows are wanted however far they are, so give no {TAU}"
            )));
        }
        if !options.against.is_empty() {
            return Err(Error::invalid(message!(
                "one table is scored, so give no {AGAINST}"
            )));
        }
        if options.spec()?.metric != Metric::Cosine.into() {
            return Err(Error::invalid(message!("{METRIC} must be 'cosine' here")));
        }
        options.tau = Some(-1.0);
        options.window.get_or_insert_with(|| "exact".to_owned());
        let search = NeighbourSearch::new(ctx, input, options, Wanted::Best(Some(k))).await?;
        let memory = search.resources.memory.reservation("the rows' scores");
        // Each position has the sum of its neighbours' similarities, and their number.
        let mut totals: Vec<(f64, usize)> = Vec::new();
        let receive = |found: Vec<Neighbour>| {
            for Neighbour { query, score, .. } in found {
                if query >= totals.len() {
                    memory.grow((query + 1 - totals.len()) * BYTES_PER_ROW)?;
                    totals.resize(query + 1, (0.0, 0));
                }
                totals[query].0 += score;
                totals[query].1 += 1;
            }
            Ok(())
        };
        search.run(receive).await?;
        let mut rows = Vec::new();
        for (position, (sum, count)) in totals.into_iter().enumerate() {
            if count > 0 {
                let score = sum / count as f64;
                rows.push(ScoredRow { position, score });
            }
        }
        Ok(Self {
            rows,
            search,
            memory,
        })
    }
}

fn batch(rows: &[ScoredRow]) -> Result<RecordBatch> {
    let positions = Int64Array::from_iter_values(rows.iter().map(|row| row.position as i64));
    let scores = Float64Array::from_iter_values(rows.iter().map(|row| row.score));
    let columns: [ArrayRef; 2] = [Arc::new(positions), Arc::new(scores)];
    Ok(RecordBatch::try_from_iter(
        ["position", "score"].into_iter().zip(columns),
    )?)
}
