//! A search of a table for its own rows, from one join.
//!
//! The join lists all the matches of most rows. The rest are crowded, and are searched with a window,
//! among themselves and the rows that the join paired them with.

use std::sync::Arc;

use datafusion_common::Result;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::{MatchedPair, Sameness, SelfJoin};
use crate::index::Index;
use crate::index::transient::{self, Layout, Staged};
use crate::search::{
    Answers, Keep, Match, Queries, QueryBatch, Search, SearchMetrics, SearchParams, Slice,
};
use sieve_runtime::{Resources, SpillVec};

/// A row with more matches than this is crowded.
const LISTED: usize = 48;
const PURPOSE: &str = "the table's matches";

/// The matches of the rows that are not crowded.
struct Neighbours {
    keep: Keep,
    pairs: SpillVec<MatchedPair>,
    is_crowded: SpillVec<bool>,
    /// For each row, its pairs' places, cut at `starts`.
    places: SpillVec<usize>,
    starts: SpillVec<usize>,
}

/// The answers for each usable row of `staged`, which never matches itself. `params` has the window `'auto'`.
pub async fn search_itself(
    resources: &Resources,
    staged: &Arc<Staged>,
    params: SearchParams,
    metrics: &SearchMetrics,
) -> Result<BoxStream<'static, Result<Answers>>> {
    let flat = Arc::new(transient::build(resources, staged, Layout::Flat).await?);
    let neighbours = Arc::new(Neighbours::find(resources, &flat, params, metrics).await?);
    let mut searched = stream::empty().boxed();
    if neighbours.is_crowded.contains(&true) {
        let mut wanted = neighbours.is_crowded.to_vec();
        for MatchedPair { a, b, .. } in neighbours.pairs.iter() {
            wanted[*a as usize] |= neighbours.is_crowded[*b as usize];
            wanted[*b as usize] |= neighbours.is_crowded[*a as usize];
        }
        let index = transient::build_part(resources, staged, &flat, wanted).await?;
        let crowd = Arc::clone(&neighbours);
        searched = search(
            resources,
            index,
            move |row| crowd.is_crowded[row as usize],
            params,
            metrics,
        )
        .await?;
    }
    metrics.skipped_rows.add(flat.unusable_rows());
    metrics.skipped_queries.add(flat.unusable_rows());
    let count = metrics.queries.clone();
    let partitions = 0..flat.partitions.len();
    let answer = move |at: usize| {
        let rows = flat.partitions[at].loaded()?;
        let is_listed = |&row: &usize| !neighbours.is_crowded[rows.labels[row] as usize];
        let queries = QueryBatch::of_rows(rows.select((0..rows.len()).filter(is_listed)));
        count.add(queries.len());
        let neighbours = Arc::clone(&neighbours);
        Some(Ok(Answers::listed(queries, move |row| neighbours.of(row))))
    };
    let listed = partitions.filter_map(answer);
    Ok(searched.chain(stream::iter(listed)).boxed())
}

async fn search(
    resources: &Resources,
    index: Index,
    is_query: impl Fn(u32) -> bool + Send + 'static,
    params: SearchParams,
    metrics: &SearchMetrics,
) -> Result<BoxStream<'static, Result<Answers>>> {
    let indexes = [Arc::new(index)];
    let queries = Queries::own_rows(resources, &indexes, Slice::WHOLE, metrics).only(is_query);
    resources.progress.begin("searching", None);
    let search = Search::new(resources, &indexes, params, metrics.clone()).await?;
    Ok(search.run(queries.filtered(|own, row| own != row)))
}

impl Neighbours {
    async fn find(
        resources: &Resources,
        flat: &Arc<Index>,
        params: SearchParams,
        metrics: &SearchMetrics,
    ) -> Result<Self> {
        let rows = flat.rows;
        let mut metrics = metrics.clone();
        // They are counted as they are answered.
        metrics.queries = Default::default();
        let memory = resources.memory.clone();
        let mut pairs = memory.vec(PURPOSE);
        let mut is_crowded = memory.repeat(PURPOSE, false, rows)?;
        let sameness = Sameness::by_cosine(params.tau);
        if let Some(join) =
            SelfJoin::prepare(resources, flat, sameness, params, LISTED, &metrics).await?
        {
            let mut stream = join.run(resources, Slice::WHOLE, &metrics);
            while let Some(found) = stream.try_next().await? {
                pairs.extend_from_slice(&found.pairs)?;
                (found.crowded.iter()).for_each(|&row| is_crowded[row as usize] = true);
            }
        }
        let arrange = move || {
            pairs.retain(|pair| !is_crowded[pair.a as usize] || !is_crowded[pair.b as usize]);
            let ends = || {
                pairs
                    .iter()
                    .enumerate()
                    .flat_map(|(at, pair)| [(pair.a, at), (pair.b, at)])
            };
            // Each row's end at first, which then counts down to its start.
            let mut starts = memory.repeat(PURPOSE, 0, rows + 1)?;
            ends().for_each(|(row, _)| starts[row as usize] += 1);
            (0..rows).for_each(|row| starts[row + 1] += starts[row]);
            let mut places = memory.repeat(PURPOSE, 0, 2 * pairs.len())?;
            for (row, at) in ends() {
                starts[row as usize] -= 1;
                places[starts[row as usize]] = at;
            }
            Ok(Self {
                keep: params.keep,
                pairs,
                is_crowded,
                places,
                starts,
            })
        };
        resources.workers.run(arrange).await
    }

    /// Those that are kept, best first.
    fn of(&self, row: u32) -> Vec<Match> {
        let places = &self.places[self.starts[row as usize]..self.starts[row as usize + 1]];
        let other =
            |pair: MatchedPair| (if pair.a == row { pair.b } else { pair.a }, pair.similarity);
        Match::best(self.keep, places.iter().map(|&at| other(self.pairs[at])))
    }
}
