//! Gathers the pairs that the searches find into the graph that the keep rules read.

use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;

use super::keys::Ranking;
use super::{Pairs, Tables};
use crate::dedup::{Crowd, Edge, Keeper, Link, MAX_LISTED, keep_better};
use crate::index::gather;
use crate::runtime::{Reservation, Resources};

/// Each row's best match in the reference table, by rank.
pub(super) async fn references(mut found: Pairs, ranking: &Ranking) -> Result<Vec<Option<Link>>> {
    let mut links = vec![None; ranking.rank_of.len()];
    while let Some(pairs) = found.try_next().await? {
        for (pair, row) in pairs.iter().filter_map(|pair| Some((pair, pair.row?))) {
            let link = Link {
                keeper: Keeper::Reference(row),
                similarity: pair.similarity,
            };
            keep_better(
                &mut links[ranking.rank_of[pair.query as usize] as usize],
                link,
            );
        }
    }
    Ok(links)
}

/// The edges, and the ranks of the rows that have too many.
pub(super) async fn edges(
    resources: &Resources,
    mut found: Pairs,
    ranking: &Ranking,
    memory: &Reservation,
) -> Result<(Vec<Edge>, Vec<u32>)> {
    /// Edges are dealt into this many ranges of rank as they come, so that each is sorted on a core.
    const RANGES: usize = 256;
    let (mut ranges, mut crowded) = (vec![Vec::new(); RANGES], Vec::new());
    let shift = ranking
        .rank_of
        .len()
        .div_ceil(RANGES)
        .next_power_of_two()
        .ilog2();
    while let Some(pairs) = found.try_next().await? {
        memory.grow(pairs.len() * size_of::<Edge>())?;
        for pair in pairs {
            let own = ranking.rank_of[pair.query as usize];
            match pair.row.map(|row| ranking.rank_of[row as usize]) {
                // Either end's search may have found the pair, so both are heard.
                Some(other) => ranges[(own.min(other) >> shift) as usize].push(Edge {
                    ahead: own.min(other),
                    behind: own.max(other),
                    similarity: pair.similarity,
                }),
                None => crowded.push(own),
            }
        }
    }
    let mut edges = Vec::with_capacity(ranges.iter().map(Vec::len).sum());
    ranges.retain(|own| !own.is_empty());
    let mut sorted = resources.workers.map(ranges, |mut own: Vec<Edge>| {
        own.sort_unstable_by_key(|edge| (edge.ahead, edge.behind));
        own.dedup_by_key(|edge| (edge.ahead, edge.behind));
        Ok(own)
    });
    while let Some(own) = sorted.try_next().await? {
        edges.extend(own);
    }
    crowded.sort_unstable();
    Ok((edges, crowded))
}

/// A self-join lists each pair once, and may list some within the crowd. Counts them to complete
/// `crowded`, and then drops those.
pub(super) fn settle_crowd(rows: usize, edges: &mut Vec<Edge>, crowded: &mut Vec<u32>) {
    let mut counts = vec![0_u8; rows];
    crowded
        .iter()
        .for_each(|&rank| counts[rank as usize] = u8::MAX);
    for rank in edges.iter().flat_map(|edge| [edge.ahead, edge.behind]) {
        counts[rank as usize] = counts[rank as usize].saturating_add(1);
    }
    let is_crowded = |rank: u32| usize::from(counts[rank as usize]) > MAX_LISTED;
    edges.retain(|edge| !is_crowded(edge.ahead) || !is_crowded(edge.behind));
    *crowded = (0..rows as u32).filter(|&rank| is_crowded(rank)).collect();
}

pub(super) async fn crowd(
    resources: &Resources,
    tables: &Tables,
    ranking: &Ranking,
    ranks: Vec<u32>,
) -> Result<Option<Arc<Crowd>>> {
    if ranks.is_empty() {
        return Ok(None);
    }
    let positions: Vec<u32> = ranks
        .iter()
        .map(|&rank| ranking.position_of[rank as usize])
        .collect();
    let groups = positions.iter().map(|&at| tables.groups.own(at)).collect();
    let (kernel, memory) = (
        resources.kernel,
        resources.memory.reservation("the rows of dense clusters"),
    );
    let vectors = gather(resources, &tables.own.indexes, &positions, &memory).await?;
    let scored = tables.scorer.clone().map(|scorer| (scorer, positions));
    let fit = move || {
        let mut crowd = Crowd::new(kernel, ranks, vectors, groups, memory);
        crowd.scored = scored;
        Ok(Some(Arc::new(crowd)))
    };
    resources.workers.run(fit).await
}
