//! The screen: which rows of a partition can still match which queries, from sketches alone.
//!
//! Sketches `a` and `b` are within `r` when `a·b - |b|²/2 ≥ (|a|² - r²)/2`. The left side is a
//! row's *score*, one multiply-add chain that starts at the row's bias. The right side is the
//! query's *limit*.

use super::packed::{
    BLOCK_ROWS, Lanes, Packed, Survivors, TILE_ROWS, fill_tile, for_tile_rows, set_bits,
};
use super::sketch::{Sketcher, Sketches};
use super::survivors::{Next, Pipeline, QueryLimits, STOPPED, Visitor};
use super::{Isa, Kernel, with_isa};

/// A partition's sketches, laid out for the dot-product instructions.
#[derive(Debug)]
pub struct PackedSketches {
    codes: Packed,
    bias: Vec<Lanes>,
    /// The bias when queries are offset by 128.
    unsigned_bias: Vec<Lanes>,
    max_error: f32,
    fine: Option<Box<Sketches>>,
}

impl PackedSketches {
    pub fn new(sketches: Sketches) -> Self {
        let codes = Packed::new(&sketches.words, sketches.stride);
        // Padding rows score below every limit.
        let mut bias = vec![Lanes([i32::MIN; BLOCK_ROWS]); codes.block_count()];
        let mut unsigned_bias = bias.clone();
        for (row, measure) in sketches.measures.iter().enumerate() {
            let bytes: &[i8] = bytemuck::cast_slice(sketches.row(row));
            let sum: i32 = bytes.iter().map(|&code| i32::from(code)).sum();
            let (block, lane) = (row / BLOCK_ROWS, row % BLOCK_ROWS);
            bias[block].0[lane] = -(measure.squared_length / 2);
            unsigned_bias[block].0[lane] = bias[block].0[lane] - 128 * sum;
        }
        Self {
            codes,
            bias,
            unsigned_bias,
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
        queries: &[(&Sketches, usize)],
        tau: f64,
        visit: impl FnMut(usize, usize) -> Next,
    ) {
        self.screen_into(kernel, sketcher, queries, tau, &mut { visit });
    }

    pub fn screen_into(
        &self,
        kernel: Kernel,
        sketcher: &Sketcher,
        queries: &[(&Sketches, usize)],
        tau: f64,
        visitor: &mut impl Visitor,
    ) {
        // Gathered first, so that the cache misses of scattered queries overlap.
        let mut words = Vec::with_capacity(queries.len() * self.codes.words());
        for &(sketches, row) in queries {
            words.extend_from_slice(sketches.row(row));
        }
        let limits = QueryLimits::new(sketcher, queries, self.max_error, self.fine.as_deref(), tau);
        with_isa!(kernel, isa => self.multiply(isa, &words, Pipeline::new(isa, limits, visitor)));
    }

    /// One tile of queries after another, against all the rows.
    fn multiply<I: Isa>(&self, isa: I, words: &[i32], mut pipeline: Pipeline<I, impl Visitor>) {
        let bias = if I::UNSIGNED_QUERIES {
            &self.unsigned_bias
        } else {
            &self.bias
        };
        let stride = self.codes.words();
        let (mut tile, mut found) = (vec![[0; TILE_ROWS]; stride], Survivors::NONE);
        for (words, first) in words
            .chunks(TILE_ROWS * stride)
            .zip((0..).step_by(TILE_ROWS))
        {
            let (count, mut next) = (words.len() / stride, 0);
            fill_tile(&mut tile, words.chunks_exact(stride), I::QUERY_FLIP);
            while let limits = pipeline.tile_limits(first)
                && limits != [STOPPED; TILE_ROWS]
                && let Some(block) = for_tile_rows!(
                    count,
                    isa.find_survivors(&tile, &limits, &self.codes, bias, next, &mut found)
                )
            {
                for q in set_bits(
                    found.masks[..count]
                        .iter()
                        .rev()
                        .fold(0, |any, &mask| any << 1 | u64::from(mask != 0)),
                ) {
                    for lane in set_bits(found.masks[q]) {
                        pipeline.push(
                            first + q,
                            block * BLOCK_ROWS + lane,
                            found.scores[q].0[lane],
                        );
                    }
                }
                pipeline.advance();
                next = block + 1;
            }
        }
        pipeline.finish();
    }
}
