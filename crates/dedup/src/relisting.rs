//! Lists the matches of the rows that were in the crowd, and at a higher threshold are not.
//!
//! Under [`Rule::Earlier`](crate::Rule::Earlier) a row with few matches follows the most similar one ahead of it, and a
//! row of the crowd follows the first. So which row stands for it depends on who is in the crowd.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;
use sieve_runtime::{Reservation, Resources};

use crate::crowd::Block;
use crate::graph::{Edge, Graph};
use crate::{MAX_LISTED, PairTest};

impl Graph {
    /// The graph with the edges that a new search under `test` would list. They are charged to `memory`.
    pub(crate) async fn relisted(
        &self,
        resources: &Resources,
        test: &PairTest,
        memory: &Reservation,
    ) -> Result<Self> {
        let mut edges: Vec<Edge> = self.edges_under(test).copied().collect();
        let mut listed = vec![0; self.rows];
        for edge in &edges {
            listed[edge.ahead as usize] += 1;
            listed[edge.behind as usize] += 1;
        }
        memory.grow(size_of_val(&edges[..]) + size_of_val(&listed[..]))?;
        let blocks = self.crowd_by_rank(resources, test).await?;
        let shared = Arc::clone(&blocks);
        let list = move |at| few_matches(&shared, at, &listed);
        let mut found = resources.workers.map(0..blocks.len(), list);
        while let Some(more) = found.try_next().await? {
            memory.grow(size_of_val(&more[..]))?;
            edges.extend(more);
            resources.progress.advance(1);
        }
        Edge::sort(&mut edges);
        Ok(Self {
            rows: self.rows,
            references: self.references.clone(),
            edges,
            crowd: self.crowd.clone(),
        })
    }
}

/// The matches within the crowd of each row of block `at` that has few matches in all. `listed` counts, by rank, the
/// matches outside the crowd.
fn few_matches(blocks: &[Block], at: usize, listed: &[u32]) -> Result<Vec<Edge>> {
    let block = &blocks[at];
    let has_few = |row: usize, found: &[Edge]| {
        listed[block.ranks[row] as usize] as usize + found.len() <= MAX_LISTED
    };
    let mut found = vec![Vec::new(); block.ranks.len()];
    let mut rows: Vec<usize> = (0..block.ranks.len()).collect();
    for other in blocks {
        block.candidates(&rows, other, |own, row| {
            if let Some(score) = block.verify(own, other, row)? {
                found[own].push(Edge::between(block.ranks[own], other.ranks[row], score));
            }
            if has_few(own, &found[own]) {
                Ok(ControlFlow::Continue(()))
            } else {
                Ok(ControlFlow::Break(()))
            }
        })?;
        rows.retain(|&row| has_few(row, &found[row]));
    }
    Ok(rows.iter().flat_map(|&row| &found[row]).copied().collect())
}
