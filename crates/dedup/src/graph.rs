//! Gathers the pairs that a similarity finds into the graph that the keep rules read.

use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;
use sieve_runtime::{Resources, SpillVec};

use crate::condition::MOST_PAIRS;
use crate::crowd::{Block, RankedCrowd};
use crate::links::{Keeper, Link, Links, PURPOSE};
use crate::ranking::Ranking;
use crate::{MAX_LISTED, PairTest, Pairs};

/// Two rows of the table that match, by rank.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Edge {
    pub ahead: u32,
    pub behind: u32,
    pub score: f64,
}

impl Edge {
    pub fn between(a: u32, b: u32, score: f64) -> Self {
        Self {
            ahead: a.min(b),
            behind: a.max(b),
            score,
        }
    }

    /// The link that drops the row behind in favour of the row ahead.
    pub fn link(&self) -> Link {
        Link {
            keeper: Keeper::Own(self.ahead),
            score: self.score,
        }
    }

    /// Sorts `edges` by their ranks, and leaves one of each.
    pub fn sort(edges: &mut SpillVec<Self>) {
        edges.sort_unstable_by_key(|edge| (edge.ahead, edge.behind));
        let mut last = None;
        edges.retain(|edge| last.replace((edge.ahead, edge.behind)) != last);
    }
}

/// All that the rules need to know of the matches at some threshold, or at any higher one.
pub(crate) struct Graph {
    pub rows: usize,
    /// Each row's best match in the reference tables. It is empty when there are none.
    pub references: Links,
    /// Every match that has a row outside the crowd, sorted.
    pub edges: SpillVec<Edge>,
    /// The pairs that would be edges, but for the second condition. They count toward a row's being in the crowd.
    pub refused: SpillVec<Edge>,
    pub crowd: Option<Arc<RankedCrowd>>,
}

impl Graph {
    /// A graph of `rows` rows with no match.
    pub fn new(resources: &Resources, rows: usize) -> Self {
        Self {
            rows,
            references: resources.memory.vec(PURPOSE),
            edges: resources.memory.vec(PURPOSE),
            refused: resources.memory.vec(PURPOSE),
            crowd: None,
        }
    }

    /// Takes the table's own matches as its edges, and returns the ascending ranks of the crowd.
    pub async fn set_edges(
        &mut self,
        resources: &Resources,
        mut found: Pairs,
        ranking: &Ranking,
    ) -> Result<Vec<u32>> {
        /// Edges are dealt into this many ranges of rank as they come, so that each range is sorted on a core.
        const RANGES: usize = 256;
        let mut ranges = Vec::from_iter((0..RANGES).map(|_| resources.memory.vec(PURPOSE)));
        let shift = self.rows.div_ceil(RANGES).next_power_of_two().ilog2();
        let mut match_counts = resources.memory.repeat(PURPOSE, 0_u8, self.rows)?;
        while let Some(pairs) = found.try_next().await? {
            for pair in pairs {
                let own = ranking.rank_of[pair.query as usize];
                let Some(row) = pair.row else {
                    match_counts[own as usize] = u8::MAX;
                    continue;
                };
                let edge = Edge::between(own, ranking.rank_of[row as usize], pair.score);
                ranges[(edge.ahead >> shift) as usize].push(edge)?;
            }
        }
        self.edges
            .reserve(ranges.iter().map(|range| range.len()).sum())?;
        ranges.retain(|range| !range.is_empty());
        let mut sorted = resources.workers.map(ranges, |mut range: SpillVec<Edge>| {
            Edge::sort(&mut range);
            Ok(range)
        });
        while let Some(range) = sorted.try_next().await? {
            self.edges.extend_from_slice(&range)?;
        }
        // When several tasks share a search, none may see all of a row's matches, so they are counted here. A search may
        // also have listed some pairs within the crowd before it knew, and which ones depends on timing.
        for rank in self.edges.iter().flat_map(|edge| [edge.ahead, edge.behind]) {
            match_counts[rank as usize] = match_counts[rank as usize].saturating_add(1);
        }
        let is_crowded = |rank: u32| usize::from(match_counts[rank as usize]) > MAX_LISTED;
        (self.edges).retain(|edge| !is_crowded(edge.ahead) || !is_crowded(edge.behind));
        let ranks = 0..self.rows as u32;
        Ok(ranks.filter(|&rank| is_crowded(rank)).collect())
    }

    /// Sets apart the edges for which the second condition of `test` does not hold.
    pub async fn confirm_edges(
        &mut self,
        resources: &Resources,
        test: &PairTest,
        ranking: &Arc<Ranking>,
    ) -> Result<()> {
        let Some(condition) = test.condition().cloned() else {
            return Ok(());
        };
        let listed = Arc::new(std::mem::replace(
            &mut self.edges,
            resources.memory.vec(PURPOSE),
        ));
        (resources.progress).begin("confirming pairs", Some(listed.len()));
        let starts = (0..listed.len()).step_by(MOST_PAIRS);
        let ranking = Arc::clone(ranking);
        let confirm = move |start: usize| {
            let edges = &listed[start..listed.len().min(start + MOST_PAIRS)];
            let position = |rank: u32| ranking.position_of[rank as usize];
            let ahead = Vec::from_iter(edges.iter().map(|edge| position(edge.ahead)));
            let behind = Vec::from_iter(edges.iter().map(|edge| position(edge.behind)));
            Ok((edges.to_vec(), condition.holds(&ahead, &behind)?))
        };
        let mut confirmed = resources.workers.map(starts, confirm);
        while let Some((edges, holds)) = confirmed.try_next().await? {
            resources.progress.advance(edges.len());
            for (edge, holds) in edges.into_iter().zip(holds) {
                if holds {
                    self.edges.push(edge)?;
                } else {
                    self.refused.push(edge)?;
                }
            }
        }
        Ok(())
    }

    /// The edges that still match under `test`, which may have a higher threshold than the search had.
    pub fn edges_under(&self, test: &PairTest) -> impl Iterator<Item = &Edge> {
        (self.edges.iter()).filter(|edge| test.is_reached_by(edge.score))
    }

    /// Cuts the crowd into blocks in order of rank, and starts a stage that has `steps` for each of its rows.
    pub async fn crowd_by_rank(
        &self,
        resources: &Resources,
        test: &PairTest,
        steps: usize,
    ) -> Result<Arc<[Block]>> {
        let Some(crowd) = &self.crowd else {
            return Ok(Arc::new([]));
        };
        let total = steps * crowd.ranks.len();
        (resources.progress).begin("resolving dense clusters", Some(total));
        crowd.blocks_by_rank(resources, test).await
    }
}
