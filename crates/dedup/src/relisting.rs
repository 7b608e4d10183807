//! Lists the matches of the rows that were in the crowd, and at a higher threshold are not.
//!
//! Under [`Rule::Earlier`](crate::Rule::Earlier) a row with few matches follows the most similar one ahead of it, and a
//! row of the crowd follows the first. So which row stands for it depends on who is in the crowd.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;
use sieve_runtime::Resources;

use crate::crowd::{Block, Interest, Visitor};
use crate::graph::{Edge, Graph};
use crate::links::PURPOSE;
use crate::{MAX_LISTED, PairTest};

impl Graph {
    /// The graph with the edges that a new search under `test` would list, before its second condition is applied.
    pub(crate) async fn relisted(&self, resources: &Resources, test: &PairTest) -> Result<Self> {
        let memory = &resources.memory;
        let mut edges = memory.collect(PURPOSE, self.edges_under(test).copied())?;
        edges.extend(
            (self.refused.iter())
                .filter(|edge| test.is_reached_by(edge.score))
                .copied(),
        )?;
        let mut listed = memory.repeat(PURPOSE, 0, self.rows)?;
        for edge in edges.iter() {
            listed[edge.ahead as usize] += 1;
            listed[edge.behind as usize] += 1;
        }

        let blocks = (self.crowd_by_rank(resources, &test.without_condition(), 1)).await?;
        let shared = Arc::clone(&blocks);
        let list = move |at| few_matches(&shared, at, &listed);
        let mut found = resources.workers.map(0..blocks.len(), list);
        let mut sizes = blocks.iter().map(|block| block.ranks.len());
        while let Some(more) = found.try_next().await? {
            edges.extend(more)?;
            resources.progress.advance(sizes.next().unwrap_or(0));
        }
        Edge::sort(&mut edges);
        Ok(Self {
            rows: self.rows,
            references: memory.collect(PURPOSE, self.references.iter().copied())?,
            edges,
            refused: memory.vec(PURPOSE),
            crowd: self.crowd.clone(),
        })
    }
}

/// The matches within the crowd of each row of block `at` that has few matches in all. `listed` counts, by rank, the
/// matches outside the crowd.
fn few_matches(blocks: &[Block], at: usize, listed: &[u32]) -> Result<Vec<Edge>> {
    let block = &blocks[at];
    let mut listing = Listing {
        block,
        listed,
        found: vec![Vec::new(); block.ranks.len()],
    };
    let all = 0..block.ranks.len();
    block.walk(all.clone().collect(), 0..blocks.len(), |other, mut rows| {
        block.compare(&rows, &blocks[other], &mut listing)?;
        rows.retain(|&row| listing.has_few(row));
        Ok(rows)
    })?;
    let few = all.filter(|&row| listing.has_few(row));
    Ok(few.flat_map(|row| &listing.found[row]).copied().collect())
}

/// Lists the matches of each row of a block, until it has too many.
struct Listing<'a> {
    block: &'a Block,
    listed: &'a [u32],
    found: Vec<Vec<Edge>>,
}

impl Listing<'_> {
    fn has_few(&self, row: usize) -> bool {
        self.listed[self.block.ranks[row] as usize] as usize + self.found[row].len() <= MAX_LISTED
    }
}

impl Visitor for Listing<'_> {
    fn interest(&self, _: usize, _: usize) -> Interest {
        Interest::Test
    }

    fn matched(&mut self, own: usize, _: usize, edge: Edge) -> ControlFlow<()> {
        self.found[own].push(edge);
        if self.has_few(own) {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    }
}
