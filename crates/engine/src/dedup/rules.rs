//! The three keep rules.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;

use super::crowd::{BLOCK_ROWS, CrowdBlock};
use super::{Crowd, Edge, Graph, Keeper, Link, Rule, UnionFind};
use crate::runtime::Resources;
use sieve_kernel::Next;

/// For each row by rank, the row it is dropped in favour of.
type Links = Vec<Option<Link>>;

impl Graph {
    /// For each row by rank: `None` if it is kept, or else the kept row that stands for it.
    pub async fn resolve(&self, resources: &Resources, rule: Rule, tau: f64) -> Result<Links> {
        let mut references: Links = (self.references.iter())
            .map(|link| link.filter(|link| link.similarity >= tau))
            .collect();
        references.resize(self.rows, None);
        match rule {
            Rule::Greedy => self.greedy(resources, tau, references).await,
            Rule::Earlier => self.earlier(resources, tau, references).await,
            Rule::Components => self.components(resources, tau, references).await,
        }
    }

    pub(super) fn edges_at(&self, tau: f64) -> impl Iterator<Item = &Edge> {
        self.edges.iter().filter(move |edge| edge.similarity >= tau)
    }

    pub(super) async fn crowd_by_rank(
        &self,
        resources: &Resources,
        tau: f64,
    ) -> Result<Arc<[CrowdBlock]>> {
        match &self.crowd {
            Some(crowd) => crowd.blocks_by_rank(resources, tau).await,
            None => Ok(Arc::new([])),
        }
    }

    /// Walks the ranks. A row that nothing has claimed is kept, and claims its matches behind it.
    /// In the crowd only kept rows are ever compared with others, and a dense cluster keeps few.
    async fn greedy(&self, resources: &Resources, tau: f64, mut links: Links) -> Result<Links> {
        let blocks = self.crowd_by_rank(resources, tau).await?;
        resources
            .progress
            .begin("resolving dense clusters", Some(blocks.len()));
        let mut edges = self.edges_at(tau).peekable();
        let mut claim_listed_before = |end: u32, links: &mut Links| {
            while let Some(edge) = edges.next_if(|edge| edge.ahead < end) {
                if links[edge.ahead as usize].is_none() {
                    offer(
                        &mut links[edge.behind as usize],
                        edge.ahead,
                        edge.similarity,
                    );
                }
            }
        };
        for (at, block) in blocks.iter().enumerate() {
            let mut kept = Vec::new();
            for (row, &rank) in block.ranks.iter().enumerate() {
                claim_listed_before(rank, &mut links);
                if links[rank as usize].is_none() {
                    kept.push(row);
                    claim(block, &[row], block, |behind, ahead, s| {
                        offer(&mut links[block.ranks[behind] as usize], ahead, s)
                    });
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
                claim(&shared[at], &kept, &shared[other], |row, ahead, s| {
                    offer(&mut best[row], ahead, s)
                });
                Ok((other, best))
            });
            while let Some((other, best)) = claims.try_next().await? {
                for (&rank, link) in blocks[other].ranks.iter().zip(best) {
                    link.inspect(|link| keep_better(&mut links[rank as usize], *link));
                }
            }
            resources.progress.advance(1);
        }
        claim_listed_before(u32::MAX, &mut links);
        Ok(links)
    }

    /// A row of the crowd looks at the rows ahead of it only until one matches.
    async fn earlier(&self, resources: &Resources, tau: f64, mut links: Links) -> Result<Links> {
        for edge in self.edges_at(tau) {
            offer(
                &mut links[edge.behind as usize],
                edge.ahead,
                edge.similarity,
            );
        }
        let blocks = self.crowd_by_rank(resources, tau).await?;
        resources
            .progress
            .begin("resolving dense clusters", Some(blocks.len()));
        let unclaimed = |block: &CrowdBlock| -> Vec<usize> {
            (0..block.ranks.len())
                .filter(|&row| links[block.ranks[row] as usize].is_none())
                .collect()
        };
        let work: Vec<_> = blocks.iter().map(unclaimed).enumerate().collect();
        let mut found = resources
            .workers
            .map(work, move |(at, rows)| Ok(first_ahead(&blocks, at, rows)));
        while let Some(edges) = found.try_next().await? {
            for edge in edges {
                offer(
                    &mut links[edge.behind as usize],
                    edge.ahead,
                    edge.similarity,
                );
            }
            resources.progress.advance(1);
        }
        // The row ahead may itself be dropped, and then its keeper stands for both.
        for rank in 0..links.len() {
            if let Some(Link {
                keeper: Keeper::Own(ahead),
                ..
            }) = links[rank]
                && let Some(link) = links[ahead as usize]
            {
                links[rank] = Some(uncompared(link.keeper));
            }
        }
        Ok(links)
    }

    async fn components(
        &self,
        resources: &Resources,
        tau: f64,
        references: Links,
    ) -> Result<Links> {
        let mut sets = UnionFind::new(self.rows as u32);
        self.edges_at(tau)
            .for_each(|edge| sets.join(edge.ahead, edge.behind));
        if let Some(crowd) = &self.crowd {
            // The greedy pass cheaply joins most of each cluster, so that few pairs are left to test.
            let claims = self.greedy(resources, tau, vec![None; self.rows]).await?;
            for (rank, link) in claims.into_iter().enumerate() {
                if let Some(Link {
                    keeper: Keeper::Own(ahead),
                    ..
                }) = link
                {
                    sets.join(ahead, rank as u32);
                }
            }
            join_crowd(resources, crowd, tau, &mut sets).await?;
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
        similarity: f64::NAN,
    }
}

fn offer(slot: &mut Option<Link>, ahead: u32, similarity: f64) {
    keep_better(
        slot,
        Link {
            keeper: Keeper::Own(ahead),
            similarity,
        },
    );
}

/// The more similar wins, and then the one ahead.
pub fn keep_better(slot: &mut Option<Link>, link: Link) {
    if slot.is_none_or(|old| (link.similarity, old.keeper) > (old.similarity, link.keeper)) {
        *slot = Some(link);
    }
}

/// Calls `each(row of other, rank ahead, similarity)` for the matches behind `block`'s rows `kept`.
fn claim(
    block: &CrowdBlock,
    kept: &[usize],
    other: &CrowdBlock,
    mut each: impl FnMut(usize, u32, f64),
) {
    block.candidates(kept, other, |own, row| {
        if other.ranks[row] > block.ranks[own]
            && let Some(similarity) = block.verify(own, other, row)
        {
            each(row, block.ranks[own], similarity);
        }
        Next::Continue
    });
}

/// The first match ahead of each of `rows` of block `at` that has one.
fn first_ahead(blocks: &[CrowdBlock], at: usize, mut rows: Vec<usize>) -> Vec<Edge> {
    let (block, mut edges) = (&blocks[at], Vec::new());
    let mut settled = vec![false; block.ranks.len()];
    for other in &blocks[..=at] {
        block.candidates(&rows, other, |own, row| {
            let (ahead, behind) = (other.ranks[row], block.ranks[own]);
            if ahead >= behind {
                return Next::Stop;
            }
            let Some(similarity) = block.verify(own, other, row) else {
                return Next::Continue;
            };
            settled[own] = true;
            edges.push(Edge {
                ahead,
                behind,
                similarity,
            });
            Next::Stop
        });
        rows.retain(|&row| !settled[row]);
    }
    edges
}

/// Tests the crowd's pairs that are not yet connected. Blocks follow the components so far, so
/// that most pairs inside a large one are never even screened.
async fn join_crowd(
    resources: &Resources,
    crowd: &Arc<Crowd>,
    tau: f64,
    sets: &mut UnionFind,
) -> Result<()> {
    /// A component of this size gets blocks of its own.
    const LARGE: usize = 256;
    let mut order: Vec<(u32, usize)> = (crowd.ranks.iter().enumerate())
        .map(|(at, &rank)| (sets.find(rank), at))
        .collect();
    order.sort_unstable();
    let (mut members, mut small): (Vec<Vec<usize>>, Vec<usize>) = Default::default();
    for component in order.chunk_by(|a, b| a.0 == b.0) {
        let rows: Vec<usize> = component.iter().map(|member| member.1).collect();
        match rows.len() >= LARGE {
            true => members.extend(rows.chunks(BLOCK_ROWS).map(<[_]>::to_vec)),
            false => small.extend(rows),
        }
    }
    members.extend(small.chunks(BLOCK_ROWS).map(<[_]>::to_vec));
    let blocks = crowd.blocks(resources, tau, members).await?;
    resources
        .progress
        .begin("joining dense clusters", Some(blocks.len()));
    for at in 0..blocks.len() {
        let roots_of =
            |block: &CrowdBlock| block.ranks.iter().map(|&rank| sets.find(rank)).collect();
        let roots: Vec<Vec<u32>> = blocks[at..].iter().map(roots_of).collect();
        let shared = Arc::clone(&blocks);
        let compare = move |step: usize| {
            let rooted = |step: usize| RootedBlock {
                block: &shared[at + step],
                roots: &roots[step],
            };
            Ok(bridges(rooted(0), rooted(step)))
        };
        for (a, b) in resources
            .workers
            .map(0..blocks.len() - at, compare)
            .try_concat()
            .await?
        {
            sets.join(a, b);
        }
        resources.progress.advance(1);
    }
    Ok(())
}

/// A block, and the root of each of its rows' components.
struct RootedBlock<'a> {
    block: &'a CrowdBlock,
    roots: &'a [u32],
}

/// Matches that connect all the components that match between two blocks.
fn bridges(own: RootedBlock, other: RootedBlock) -> Vec<(u32, u32)> {
    let (block, roots) = (own.block, own.roots);
    let (other, other_roots) = (other.block, other.roots);
    let only_root = other_roots
        .iter()
        .all(|&root| root == other_roots[0])
        .then(|| other_roots[0]);
    let rows: Vec<usize> = (0..roots.len())
        .filter(|&row| Some(roots[row]) != only_root)
        .collect();
    let mut bridges = Vec::new();
    let mut joined = HashSet::new();
    block.candidates(&rows, other, |own, row| {
        let pair = (roots[own], other_roots[row]);
        if pair.0 != pair.1 && !joined.contains(&pair) {
            if block.verify(own, other, row).is_none() {
                return Next::Continue;
            }
            joined.insert(pair);
            bridges.push(pair);
        }
        if only_root.is_some() {
            Next::Stop
        } else {
            Next::Continue
        }
    });
    bridges
}
