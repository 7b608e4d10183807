//! The results of a finished block of queries.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::block::QueryBlock;
use super::matches::{Copies, Found};
use super::{Match, QueryBatch, Search};
use crate::scheduler::calibration::{WindowHistogram, least_window};

pub struct Answers(Source);

enum Source {
    Searched(Searched),
    /// Queries whose matches are known already, by their labels.
    Listed(
        Box<QueryBatch>,
        Box<dyn Fn(u32) -> Vec<Match> + Send + Sync>,
    ),
}

pub(super) struct Searched {
    pub search: Arc<Search>,
    pub block: Arc<QueryBlock>,
}

impl Answers {
    pub(crate) fn listed(
        queries: QueryBatch,
        matches: impl Fn(u32) -> Vec<Match> + Send + Sync + 'static,
    ) -> Self {
        Self(Source::Listed(Box::new(queries), Box::new(matches)))
    }

    fn searched(&self) -> Option<&Searched> {
        match &self.0 {
            Source::Searched(searched) => Some(searched),
            Source::Listed(..) => None,
        }
    }

    pub fn queries(&self) -> &QueryBatch {
        match &self.0 {
            Source::Searched(searched) => &searched.block.batch,
            Source::Listed(queries, _) => queries,
        }
    }

    /// Whether the query had more matches than [`Keep::AtMost`](super::Keep::AtMost) allows.
    pub fn is_crowded(&self, query: usize) -> bool {
        (self.searched()).is_some_and(|own| own.block.crowded[query].load(Ordering::Relaxed))
    }

    /// The query's matches, best first. Ask once for each.
    pub fn take_matches(&self, query: usize) -> Vec<Match> {
        match &self.0 {
            Source::Searched(searched) => searched.take_matches(query),
            Source::Listed(queries, matches) => matches(queries.rows.labels[query]),
        }
    }

    /// The place, from 1, of a match's partition in its query's order for that segment.
    pub fn partition_rank(&self, found: &Match) -> u32 {
        let first = self
            .searched()
            .map_or(0, |own| own.search.route(found.visit).first_partition);
        found.visit - first + 1
    }

    /// Returns a match's route, and the least window that finds it there. Only a sample knows the
    /// window, and it is 0 for a match that should not count in calibration.
    pub fn trace(&self, query: usize, found: &Match) -> (usize, u32) {
        let trace = |own: &Searched| {
            own.trace(
                &own.block.found[query].lock(),
                found.visit,
                found.similarity,
            )
        };
        self.searched().map_or((0, 0), trace)
    }
}

impl Searched {
    pub fn into_answers(self) -> Answers {
        Answers(Source::Searched(self))
    }

    fn take_matches(&self, query: usize) -> Vec<Match> {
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

    fn unfold(&self, query: usize, copies: &Copies) -> impl Iterator<Item = u32> {
        let (shard, own) = self.search.locate(copies.partition);
        let distinct = copies.distinct as usize;
        let partition = shard.screens().partitions[own].get().into_iter();
        let rows = partition.flat_map(move |partition| partition.copies(distinct));
        (rows.map(|row| shard.first_row + row))
            .filter(move |&row| self.block.batch.accepts(query, row))
    }

    fn trace(&self, found: &Found, visit: u32, similarity: f64) -> (usize, u32) {
        let route = self.search.route(visit);
        let rank = visit - route.first_partition;
        let is_copy = self.block.batch.scorer.is_none() && similarity >= 1.0;
        let window = if is_copy && rank == 0 {
            // Copies say nothing of how far to go, and many of them would drown the other matches.
            0
        } else if rank >= route.limit {
            rank + 1
        } else {
            let hits = found.hits.iter();
            least_window(
                hits.filter_map(|hit| hit.checked_sub(route.first_partition)),
                rank,
            )
        };
        (self.search.route_of[visit as usize] as usize, window)
    }

    /// Counts each kept match in the histogram of its route.
    pub(super) fn add_to(&self, histograms: &mut [WindowHistogram]) {
        for (query, found) in self.block.found.iter().enumerate() {
            let mut found = found.lock();
            found.hits.sort_unstable();
            let listed = found.rows.iter().map(|kept| (kept.visit, kept.similarity));
            let folded = found.folded.iter().flat_map(|copies| {
                self.unfold(query, copies)
                    .map(|_| (copies.visit, copies.similarity))
            });
            for (visit, similarity) in listed.chain(folded) {
                let (route, window) = self.trace(&found, visit, similarity);
                histograms[route].add(window);
            }
        }
    }
}
