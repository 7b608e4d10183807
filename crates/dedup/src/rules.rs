//! The three keep rules.

use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use sieve_runtime::Resources;

use crate::graph::Graph;
use crate::links::{Keeper, Link, Links, PURPOSE, no_links};
use crate::scans::{claims, first_ahead, join_crowd};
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
        let mut references = no_links(resources, self.rows)?;
        for (slot, link) in references.iter_mut().zip(self.references.iter()) {
            *slot = link.filter(|link| test.is_reached_by(link.score));
        }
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
        // Each row takes a step within its block, and another against the later blocks.
        let blocks = self.crowd_by_rank(resources, test, 2).await?;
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
                    let own_claims = resources.workers.run_here(|| claims(block, &[row], block));
                    for edge in own_claims.await? {
                        edge.link().offer(&mut links[edge.behind as usize]);
                    }
                }
                resources.progress.advance(1);
            }
            let tasks = block.tasks(kept, at + 1..blocks.len())?;
            let mut tasks_left = tasks.len();
            let mut steps_left = block.ranks.len();
            let shared = Arc::clone(&blocks);
            let claim = move |(other, rows): (usize, Vec<usize>)| {
                claims(&shared[at], &rows, &shared[other])
            };
            let mut found = resources.workers.map(tasks, claim);
            while let Some(edges) = found.try_next().await? {
                for edge in edges {
                    edge.link().offer(&mut links[edge.behind as usize]);
                }
                let steps = steps_left / tasks_left;
                resources.progress.advance(steps);
                steps_left -= steps;
                tasks_left -= 1;
            }
            resources.progress.advance(steps_left);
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
        let blocks = self.crowd_by_rank(resources, test, 1).await?;
        let mut tasks = Vec::new();
        for (at, block) in blocks.iter().enumerate() {
            let unclaimed: Vec<usize> = (0..block.ranks.len())
                .filter(|&row| links[block.ranks[row] as usize].is_none())
                .collect();
            (resources.progress).advance(block.ranks.len() - unclaimed.len());
            tasks.extend(block.pieces(&unclaimed).map(|rows| (at, rows)));
        }
        let search = move |(at, rows): (usize, Vec<usize>)| {
            Ok((rows.len(), first_ahead(&blocks, at, rows)?))
        };
        let mut found = resources.workers.map(tasks, search);
        while let Some((rows, edges)) = found.try_next().await? {
            for edge in edges {
                edge.link().offer(&mut links[edge.behind as usize]);
            }
            resources.progress.advance(rows);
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
        mut links: Links,
    ) -> Result<Links> {
        let memory = resources.memory.reservation(PURPOSE);
        let mut sets = UnionFind::held_by(&memory, self.rows as u32)?;
        for edge in self.edges_under(test) {
            sets.join(edge.ahead, edge.behind);
        }
        if let Some(crowd) = &self.crowd {
            // The greedy pass cheaply joins most of each cluster, so that few pairs are left to test.
            let unclaimed = no_links(resources, self.rows)?;
            let claims = self.greedy(resources, test, unclaimed).await?;
            for (rank, link) in claims.iter().enumerate() {
                if let Some(Keeper::Own(ahead)) = link.map(|link| link.keeper) {
                    sets.join(ahead, rank as u32);
                }
            }
            join_crowd(resources, crowd, test, &mut sets).await?;
        }
        // A component that touches the reference table goes to the match of its first such row.
        let mut owners = resources.memory.repeat(PURPOSE, None, self.rows)?;
        for (rank, link) in links.iter().enumerate() {
            let owner = &mut owners[sets.find(rank as u32) as usize];
            *owner = owner.or(link.map(|link| link.keeper));
        }
        for (link, rank) in links.iter_mut().zip(0..) {
            let root = sets.find(rank);
            *link = owners[root as usize]
                .or((root != rank).then_some(Keeper::Own(root)))
                .map(uncompared);
        }
        Ok(links)
    }
}

fn uncompared(keeper: Keeper) -> Link {
    Link {
        keeper,
        score: f64::NAN,
    }
}
