//! The three keep rules.

use std::collections::HashSet;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use sieve_runtime::Resources;

use crate::crowd::{BLOCK_ROWS, Block, RankedCrowd};
use crate::graph::{Edge, Graph};
use crate::links::{Keeper, Link, Links};
use crate::{PairTest, UnionFind};

/// Which rows a match drops.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rule {
    /// Drop a row if a kept row ahead of it matches.
    #[default]
    Greedy,
    /// Drop a row if any row ahead of it matches.
    Earlier,
    /// Keep the first row of each connected component.
    Components,
}

impl Rule {
    pub const ALL: [Self; 3] = [Self::Greedy, Self::Earlier, Self::Components];

    pub fn name(self) -> &'static str {
        match self {
            Self::Greedy => "greedy",
            Self::Earlier => "earlier",
            Self::Components => "components",
        }
    }
}

impl Graph {
    /// Links each row that `rule` drops to the kept row that stands for it.
    pub(crate) async fn resolve(
        &self,
        resources: &Resources,
        rule: Rule,
        test: &PairTest,
    ) -> Result<Links> {
        let mut references: Links = (self.references.iter())
            .map(|link| link.filter(|link| test.is_reached_by(link.score)))
            .collect();
        references.resize(self.rows, None);
        match rule {
            Rule::Greedy => self.greedy(resources, test, references).await,
            Rule::Earlier => self.earlier(resources, test, references).await,
            Rule::Components => self.components(resources, test, references).await,
        }
    }

    /// Walks the ranks. A row that nothing has claimed is kept, and claims its matches behind it.
    /// In the crowd only kept rows are ever compared with others, and a dense cluster keeps few.
    async fn greedy(
        &self,
        resources: &Resources,
        test: &PairTest,
        mut links: Links,
    ) -> Result<Links> {
        let blocks = self.crowd_by_rank(resources, test).await?;
        let mut edges = self.edges_under(test).peekable();
        let mut claim_listed_before = |end: u32, links: &mut Links| {
            while let Some(edge) = edges.next_if(|edge| edge.ahead < end) {
                if links[edge.ahead as usize].is_none() {
                    edge.link().offer(&mut links[edge.behind as usize]);
                }
            }
        };
        for (at, block) in blocks.iter().enumerate() {
            let mut kept = Vec::new();
            for (row, &rank) in block.ranks.iter().enumerate() {
                claim_listed_before(rank, &mut links);
                if links[rank as usize].is_none() {
                    kept.push(row);
                    claim(block, &[row], block, |behind, link| {
                        link.offer(&mut links[block.ranks[behind] as usize]);
                    })?;
                }
            }
            let later = if kept.is_empty() {
                0..0
            } else {
                at + 1..blocks.len()
            };
            let shared = Arc::clone(&blocks);
            let mut claims = resources.workers.map(later, move |other: usize| {
                let mut best = vec![None; shared[other].ranks.len()];
                claim(&shared[at], &kept, &shared[other], |row, link| {
                    link.offer(&mut best[row]);
                })?;
                Ok((other, best))
            });
            while let Some((other, best)) = claims.try_next().await? {
                for (&rank, link) in blocks[other].ranks.iter().zip(best) {
                    if let Some(link) = link {
                        link.offer(&mut links[rank as usize]);
                    }
                }
            }
            resources.progress.advance(1);
        }
        claim_listed_before(u32::MAX, &mut links);
        Ok(links)
    }

    /// A row of the crowd looks at the rows ahead of it only until one matches.
    async fn earlier(
        &self,
        resources: &Resources,
        test: &PairTest,
        mut links: Links,
    ) -> Result<Links> {
        for edge in self.edges_under(test) {
            edge.link().offer(&mut links[edge.behind as usize]);
        }
        let blocks = self.crowd_by_rank(resources, test).await?;
        let unclaimed = |block: &Block| -> Vec<usize> {
            (0..block.ranks.len())
                .filter(|&row| links[block.ranks[row] as usize].is_none())
                .collect()
        };
        let work: Vec<_> = blocks.iter().map(unclaimed).enumerate().collect();
        let search = move |(at, rows)| first_ahead(&blocks, at, rows);
        let mut found = resources.workers.map(work, search);
        while let Some(edges) = found.try_next().await? {
            for edge in edges {
                edge.link().offer(&mut links[edge.behind as usize]);
            }
            resources.progress.advance(1);
        }
        // The row ahead may itself be dropped, and then its keeper stands for both.
        for rank in 0..links.len() {
            if let Some(Keeper::Own(ahead)) = links[rank].map(|link| link.keeper)
                && let Some(link) = links[ahead as usize]
            {
                links[rank] = Some(uncompared(link.keeper));
            }
        }
        Ok(links)
    }

    /// Joins the rows into connected components, each of which keeps its first row.
    async fn components(
        &self,
        resources: &Resources,
        test: &PairTest,
        references: Links,
    ) -> Result<Links> {
        let mut sets = UnionFind::new(self.rows as u32);
        for edge in self.edges_under(test) {
            sets.join(edge.ahead, edge.behind);
        }
        if let Some(crowd) = &self.crowd {
            // The greedy pass cheaply joins most of each cluster, so that few pairs are left to test.
            let claims = self.greedy(resources, test, vec![None; self.rows]).await?;
            for (rank, link) in claims.into_iter().enumerate() {
                if let Some(Keeper::Own(ahead)) = link.map(|link| link.keeper) {
                    sets.join(ahead, rank as u32);
                }
            }
            join_crowd(resources, crowd, test, &mut sets).await?;
        }
        // A component that touches the reference table goes to the match of its first such row.
        let mut owners: Vec<Option<Keeper>> = vec![None; self.rows];
        for (rank, link) in references.iter().enumerate() {
            let owner = &mut owners[sets.find(rank as u32) as usize];
            *owner = owner.or(link.map(|link| link.keeper));
        }
        let link = |rank: u32| {
            let root = sets.find(rank);
            owners[root as usize]
                .or((root != rank).then_some(Keeper::Own(root)))
                .map(uncompared)
        };
        Ok((0..self.rows as u32).map(link).collect())
    }
}

fn uncompared(keeper: Keeper) -> Link {
    Link {
        keeper,
        score: f64::NAN,
    }
}

/// Finds the rows of `other` that match one of `block`'s rows `kept` and are behind it. It calls `each` with the row
/// and its link to the kept one.
fn claim(
    block: &Block,
    kept: &[usize],
    other: &Block,
    mut each: impl FnMut(usize, Link),
) -> Result<()> {
    block.candidates(kept, other, |own, row| {
        if other.ranks[row] > block.ranks[own]
            && let Some(score) = block.verify(own, other, row)?
        {
            let keeper = Keeper::Own(block.ranks[own]);
            each(row, Link { keeper, score });
        }
        Ok(Continue(()))
    })
}

/// The first match ahead of each of `rows` of block `at` that has one.
fn first_ahead(blocks: &[Block], at: usize, mut rows: Vec<usize>) -> Result<Vec<Edge>> {
    let block = &blocks[at];
    let mut edges = Vec::new();
    let mut settled = vec![false; block.ranks.len()];
    for other in &blocks[..=at] {
        block.candidates(&rows, other, |own, row| {
            if other.ranks[row] >= block.ranks[own] {
                return Ok(Break(()));
            }
            let Some(score) = block.verify(own, other, row)? else {
                return Ok(Continue(()));
            };
            settled[own] = true;
            edges.push(Edge::between(other.ranks[row], block.ranks[own], score));
            Ok(Break(()))
        })?;
        rows.retain(|&row| !settled[row]);
    }
    Ok(edges)
}

/// Tests the crowd's pairs that are not yet connected. Blocks follow the components so far, so
/// that most pairs inside a large one are never even proposed.
async fn join_crowd(
    resources: &Resources,
    crowd: &Arc<RankedCrowd>,
    test: &PairTest,
    sets: &mut UnionFind,
) -> Result<()> {
    /// A component of this size gets blocks of its own.
    const LARGE: usize = 256;
    let mut order: Vec<(u32, usize)> = (crowd.ranks.iter().enumerate())
        .map(|(member, &rank)| (sets.find(rank), member))
        .collect();
    order.sort_unstable();
    let mut members: Vec<Vec<usize>> = Vec::new();
    let mut of_small_components = Vec::new();
    for component in order.chunk_by(|a, b| a.0 == b.0) {
        let rows: Vec<usize> = component.iter().map(|member| member.1).collect();
        if rows.len() >= LARGE {
            members.extend(rows.chunks(BLOCK_ROWS).map(<[_]>::to_vec));
        } else {
            of_small_components.extend(rows);
        }
    }
    members.extend(of_small_components.chunks(BLOCK_ROWS).map(<[_]>::to_vec));
    let blocks = crowd.blocks(resources, test, members).await?;
    (resources.progress).begin("joining dense clusters", Some(blocks.len()));
    for at in 0..blocks.len() {
        let roots_of = |block: &Block| block.ranks.iter().map(|&rank| sets.find(rank)).collect();
        let roots: Vec<Vec<u32>> = blocks[at..].iter().map(roots_of).collect();
        let shared = Arc::clone(&blocks);
        let compare =
            move |step: usize| bridges(&shared[at], &roots[0], &shared[at + step], &roots[step]);
        let found = resources.workers.map(0..blocks.len() - at, compare);
        for (a, b) in found.try_concat().await? {
            sets.join(a, b);
        }
        resources.progress.advance(1);
    }
    Ok(())
}

/// The pairs of components that have a match between two blocks. Each block comes with the roots of its rows' components.
fn bridges(
    block: &Block,
    roots: &[u32],
    other: &Block,
    other_roots: &[u32],
) -> Result<Vec<(u32, u32)>> {
    // When the other block is all one component, one match with it is enough for a row.
    let is_one_component = other_roots.iter().all(|&root| root == other_roots[0]);
    let rows: Vec<usize> = (0..roots.len())
        .filter(|&row| !is_one_component || roots[row] != other_roots[0])
        .collect();
    let mut joined = HashSet::new();
    block.candidates(&rows, other, |own, row| {
        let pair = (roots[own], other_roots[row]);
        if pair.0 != pair.1 && !joined.contains(&pair) {
            if block.verify(own, other, row)?.is_none() {
                return Ok(Continue(()));
            }
            joined.insert(pair);
        }
        Ok(if is_one_component {
            Break(())
        } else {
            Continue(())
        })
    })?;
    Ok(joined.into_iter().collect())
}
