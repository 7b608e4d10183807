//! Scores the screen's survivors exactly, and records the matches.

use std::sync::atomic::Ordering;

use datafusion_common::{DataFusionError, Result};

use super::admission::PREPAID_MATCH_BYTES;
use super::block::Probe;
use super::matches::Copies;
use super::{Route, Search};
use crate::index::FoldedPartition;
use crate::vectors::RowReader;
use sieve_kernel::{Next, Visitor};

/// For some probes of one microbatch.
pub(super) struct Verifier<'a, 'rows> {
    pub search: &'a Search,
    pub route: &'a Route,
    /// The partition's, across all shards.
    pub number: u32,
    pub partition: &'a FoldedPartition,
    pub rows: &'a mut RowReader<'rows>,
    pub probes: &'a [Probe],
    pub hits: &'a mut [bool],
    /// Whether to record each hit, for calibration.
    pub traced: bool,
    pub verified: usize,
    pub failure: Option<DataFusionError>,
}

impl Verifier<'_, '_> {
    fn verify(&mut self, at: usize, distinct: usize) -> Result<Next> {
        let (search, Probe { block, query, rank }) = (self.search, &self.probes[at]);
        let query = *query as usize;
        let first_row = search.shards[self.route.shard].first_row;
        if self.probes[at].is_moot() {
            return Ok(Next::Stop);
        }
        let copies = self
            .partition
            .copies(distinct)
            .iter()
            .map(|row| first_row + row);
        let mut accepted = copies
            .filter(|&row| block.batch.accepts(query, row))
            .peekable();
        if accepted.peek().is_none() {
            return Ok(Next::Continue);
        }
        self.verified += 1;
        let visit = self.route.first_partition + rank;
        let partition = self.number;
        let copies = |similarity| Copies {
            similarity,
            visit,
            partition,
            distinct: distinct as u32,
        };
        let probe = &self.probes[at];
        let hit = &mut self.hits[at];
        let Some(scorer) = &block.batch.scorer else {
            let row = self.rows.get(self.partition.first_row(distinct))?;
            let similarity = (search.resources.kernel).cosine(block.vectors.get(query), row);
            return record(
                search,
                probe,
                copies(similarity),
                accepted,
                hit,
                self.traced,
            );
        };
        // Rows with one stand-in may still differ, so each is scored.
        let label = block.batch.rows.labels[query];
        let mut next = Next::Continue;
        for row in accepted {
            let scored = copies(scorer.score(label, row)?);
            match record(
                search,
                probe,
                scored,
                std::iter::once(row),
                hit,
                self.traced,
            )? {
                Next::Continue => {}
                Next::Above(score) => next = Next::Above(scorer.least_cosine(label, score)),
                Next::Stop => return Ok(Next::Stop),
            }
        }
        Ok(if *hit {
            next
        } else {
            Next::Above(probe.least_cosine(search))
        })
    }
}

/// If the scored `copies` reach the threshold, gives their `rows` to the probe's query and sets `hit`.
#[inline]
pub(super) fn record(
    search: &Search,
    probe: &Probe,
    copies: Copies,
    rows: impl Iterator<Item = u32>,
    hit: &mut bool,
    traced: bool,
) -> Result<Next> {
    if copies.similarity < search.params.tau {
        return Ok(Next::Continue);
    }
    let block = &probe.block;
    let query = probe.query as usize;
    let mut found = block.found[query].lock();
    // Another core may have found it crowded since.
    if probe.is_moot() {
        return Ok(Next::Stop);
    }
    if traced && !*hit {
        found.hits.push(copies.visit);
    }
    let paid = found.bytes().max(PREPAID_MATCH_BYTES);
    // The screen tightens only from here on, so tau alone decides between hit and empty.
    let next = found.offer(search.params.keep, copies, rows);
    *hit = !matches!(next, Next::Stop);
    if !*hit {
        block.crowded[query].store(true, Ordering::Relaxed);
    }
    if found.bytes() > paid
        && let Err(error) = block.ticket.memory.grow(found.bytes() - paid)
    {
        if block.ticket.is_alone {
            return Err(error);
        }
        block.overflowed.store(true, Ordering::Relaxed);
    }
    Ok(next)
}

impl Visitor for Verifier<'_, '_> {
    fn visit(&mut self, query: usize, row: usize) -> Next {
        self.verify(query, row).unwrap_or_else(|error| {
            self.failure = Some(error);
            Next::Stop
        })
    }

    fn expect_query(&self, query: usize) {
        let probe = &self.probes[query];
        probe.block.vectors.get(probe.query as usize).prefetch();
    }

    fn expect_row(&self, row: usize) {
        self.partition.rows.prefetch(self.partition.first_row(row));
    }
}
