//! Lists the matches of the rows that were in the crowd, and at a higher threshold are not.
//!
//! Under [`Rule::Earlier`](super::Rule::Earlier) a row with few matches follows the most similar one ahead of it, and a
//! row of the crowd follows the first. So which row stands for it depends on who is in the crowd.

use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;
use sieve_kernel::Next;

use super::crowd::CrowdBlock;
use super::{Edge, Graph, MAX_LISTED};
use crate::runtime::{Reservation, Resources};

impl Graph {
    /// The graph with the edges that a new search at `tau` would list. They are charged to `memory`.
    pub(super) async fn relisted(
        &self,
        resources: &Resources,
        tau: f64,
        memory: &Reservation,
    ) -> Result<Self> {
        let mut edges: Vec<Edge> = self.edges_at(tau).copied().collect();
        let mut listed = vec![0; self.rows];
        for edge in &edges {
            listed[edge.ahead as usize] += 1;
            listed[edge.behind as usize] += 1;
        }
        memory.grow(size_of_val(&edges[..]) + size_of_val(&listed[..]))?;
        let blocks = self.crowd_by_rank(resources, tau).await?;
        resources
            .progress
            .begin("resolving dense clusters", Some(blocks.len()));
        let shared = Arc::clone(&blocks);
        let list = move |at| Ok(few_matches(&shared, at, &listed));
        let mut found = resources.workers.map(0..blocks.len(), list);
        while let Some(more) = found.try_next().await? {
            memory.grow(size_of_val(&more[..]))?;
            edges.extend(more);
            resources.progress.advance(1);
        }
        edges.sort_unstable_by_key(|edge| (edge.ahead, edge.behind));
        edges.dedup_by_key(|edge| (edge.ahead, edge.behind));
        Ok(Self {
            rows: self.rows,
            references: self.references.clone(),
            edges,
            crowd: self.crowd.clone(),
        })
    }
}

/// The matches within the crowd of each row of block `at` that has few in all. `listed` counts, by
/// rank, those outside it.
fn few_matches(blocks: &[CrowdBlock], at: usize, listed: &[u32]) -> Vec<Edge> {
    let block = &blocks[at];
    let has_few = |row: usize, found: &[Edge]| {
        listed[block.ranks[row] as usize] as usize + found.len() <= MAX_LISTED
    };
    let mut found = vec![Vec::new(); block.ranks.len()];
    let mut rows: Vec<usize> = (0..block.ranks.len()).collect();
    for other in blocks {
        block.candidates(&rows, other, |own, row| {
            let (a, b) = (block.ranks[own], other.ranks[row]);
            if let Some(similarity) = block.verify(own, other, row).filter(|_| a != b) {
                found[own].push(Edge {
                    ahead: a.min(b),
                    behind: a.max(b),
                    similarity,
                });
            }
            match has_few(own, &found[own]) {
                true => Next::Continue,
                false => Next::Stop,
            }
        });
        rows.retain(|&row| has_few(row, &found[row]));
    }
    rows.iter().flat_map(|&row| &found[row]).copied().collect()
}
