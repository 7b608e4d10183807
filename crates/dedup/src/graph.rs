//! Gathers the pairs that a similarity finds into the graph that the keep rules read.

use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;
use sieve_runtime::{Reservation, Resources};

use crate::crowd::{Block, RankedCrowd};
use crate::links::{Keeper, Link, Links};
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
    pub fn sort(edges: &mut Vec<Self>) {
        edges.sort_unstable_by_key(|edge| (edge.ahead, edge.behind));
        edges.dedup_by_key(|edge| (edge.ahead, edge.behind));
    }
}

/// All that the rules need to know of the matches at some threshold, or at any higher one.
#[derive(Default)]
pub(crate) struct Graph {
    pub rows: usize,
    /// Each row's best match in the reference tables. It is empty when there are none.
    pub references: Links,
    /// Every match that has a row outside the crowd, sorted.
    pub edges: Vec<Edge>,
    pub crowd: Option<Arc<RankedCrowd>>,
}

impl Graph {
    /// Adds matches in the reference tables.
    pub async fn add_references(&mut self, mut found: Pairs, ranking: &Ranking) -> Result<()> {
        self.references.resize(self.rows, None);
        while let Some(pairs) = found.try_next().await? {
            for (pair, row) in pairs.iter().filter_map(|pair| Some((pair, pair.row?))) {
                let link = Link {
                    keeper: Keeper::Reference(row),
                    score: pair.score,
                };
                link.offer(&mut self.references[ranking.rank_of[pair.query as usize] as usize]);
            }
        }
        Ok(())
    }

    /// Takes the table's own matches as its edges, and returns the ascending ranks of the crowd.
    pub async fn set_edges(
        &mut self,
        resources: &Resources,
        mut found: Pairs,
        ranking: &Ranking,
        memory: &Reservation,
    ) -> Result<Vec<u32>> {
        /// Edges are dealt into this many ranges of rank as they come, so that each range is sorted on a core.
        const RANGES: usize = 256;
        let mut ranges = vec![Vec::new(); RANGES];
        let shift = self.rows.div_ceil(RANGES).next_power_of_two().ilog2();
        let mut match_counts = vec![0_u8; self.rows];
        while let Some(pairs) = found.try_next().await? {
            memory.grow(pairs.len() * size_of::<Edge>())?;
            for pair in pairs {
                let own = ranking.rank_of[pair.query as usize];
                let Some(row) = pair.row else {
                    match_counts[own as usize] = u8::MAX;
                    continue;
                };
                let edge = Edge::between(own, ranking.rank_of[row as usize], pair.score);
                ranges[(edge.ahead >> shift) as usize].push(edge);
            }
        }
        self.edges = Vec::with_capacity(ranges.iter().map(Vec::len).sum());
        ranges.retain(|range| !range.is_empty());
        let mut sorted = resources.workers.map(ranges, |mut range: Vec<Edge>| {
            Edge::sort(&mut range);
            Ok(range)
        });
        while let Some(range) = sorted.try_next().await? {
            self.edges.extend(range);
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

    /// The edges that still match under `test`, which may have a higher threshold than the search had.
    pub fn edges_under(&self, test: &PairTest) -> impl Iterator<Item = &Edge> {
        (self.edges.iter()).filter(|edge| test.is_reached_by(edge.score))
    }

    /// Cuts the crowd into blocks in order of rank, and starts the stage that works through them.
    pub async fn crowd_by_rank(
        &self,
        resources: &Resources,
        test: &PairTest,
    ) -> Result<Arc<[Block]>> {
        let blocks = match &self.crowd {
            Some(crowd) => crowd.blocks_by_rank(resources, test).await?,
            None => Arc::new([]),
        };
        (resources.progress).begin("resolving dense clusters", Some(blocks.len()));
        Ok(blocks)
    }
}
