//! The screen: which rows of a partition can still match which queries, from sketches alone.
//!
//! Sketches `a` and `b` are within `r` when `a·b - |b|²/2 ≥ (|a|² - r²)/2`. The left side is a
//! row's *score*, one multiply-add chain that starts at the row's bias. The right side is the
//! query's *limit*.

use super::codes::{Codes, fill_queries};
use super::packed::{BLOCK_ROWS, Lanes, Survivors, TILE_ROWS, for_tile_rows, set_bits};
use super::sketch::{SketchRef, Sketcher, Sketches};
use super::survivors::{Next, Pipeline, QueryLimits, STOPPED, Visitor};
use super::{Isa, Kernel, with_isa};

/// A partition's sketches, laid out for the dot-product instructions.
#[derive(Debug)]
pub struct PackedSketches {
    codes: Codes,
    bias: Vec<Lanes>,
    max_error: f32,
    fine: Option<Box<Sketches>>,
}

/// Takes the survivors of the multiplication.
pub(super) trait Sink {
    /// The least scores of the queries from `first` on.
    fn tile_limits(&self, first: usize) -> [i32; TILE_ROWS];
    fn push(&mut self, query: usize, row: usize, score: i32);
    /// Called after each block that had survivors.
    fn advance(&mut self) {}
}

/// Hands survivors on as they come.
struct Direct<'a, F> {
    limits: QueryLimits<'a>,
    each: F,
}

impl<F: FnMut(usize, usize)> Sink for Direct<'_, F> {
    #[inline(always)]
    fn tile_limits(&self, first: usize) -> [i32; TILE_ROWS] {
        self.limits.of_tile(first)
    }

    #[inline(always)]
    fn push(&mut self, query: usize, row: usize, _: i32) {
        (self.each)(query, row);
    }
}

impl PackedSketches {
    pub fn new(sketches: Sketches) -> Self {
        Self {
            codes: Codes::new(&sketches.words, sketches.stride),
            bias: sketches.bias(),
            max_error: sketches.max_error,
            fine: sketches.fine,
        }
    }

    /// The memory that the sketches of `rows` rows take.
    pub fn bytes_for(rows: usize, sketcher: &Sketcher) -> usize {
        rows * sketcher.row_bytes() + BLOCK_ROWS * sketcher.width()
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
        let limits = QueryLimits::new(
            sketcher,
            queries,
            self.max_error,
            self.fine.as_deref(),
            |_| tau,
        );
        with_isa!(kernel, isa => {
            let mut pipeline = Pipeline::new(isa, limits, visitor);
            self.codes.find_all(isa, &Sketches::words_of(queries), &self.bias, &mut pipeline);
            pipeline.finish();
        });
    }

    /// Calls `each(query, row)` for the pairs that pass the first screen, with the rows below `end`
    /// and maybe a few more. `tau` gives each query's threshold, which never rises.
    pub fn candidates(
        &self,
        kernel: Kernel,
        sketcher: &Sketcher,
        queries: &[SketchRef],
        tau: impl Fn(usize) -> f64,
        end: usize,
        each: impl FnMut(usize, usize),
    ) {
        let limits = QueryLimits::new(sketcher, queries, self.max_error, None, tau);
        let (blocks, mut sink) = (end.div_ceil(BLOCK_ROWS), Direct { limits, each });
        with_isa!(kernel, isa => self.codes.find_all(isa, &Sketches::words_of(queries), &self.bias[..blocks], &mut sink));
    }
}

impl Codes {
    /// Gives `sink` the scores that reach their limits: one tile of queries after another, against
    /// as many blocks as `bias` has. `words` has the queries end to end.
    pub(super) fn find_all<I: Isa>(
        &self,
        isa: I,
        words: &[i32],
        bias: &[Lanes],
        sink: &mut impl Sink,
    ) {
        let stride = self.packed.words();
        let (mut tile, mut found) = (vec![[0; TILE_ROWS]; stride], Survivors::NONE);
        for (words, first) in words
            .chunks(TILE_ROWS * stride)
            .zip((0..).step_by(TILE_ROWS))
        {
            let (count, mut next) = (words.len() / stride, 0);
            fill_queries::<I>(&mut tile, words.chunks_exact(stride));
            while let limits = sink.tile_limits(first)
                && limits != [STOPPED; TILE_ROWS]
                && let Some(block) = for_tile_rows!(
                    count,
                    isa.find_survivors(&tile, &limits, self, bias, next, &mut found)
                )
            {
                let masks = found.masks[..count].iter().rev();
                for q in set_bits(masks.fold(0, |any, &mask| any << 1 | u64::from(mask != 0))) {
                    for lane in set_bits(found.masks[q]) {
                        sink.push(
                            first + q,
                            block * BLOCK_ROWS + lane,
                            found.scores[q].0[lane],
                        );
                    }
                }
                sink.advance();
                next = block + 1;
            }
        }
    }
}
