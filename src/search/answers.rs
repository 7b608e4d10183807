//! The results of a finished block of queries.

use std::sync::Arc;

use super::block::Block;
use super::matches::Copies;
use super::{Match, QueryBatch, Search};
use crate::scheduler::calibration::WindowHistogram;

pub(crate) struct Answers {
    search: Arc<Search>,
    block: Arc<Block>,
}

impl Answers {
    pub(super) fn new(search: Arc<Search>, block: Arc<Block>) -> Self {
        Self { search, block }
    }

    pub fn queries(&self) -> &QueryBatch {
        &self.block.batch
    }

    /// Whether the query had more matches than [`Keep::AtMost`](super::Keep::AtMost) allows.
    pub fn is_crowded(&self, query: usize) -> bool {
        self.block.found[query].lock().crowded
    }

    /// Moves the query's matches out, best first.
    pub fn take_matches(&self, query: usize) -> Vec<Match> {
        let mut found = self.block.found[query].lock();
        let mut matches = std::mem::take(&mut found.rows).into_vec();
        for copies in std::mem::take(&mut found.folded) {
            matches.extend(self.unfold(query, &copies).map(|row| Match {
                similarity: copies.similarity,
                row,
                visit: copies.visit,
            }));
        }
        matches.sort_unstable();
        matches
    }

    /// The place, from 1, of a match's partition in its query's order for that segment.
    pub fn partition_rank(&self, found: &Match) -> u32 {
        found.visit - self.search.route(found.visit).first_partition + 1
    }

    fn unfold(&self, query: usize, copies: &Copies) -> impl Iterator<Item = u32> {
        let (shard, own) = self.search.locate(copies.partition);
        let distinct = copies.distinct as usize;
        let partition = shard.screens.partitions[own].get().into_iter();
        let rows = partition.flat_map(move |partition| partition.copies(distinct));
        (rows.map(|row| shard.first_row + row))
            .filter(move |&row| self.block.batch.accepts(query, row))
    }

    /// Counts each kept match in the histogram of its route.
    pub(super) fn add_to(&self, histograms: &mut [WindowHistogram]) {
        for (query, found) in self.block.found.iter().enumerate() {
            let mut found = found.lock();
            found.hits.sort_unstable();
            let route_of = |visit: u32| self.search.route_of[visit as usize] as usize;
            for hits in found.hits.chunk_by(|&a, &b| route_of(a) == route_of(b)) {
                let route = route_of(hits[0]);
                let first = self.search.routes[route].first_partition;
                let ranks: Vec<u32> = hits.iter().map(|visit| visit - first).collect();
                let folded = (found.folded.iter())
                    .flat_map(|copies| self.unfold(query, copies).map(|_| copies.visit));
                let visits = found.rows.iter().map(|kept| kept.visit).chain(folded);
                let own = visits.filter(|&visit| route_of(visit) == route);
                histograms[route].add(&ranks, own.map(|visit| visit - first));
            }
        }
    }
}
