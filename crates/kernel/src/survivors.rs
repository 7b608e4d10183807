//! Takes the screen's survivors through the fine sketches, if there are any, to their visitor.
//!
//! A survivor's fine sketch and its vectors are nearly always cache misses. So survivors move in
//! groups, and what a group needs next is fetched while the one before it is worked on.

use super::Isa;
use super::limits::{Limit, QueryLimits};
use super::packed::{BLOCK_ROWS, Lanes, TILE_ROWS, set_bits};
use super::screen::Sink;
use super::sketch::Sketches;
use super::vector::prefetch;

/// What a query wants after it has seen a survivor.
#[derive(Clone, Copy, Debug)]
pub enum Next {
    Continue,
    /// Only rows that may be at least this similar.
    Above(f64),
    Stop,
}

/// Receives the pairs that pass the screen, as a query's place in the list and a row.
pub trait Visitor {
    /// A query's rows come in order.
    fn visit(&mut self, query: usize, row: usize) -> Next;
    /// Called a little before a run of the query's visits, so that its vector can be on its way.
    fn expect_query(&self, _query: usize) {}
    /// Likewise.
    fn expect_row(&self, _row: usize) {}
}

impl<F: FnMut(usize, usize) -> Next> Visitor for F {
    fn visit(&mut self, query: usize, row: usize) -> Next {
        self(query, row)
    }
}

/// Enough for the cache misses to overlap, and few enough that a raised limit soon takes effect.
const GROUP: usize = 32;

#[derive(Clone, Copy)]
struct Survivor {
    query: u32,
    row: u32,
    score: i32,
    /// Zero until the fine sketches have been compared.
    distance: i32,
}

impl Survivor {
    #[inline(always)]
    fn reaches(self, limit: Limit) -> bool {
        self.score >= limit.score && self.distance <= limit.distance
    }
}

pub(super) struct Pipeline<'a, I, T, V> {
    isa: I,
    limits: QueryLimits<'a, T>,
    fine_rows: Option<&'a Sketches>,
    visitor: &'a mut V,
    /// Fresh from the screen, then waiting for their fine sketches, then for their vectors.
    fresh: Vec<Survivor>,
    to_refine: Vec<Survivor>,
    to_visit: Vec<Survivor>,
}

impl<'a, I: Isa, T: Fn(usize) -> f64, V: Visitor> Pipeline<'a, I, T, V> {
    pub fn new(
        isa: I,
        limits: QueryLimits<'a, T>,
        fine_rows: Option<&'a Sketches>,
        visitor: &'a mut V,
    ) -> Self {
        Self {
            isa,
            limits,
            fine_rows,
            visitor,
            fresh: Vec::new(),
            to_refine: Vec::new(),
            to_visit: Vec::new(),
        }
    }

    pub fn finish(mut self) {
        (0..3).for_each(|_| self.step());
    }

    #[inline(never)]
    fn step(&mut self) {
        for pair in self.to_visit.drain(..) {
            let query = pair.query as usize;
            // The limit may have risen since the pair was found.
            if pair.reaches(self.limits.of(query)) {
                match self.visitor.visit(query, pair.row as usize) {
                    Next::Continue => {}
                    Next::Above(floor) => self.limits.raise(query, floor),
                    Next::Stop => self.limits.stop(query),
                }
            }
        }
        self.isa.vectorize(
            #[inline(always)]
            || self.refine(),
        );
        let mut last_query = None;
        for pair in self.to_visit.iter().take(GROUP) {
            if last_query.replace(pair.query) != Some(pair.query) {
                self.visitor.expect_query(pair.query as usize);
            }
            self.visitor.expect_row(pair.row as usize);
        }
        std::mem::swap(&mut self.fresh, &mut self.to_refine);
    }

    #[inline(always)]
    fn refine(&mut self) {
        for mut pair in self.to_refine.drain(..) {
            let limit = self.limits.of(pair.query as usize);
            if let Some(rows) = self.fine_rows.filter(|_| pair.reaches(limit)) {
                let query = self.limits.fine_query(pair.query as usize);
                pair.distance = (self.isa).squared_distance(query, rows.codes(pair.row as usize));
            }
            if pair.reaches(limit) {
                self.to_visit.push(pair);
            }
        }
    }
}

impl<I: Isa, T: Fn(usize) -> f64, V: Visitor> Sink for Pipeline<'_, I, T, V> {
    #[inline(always)]
    fn begin_tile(&mut self) {
        self.limits.add_tile();
    }

    #[inline(always)]
    fn tile_limits(&self, first: usize) -> [i32; TILE_ROWS] {
        self.limits.of_tile(first)
    }

    #[inline(always)]
    fn push(&mut self, query: usize, block: usize, mask: u64, scores: &Lanes) {
        if (self.fresh.last()).is_none_or(|last| last.query as usize != query) {
            prefetch(self.limits.fine_query(query));
        }
        for lane in set_bits(mask) {
            let row = block * BLOCK_ROWS + lane;
            // A longer group is in a dense cluster, whose rows are soon all in cache.
            if let Some(rows) = self.fine_rows.filter(|_| self.fresh.len() < 2 * GROUP) {
                prefetch(rows.row(row));
            }
            self.fresh.push(Survivor {
                query: query as u32,
                row: row as u32,
                score: scores.0[lane],
                distance: 0,
            });
        }
    }

    /// Moves every group on, if a new one is ready.
    #[inline(always)]
    fn advance(&mut self) {
        if self.fresh.len() >= GROUP {
            self.step();
        }
    }
}
