//! The screen: which rows of a partition can still match which queries, from sketches alone.
//!
//! Sketches `a` and `b` are within `r` when `a·b - |b|²/2 ≥ (|a|² - r²)/2`. The left side is a
//! row's *score*, one multiply-add chain that starts at the row's bias. The right side is the
//! query's *limit*.

use super::packed::{BLOCK_ROWS, Lanes, Packed, Survivors, TILE_ROWS, fill_tile, for_tile_rows};
use super::sketch::{Measure, Sketcher, Sketches};
use super::{Isa, Kernel, with_isa};

/// What a query wants after it has seen a survivor.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Next {
    Continue,
    /// Only rows that may be at least this similar.
    Above(f64),
    Stop,
}

/// A partition's sketches, laid out for the dot-product instructions.
#[derive(Debug)]
pub(crate) struct PackedSketches {
    codes: Packed,
    bias: Vec<Lanes>,
    /// The bias when queries are offset by 128.
    unsigned_bias: Vec<Lanes>,
    max_error: f64,
}

/// No score is this high, so a query with this limit has no survivors.
const STOPPED: i32 = i32::MAX;

impl PackedSketches {
    pub fn new(sketches: &Sketches) -> Self {
        let codes = Packed::new(&sketches.words, sketches.stride);
        // Padding rows score below every limit.
        let mut bias = vec![Lanes([i32::MIN; BLOCK_ROWS]); codes.block_count()];
        let mut unsigned_bias = bias.clone();
        let mut max_error = 0.0_f32;
        for (row, measure) in sketches.measures.iter().enumerate() {
            let bytes: &[i8] = bytemuck::cast_slice(sketches.row(row));
            let sum: i32 = bytes.iter().map(|&code| i32::from(code)).sum();
            let (block, lane) = (row / BLOCK_ROWS, row % BLOCK_ROWS);
            bias[block].0[lane] = -(measure.squared_length / 2);
            unsigned_bias[block].0[lane] = bias[block].0[lane] - 128 * sum;
            max_error = max_error.max(measure.error);
        }
        Self {
            codes,
            bias,
            unsigned_bias,
            max_error: max_error.into(),
        }
    }

    /// The memory that `rows` sketches of `width` codes take.
    pub fn bytes_for(rows: usize, width: usize) -> usize {
        rows.next_multiple_of(BLOCK_ROWS) * (width + 2 * size_of::<i32>())
    }

    /// Calls `visit(query, row)` for each pair that may be at least `tau` similar, a query's rows
    /// in order. Each query is a row of some sketches made by `sketcher`, as these were.
    pub fn screen(
        &self,
        kernel: Kernel,
        sketcher: &Sketcher,
        queries: &[(&Sketches, usize)],
        tau: f64,
        mut visit: impl FnMut(usize, usize) -> Next,
    ) {
        with_isa!(kernel, isa => self.screen_with(isa, sketcher, queries, tau, &mut visit));
    }

    fn screen_with<I: Isa>(
        &self,
        isa: I,
        sketcher: &Sketcher,
        queries: &[(&Sketches, usize)],
        tau: f64,
        visit: &mut impl FnMut(usize, usize) -> Next,
    ) {
        let (bias, flip) = match I::UNSIGNED_QUERIES {
            true => (&self.unsigned_bias, i32::from_ne_bytes([0x80; 4])),
            false => (&self.bias, 0),
        };
        let (codes, radius) = (&self.codes, sketcher.radius(tau));
        // Gathered first, so that the cache misses of scattered queries overlap.
        let mut words = Vec::with_capacity(queries.len() * codes.words());
        let mut measures = Vec::with_capacity(queries.len());
        for &(sketches, row) in queries {
            words.extend_from_slice(sketches.row(row));
            measures.push(sketches.measures[row]);
        }
        let mut tile = vec![[0; TILE_ROWS]; codes.words()];
        let mut found = Survivors {
            masks: [0; TILE_ROWS],
            scores: [Lanes::ZERO; TILE_ROWS],
        };
        let tiles = (words.chunks(TILE_ROWS * codes.words())).zip(measures.chunks(TILE_ROWS));
        for (at, (words, measures)) in tiles.enumerate() {
            fill_tile(&mut tile, words.chunks_exact(codes.words()), flip);
            let mut limits = [STOPPED; TILE_ROWS];
            for (limit, &measure) in limits.iter_mut().zip(measures) {
                *limit = self.limit(measure, radius);
            }
            let mut first_block = 0;
            while limits != [STOPPED; TILE_ROWS]
                && let Some(block) = for_tile_rows!(
                    measures.len(),
                    isa.find_survivors(&tile, &limits, codes, bias, first_block, &mut found)
                )
            {
                for (q, &measure) in measures.iter().enumerate() {
                    let mut mask = found.masks[q];
                    while mask != 0 {
                        let lane = mask.trailing_zeros() as usize;
                        mask &= mask - 1;
                        // The limit may have risen since the block was multiplied.
                        if found.scores[q].0[lane] < limits[q] {
                            continue;
                        }
                        limits[q] = match visit(at * TILE_ROWS + q, block * BLOCK_ROWS + lane) {
                            Next::Continue => limits[q],
                            Next::Above(floor) => self.limit(measure, sketcher.radius(floor)),
                            Next::Stop => STOPPED,
                        };
                    }
                }
                first_block = block + 1;
            }
        }
    }

    fn limit(&self, query: Measure, radius: f64) -> i32 {
        let radius = radius + f64::from(query.error) + self.max_error;
        let limit = (f64::from(query.squared_length) - radius * radius) / 2.0;
        // The cast rounds toward zero and saturates.
        ((limit - 1.0) as i32).max(i32::MIN + 1)
    }
}
