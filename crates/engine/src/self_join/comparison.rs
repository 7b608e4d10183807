//! Compares rows with a block of others: the screen, then exact scores.

use std::time::Instant;

use datafusion_common::Result;
use sieve_kernel::{GatheredSketches, SketchRef};

use super::rows::{RowId, Rows};
use super::tally::Tally;
use super::{MatchedPair, cut};
use crate::search::{Scorer, SearchMetrics};
use crate::vectors::MemoryRows;

/// Few enough that their sketches stay in cache.
pub(super) const BLOCK_ROWS: usize = 1024;
/// Rows screened against a block at a time. In a dense cluster they all survive, until scored.
const STEP_ROWS: usize = 64;
/// Survivors are scored in batches, so that their vectors' cache misses or reads overlap.
const BATCH_PAIRS: usize = 2048;
/// The most that a batch reads from disk. It is not charged to the pool.
const BATCH_BYTES: usize = 4 << 20;
/// How many pairs ahead a vector is fetched.
const PREFETCH_PAIRS: usize = 4;

/// Rows to be compared with. They are packed when first needed.
pub(super) struct Block<'a> {
    ids: &'a [RowId],
    all: Option<GatheredSketches<'a>>,
    /// Includes every row that a crowded visitor must still be compared with.
    listening: Option<(Vec<RowId>, Option<GatheredSketches<'a>>)>,
}

impl<'a> Block<'a> {
    pub fn new(ids: &'a [RowId]) -> Self {
        Self {
            ids,
            all: None,
            listening: None,
        }
    }

    pub fn len(&self) -> usize {
        self.ids.len()
    }
}

pub(super) struct Comparison<'a> {
    rows: &'a Rows,
    tally: &'a Tally,
    metrics: &'a SearchMetrics,
    /// Whether a visitor and a row are this comparison's to score.
    is_own: &'a dyn Fn(RowId, RowId) -> bool,
    /// The visitor, and then the row.
    survivors: Vec<[RowId; 2]>,
    /// By id, with the visitor first.
    matches: Vec<MatchedPair>,
    started: Instant,
}

impl<'a> Comparison<'a> {
    pub fn new(
        rows: &'a Rows,
        tally: &'a Tally,
        metrics: &'a SearchMetrics,
        is_own: &'a dyn Fn(RowId, RowId) -> bool,
    ) -> Self {
        Self {
            rows,
            tally,
            metrics,
            is_own,
            survivors: Vec::new(),
            matches: Vec::new(),
            started: Instant::now(),
        }
    }

    /// Compares each row of `block` with those before it.
    pub fn within(&mut self, block: &mut Block<'a>) -> Result<()> {
        let ids = block.ids;
        for some in cut(0..ids.len(), STEP_ROWS) {
            let before = &ids[..some.start];
            let own = &ids[some.clone()];
            if before.last().is_none_or(|&id| self.tally.is_crowded(id)) {
                // In a dense cluster these crowd each other, and then need not meet the crowd before them.
                self.among(own)?;
                let (crowded, others) = self.crowded_and_others(own);
                let listening = Vec::from_iter(
                    before
                        .iter()
                        .copied()
                        .filter(|&id| self.tally.is_listening(id)),
                );
                self.screen(&crowded, &listening, &mut None, listening.len(), |_, _| {
                    true
                });
                self.screen(&others, ids, &mut block.all, before.len(), |_, row| {
                    row < before.len()
                });
            } else {
                let is_before = |visitor: usize, row: usize| row < some.start + visitor;
                self.screen(own, ids, &mut block.all, some.end, is_before);
            }
            self.score_if_many()?;
        }
        Ok(())
    }

    /// Compares a few rows with each other. If they may be a dense cluster, it settles that at once.
    fn among(&mut self, ids: &[RowId]) -> Result<()> {
        let rows = self.rows;
        let tally = self.tally;
        let earlier = self.survivors.len();
        self.screen(ids, ids, &mut None, ids.len(), |visitor, row| row < visitor);
        if 3 * (self.survivors.len() - earlier) < ids.len() * ids.len() {
            return Ok(());
        }
        if rows.sameness.scorer.is_none() {
            // Rows of one group within half the threshold's angle of one row all match each other. That holds only
            // while the test has no condition on pairs but their groups.
            let half_angle = ((1.0 + rows.sameness.test.tau()) / 2.0).sqrt() + 1e-6;
            let vectors = rows.vectors(ids)?;
            let is_close = |&at: &usize| {
                rows.group(ids[at]) == rows.group(ids[0])
                    && rows.kernel.cosine(vectors.get(0), vectors.get(at)) >= half_angle
            };
            tally.record_clique(&Vec::from_iter(
                (0..ids.len()).filter(is_close).map(|at| ids[at]),
            ));
            self.metrics.pairs_verified.add(ids.len());
            self.survivors.retain(|&[a, b]| tally.wants(a, b));
        }
        self.score()
    }

    /// Compares `visitors` with the rows of `block`.
    pub fn across(&mut self, block: &mut Block<'a>, visitors: &[RowId]) -> Result<()> {
        let tally = self.tally;
        let ids = block.ids;
        for some in visitors.chunks(3 * STEP_ROWS) {
            let (crowded, others) = self.crowded_and_others(some);
            self.screen(&others, ids, &mut block.all, ids.len(), |_, _| true);
            if !crowded.is_empty() {
                let listening = || ids.iter().copied().filter(|&id| tally.is_listening(id));
                let (ids, packed) = block
                    .listening
                    .get_or_insert_with(|| (listening().collect(), None));
                self.screen(&crowded, ids, packed, ids.len(), |_, _| true);
            }
            self.score_if_many()?;
        }
        Ok(())
    }

    fn crowded_and_others(&self, ids: &[RowId]) -> (Vec<RowId>, Vec<RowId>) {
        // Each row is written to both lists, since a branch could not be predicted.
        let mut crowded = vec![0; ids.len()];
        let mut others = vec![0; ids.len()];
        let mut count = 0;
        for (at, &id) in ids.iter().enumerate() {
            crowded[count] = id;
            others[at - count] = id;
            count += usize::from(self.tally.is_crowded(id));
        }
        crowded.truncate(count);
        others.truncate(ids.len() - count);
        (crowded, others)
    }

    /// The matches that are still wanted, by id.
    pub fn finish(mut self) -> Result<Vec<MatchedPair>> {
        self.score()?;
        self.metrics.search_time.add_elapsed(self.started);
        self.matches.retain(|pair| self.tally.wants(pair.a, pair.b));
        Ok(self.matches)
    }

    /// Screens `visitors` against the first `end` of `ids`. `accepts` takes a place in each.
    fn screen(
        &mut self,
        visitors: &[RowId],
        ids: &[RowId],
        packed: &mut Option<GatheredSketches<'a>>,
        end: usize,
        accepts: impl Fn(usize, usize) -> bool,
    ) {
        if visitors.is_empty() || end == 0 {
            return;
        }
        let rows = self.rows;
        let tally = self.tally;
        let sketches = |ids: &[RowId]| {
            ids.iter()
                .map(|&id| rows.screen(id))
                .collect::<Vec<SketchRef>>()
        };
        let packed = packed.get_or_insert_with(|| GatheredSketches::new(&sketches(ids)));
        let candidates = packed.candidates(
            rows.kernel,
            &rows.sketcher,
            &sketches(visitors),
            |at| rows.least_cosine(visitors[at]),
            end,
            |at, row| {
                let a = visitors[at];
                let b = ids[row];
                accepts(at, row) && tally.wants(a, b) && rows.group(a) == rows.group(b)
            },
        );
        let by_id = |(at, row): (usize, usize)| [visitors[at], ids[row]];
        self.survivors.extend(candidates.into_iter().map(by_id));
        self.metrics.pairs_screened.add(visitors.len() * end);
    }

    fn score_if_many(&mut self) -> Result<()> {
        if self.survivors.len() < BATCH_PAIRS {
            Ok(())
        } else {
            self.score()
        }
    }

    fn score(&mut self) -> Result<()> {
        let rows = self.rows;
        let tally = self.tally;
        let mut scored = 0;
        let batch = (BATCH_BYTES / 2 / rows.load_bytes_per_row().max(1)).clamp(1, BATCH_PAIRS);
        for pairs in self.survivors.chunks(batch) {
            let pairs: Vec<[RowId; 2]> = pairs
                .iter()
                .copied()
                .filter(|&[a, b]| tally.wants(a, b) && rows.allows(a, b) && (self.is_own)(a, b))
                .collect();
            let scores = Scores::new(rows, &pairs)?;
            for (at, &[a, b]) in pairs.iter().enumerate() {
                scores.prefetch(&pairs, at + PREFETCH_PAIRS);
                if tally.wants(a, b) {
                    scored += 1;
                    let similarity = match &scores {
                        Scores::Cosine(vectors) => rows
                            .kernel
                            .cosine(vectors.get(2 * at), vectors.get(2 * at + 1)),
                        Scores::Other(scorer) => {
                            scorer.score(rows.position(a), rows.position(b))?
                        }
                    };
                    if rows.sameness.test.is_reached_by(similarity) {
                        tally.record(a, b);
                        self.matches.push(MatchedPair { a, b, similarity });
                    }
                }
            }
        }
        self.survivors.clear();
        self.metrics.pairs_verified.add(scored);
        Ok(())
    }
}

/// What the exact scores of a batch of pairs come from.
enum Scores<'a> {
    /// Two vectors for each pair.
    Cosine(MemoryRows),
    Other(&'a dyn Scorer),
}

impl<'a> Scores<'a> {
    fn new(rows: &'a Rows, pairs: &[[RowId; 2]]) -> Result<Self> {
        Ok(match &rows.sameness.scorer {
            Some(scorer) => Self::Other(&**scorer),
            None => Self::Cosine(rows.vectors(pairs.as_flattened())?),
        })
    }

    /// Fetches the vectors of pair `at` that the one before it has not.
    fn prefetch(&self, pairs: &[[RowId; 2]], at: usize) {
        if let (Self::Cosine(vectors), Some(pair)) = (self, pairs.get(at)) {
            for side in (0..2).filter(|&side| pair[side] != pairs[at - 1][side]) {
                vectors.get(2 * at + side).prefetch();
            }
        }
    }
}
