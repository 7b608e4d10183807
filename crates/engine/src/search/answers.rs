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

    /// A match's route, and the least window that finds it there. Only a sample knows the window.
    pub fn trace(&self, query: usize, found: &Match) -> (usize, u32) {
        let trace = |own: &Searched| own.trace_visit(&own.block.found[query].lock(), found.visit);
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
