//! The results of a finished block of queries.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::block::QueryBlock;
use super::matches::{Copies, Found};
use super::{Match, QueryBatch, Search};
use crate::scheduler::calibration::{WindowHistogram, least_window};

pub struct Answers {
    search: Arc<Search>,
    block: Arc<QueryBlock>,
}

impl Answers {
    pub(super) fn new(search: Arc<Search>, block: Arc<QueryBlock>) -> Self {
        Self { search, block }
    }

    pub fn queries(&self) -> &QueryBatch {
        &self.block.batch
    }

    /// Whether the query had more matches than [`Keep::AtMost`](super::Keep::AtMost) allows.
    pub fn is_crowded(&self, query: usize) -> bool {
        self.block.crowded[query].load(Ordering::Relaxed)
    }

    /// Moves the query's matches out, best first.
    pub fn take_matches(&self, query: usize) -> Vec<Match> {
        let mut found = self.block.found[query].lock();
        let mut matches = std::mem::take(&mut found.rows).into_vec();
        matches.append(&mut found.tied);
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
        let partition = shard.screens().partitions[own].get().into_iter();
        let rows = partition.flat_map(move |partition| partition.copies(distinct));
        (rows.map(|row| shard.first_row + row))
            .filter(move |&row| self.block.batch.accepts(query, row))
    }

    /// A match's route, and the least window that finds it there. Only a sample knows the window.
    pub fn trace(&self, query: usize, found: &Match) -> (usize, u32) {
        self.trace_visit(&self.block.found[query].lock(), found.visit)
    }

    fn trace_visit(&self, found: &Found, visit: u32) -> (usize, u32) {
        let first = self.search.route(visit).first_partition;
        let hit_ranks = found.hits.iter().filter_map(|hit| hit.checked_sub(first));
        (
            self.search.route_of[visit as usize] as usize,
            least_window(hit_ranks, visit - first),
        )
    }

    /// Counts each kept match in the histogram of its route.
    pub(super) fn add_to(&self, histograms: &mut [WindowHistogram]) {
        for (query, found) in self.block.found.iter().enumerate() {
            let mut found = found.lock();
            found.hits.sort_unstable();
            let folded = (found.folded.iter())
                .flat_map(|copies| self.unfold(query, copies).map(|_| copies.visit));
            for visit in found.rows.iter().map(|kept| kept.visit).chain(folded) {
                let (route, window) = self.trace_visit(&found, visit);
                histograms[route].add(window);
            }
        }
    }
}
