//! Learns from a few queries how similar their best k are. With no threshold, or a low one, that is
//! what says how narrow a sketch will do.

use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt, stream};
use sieve_engine::index::OpenCorpus;
use sieve_engine::search::{Keep, Queries, Search, SearchMetrics, SearchParams, StopRule};
use sieve_runtime::Resources;

const PILOT_QUERIES: usize = 48;
/// With fewer queries in the first batch, or fewer rows, narrower sketches do not repay the pilot.
const MIN_QUERIES: usize = 1024;
const MIN_ROWS: usize = 16 * 1024;
/// For much of its search a query has not yet met its best k, so the pilot asks for more.
const DEPTH: usize = 3;

/// A score that most of `queries` will soon require of a row. It affects only speed.
pub(super) async fn typical_floor(
    resources: &Resources,
    corpus: &OpenCorpus,
    params: SearchParams,
    typical_cosine: f64,
    queries: &mut Queries,
) -> Result<f64> {
    let k = match (params.keep, params.window) {
        (Keep::Best(k) | Keep::Tied(k), StopRule::Exact) if corpus.rows() >= MIN_ROWS => DEPTH * k,
        _ => return Ok(params.tau),
    };
    let Some(first) = queries.batches.try_next().await? else {
        queries.batches = stream::empty().boxed();
        return Ok(params.tau);
    };
    let mut sample = first.clone();
    let count = first.len();
    let rest = std::mem::replace(&mut queries.batches, stream::empty().boxed());
    queries.batches = stream::iter([Ok(first)]).chain(rest).boxed();
    if count < MIN_QUERIES {
        return Ok(params.tau);
    }
    sample.rows = (sample.rows).select((0..count).step_by(count / PILOT_QUERIES));
    let params = SearchParams {
        keep: Keep::Best(k),
        ..params
    };
    let metrics = SearchMetrics::default();
    let search = Search::expecting(resources, &corpus.indexes, params, typical_cosine, metrics);
    let mut answers = search.await?.run(Queries::of_batches(vec![sample]));
    let mut floors = Vec::new();
    while let Some(answers) = answers.try_next().await? {
        floors.extend((0..answers.queries().len()).map(|query| {
            let matches = answers.take_matches(query);
            matches
                .get(k - 1)
                .map_or(params.tau, |last| last.similarity)
        }));
    }
    // A low one, since a query costs far more with too narrow a sketch than with too wide a one.
    floors.sort_by(f64::total_cmp);
    Ok(floors.get(floors.len() / 6).copied().unwrap_or(params.tau))
}
