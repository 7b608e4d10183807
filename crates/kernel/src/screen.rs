//! The screen: which rows of a partition can still match which queries, from sketches alone.
//!
//! Sketches `a` and `b` are within `r` when `a·b - |b|²/2 ≥ (|a|² - r²)/2`. The left side is a
//! row's *score*, one multiply-add chain that starts at the row's bias. The right side is the
//! query's *limit*.

use std::ops::Range;

use super::codes::{Codes, QueryTiles};
use super::limits::{QueryLimits, RowErrors, STOPPED};
use super::packed::{Lanes, Survivors, TILE_ROWS, Tile, for_tile_rows};
use super::sketch::{SketchRef, Sketcher, Sketches};
use super::survivors::{Next, Pipeline, Visitor};
use super::{Isa, Kernel, Movable, Slab, with_isa};

/// A partition's sketches, laid out for the dot-product instructions.
#[derive(Debug)]
pub struct PackedSketches {
    codes: Codes,
    bias: Slab<Lanes>,
    max_error: f32,
    fine: Option<Box<Sketches>>,
}

/// Takes the survivors of the multiplication.
pub(super) trait Sink {
    /// Called once for each tile, in order, before its limits are asked for.
    fn begin_tile(&mut self) {}
    /// The least scores of the queries from `first` on.
    fn tile_limits(&self, first: usize) -> [i32; TILE_ROWS];
    /// Takes a query's survivors in one block. `mask` has a bit for each, and is not zero.
    fn push(&mut self, query: usize, block: usize, mask: u64, scores: &Lanes);
    /// Called after each block that had survivors.
    fn advance(&mut self) {}
}

impl PackedSketches {
    pub fn new(sketches: Sketches) -> Self {
        Self {
            codes: Codes::new(&sketches.words, sketches.stride),
            bias: sketches.bias().into(),
            max_error: sketches.max_error,
            fine: sketches.fine,
        }
    }

    /// The arrays that grow with the rows.
    pub fn slabs(&mut self) -> Vec<&mut dyn Movable> {
        let mut slabs = self.codes.slabs();
        slabs.push(&mut self.bias);
        slabs.extend(self.fine.iter_mut().flat_map(|fine| fine.slabs()));
        slabs
    }

    /// Visits each pair that may be at least `tau` similar. Each query is a row of some sketches
    /// made by `sketcher`, as these were.
    pub fn screen(
        &self,
        kernel: Kernel,
        sketcher: &Sketcher,
        queries: &[SketchRef],
        tau: f64,
        visit: impl FnMut(usize, usize) -> Next,
    ) {
        self.screen_into(kernel, sketcher, queries, tau, &mut { visit });
    }

    pub fn screen_into(
        &self,
        kernel: Kernel,
        sketcher: &Sketcher,
        queries: &[SketchRef],
        tau: f64,
        visitor: &mut impl Visitor,
    ) {
        let fine = self.fine.as_deref();
        let errors = RowErrors {
            coarse: self.max_error,
            fine: fine.map_or(0.0, |fine| fine.max_error),
        };
        let limits = QueryLimits::new(sketcher, queries, errors, |_| tau);
        with_isa!(kernel, isa => {
            let mut pipeline = Pipeline::new(isa, limits, fine, visitor);
            self.codes.find_all(isa, queries, &self.bias, &mut pipeline);
            pipeline.finish();
        });
    }
}

impl Codes {
    /// Gives `sink` the scores that reach their limits: one tile of queries after another, against
    /// as many blocks as `bias` has.
    pub(super) fn find_all<I: Isa>(
        &self,
        isa: I,
        queries: &[SketchRef],
        bias: &[Lanes],
        sink: &mut impl Sink,
    ) {
        isa.vectorize(
            #[inline(always)]
            || self.find_in_tiles(isa, queries, bias, sink),
        );
    }

    #[inline(always)]
    fn find_in_tiles<I: Isa>(
        &self,
        isa: I,
        queries: &[SketchRef],
        bias: &[Lanes],
        sink: &mut impl Sink,
    ) {
        /// The queries are scattered in memory, so each is fetched while the two tiles before it are multiplied.
        const AHEAD: usize = 2 * TILE_ROWS;
        let (early, later) = queries.split_at(AHEAD.min(queries.len()));
        for (sketches, row) in early {
            sketches.prefetch(*row);
        }
        let mut later = later.chunks(TILE_ROWS);
        let mut tiles = QueryTiles::new(self.packed.words());
        let mut found = Survivors::NONE;
        for (own, first) in queries.chunks(TILE_ROWS).zip((0..).step_by(TILE_ROWS)) {
            for (sketches, row) in later.next().unwrap_or_default() {
                sketches.prefetch(*row);
            }
            let tile = tiles.next(isa, own.iter().map(|&(sketches, row)| sketches.row(row)));
            self.find_in_blocks(isa, &tile, first..first + own.len(), bias, &mut found, sink);
        }
    }

    /// Does the same for one tile, which has the queries at the places `queries`. `found` is only room to work in.
    #[inline(always)]
    pub(super) fn find_in_blocks<I: Isa>(
        &self,
        isa: I,
        tile: &Tile,
        queries: Range<usize>,
        bias: &[Lanes],
        found: &mut Survivors,
        sink: &mut impl Sink,
    ) {
        sink.begin_tile();
        let mut next = 0;
        while let limits = sink.tile_limits(queries.start)
            && limits != [STOPPED; TILE_ROWS]
            && let Some(block) = for_tile_rows!(
                queries.len(),
                isa.find_survivors(tile, &limits, self, bias, next, found)
            )
        {
            for q in found.queries(queries.len()) {
                sink.push(queries.start + q, block, found.masks[q], &found.scores[q]);
            }
            sink.advance();
            next = block + 1;
        }
    }
}
