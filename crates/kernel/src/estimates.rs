//! Centroid scores from bytes, with a bound on their error.
//!
//! Bytes multiply twice as fast as 16-bit values. The bound lets a row's nearest centroid be
//! settled in 16 bits, so only the order of the others is an estimate.

use super::Isa;
use super::packed::{BLOCK_ROWS, Lanes, Packed, Survivors, TILE_ROWS, fill_tile, for_tile_rows};
use super::unit::{UnitRows, integer_dot};

/// A row of 16-bit values is its codes times `step`, plus a vector no longer than `error`.
#[derive(Clone, Copy, Default)]
struct Rounding {
    step: f32,
    error: f32,
    length: f32,
}

#[derive(Debug)]
pub(super) struct ByteCentroids {
    codes: Packed,
    /// What to start from with plain queries, and with those that are offset by 128.
    starts: [Vec<Lanes>; 2],
    /// Zero for padding.
    steps: Vec<[f32; BLOCK_ROWS]>,
    max_error: f32,
    max_length: f32,
}

impl ByteCentroids {
    pub fn new(rows: &UnitRows) -> Self {
        let stride = rows.dimension().div_ceil(4);
        let mut words = vec![0; rows.len() * stride];
        let mut unsigned_starts = vec![Lanes::ZERO; rows.len().div_ceil(BLOCK_ROWS)];
        let (mut steps, mut max_error, mut max_length) = (
            vec![[0.0; BLOCK_ROWS]; unsigned_starts.len()],
            0.0_f32,
            0.0_f32,
        );
        for (row, words) in words.chunks_exact_mut(stride).enumerate() {
            let codes: &mut [i8] = bytemuck::cast_slice_mut(words);
            let Rounding {
                step,
                error,
                length,
            } = round(rows.row(row), codes);
            unsigned_starts[row / BLOCK_ROWS].0[row % BLOCK_ROWS] =
                -128 * codes.iter().map(|&code| i32::from(code)).sum::<i32>();
            steps[row / BLOCK_ROWS][row % BLOCK_ROWS] = step;
            (max_error, max_length) = (max_error.max(error), max_length.max(length));
        }
        Self {
            codes: Packed::new(&words, stride),
            starts: [vec![Lanes::ZERO; unsigned_starts.len()], unsigned_starts],
            steps,
            max_error,
            max_length,
        }
    }

    /// Calls `each` with every row's index, its estimated products plus `bias`, and how far from the
    /// true ones those can be.
    #[inline(always)]
    pub fn estimate<I: Isa>(
        &self,
        isa: I,
        rows: &UnitRows,
        bias: &[Lanes],
        mut each: impl FnMut(usize, &[Lanes], i32),
    ) {
        /// Far more than `f32` loses of a score, or of its bound.
        const SLACK: f32 = 4096.0;
        let (stride, blocks, starts) = (
            self.codes.words(),
            self.codes.block_count(),
            &self.starts[usize::from(I::UNSIGNED_QUERIES)],
        );
        let (mut words, mut out) = (
            vec![0; TILE_ROWS * stride],
            vec![Lanes::ZERO; TILE_ROWS * blocks],
        );
        let (mut tile, mut roundings, mut found) = (
            vec![[0; TILE_ROWS]; stride],
            [Rounding::default(); TILE_ROWS],
            Survivors::NONE,
        );
        for first in (0..rows.len()).step_by(TILE_ROWS) {
            let count = TILE_ROWS.min(rows.len() - first);
            for (q, words) in words.chunks_exact_mut(stride).take(count).enumerate() {
                roundings[q] = round(rows.row(first + q), bytemuck::cast_slice_mut(words));
            }
            fill_tile(&mut tile, words.chunks_exact(stride), I::QUERY_FLIP);
            for block in 0..blocks {
                // The screen's product, with limits that every score reaches.
                for_tile_rows!(
                    count,
                    isa.find_survivors(
                        &tile,
                        &[i32::MIN; TILE_ROWS],
                        &self.codes,
                        starts,
                        block,
                        &mut found
                    )
                );
                for q in 0..count {
                    out[q * blocks + block] = scale(
                        &found.scores[q],
                        &self.steps[block],
                        roundings[q].step,
                        &bias[block],
                    );
                }
            }
            for (q, own) in roundings[..count].iter().enumerate() {
                let bound =
                    own.error * (self.max_length + self.max_error) + own.length * self.max_error;
                each(
                    first + q,
                    &out[q * blocks..][..blocks],
                    (bound + SLACK) as i32,
                );
            }
        }
    }
}

#[inline(always)]
fn scale(products: &Lanes, steps: &[f32; BLOCK_ROWS], step: f32, bias: &Lanes) -> Lanes {
    let mut scores = *bias;
    for ((score, &product), own_step) in scores.0.iter_mut().zip(&products.0).zip(steps) {
        // No true product is this large.
        let product = (product as f32 * (own_step * step)).clamp(-1.5e9, 1.5e9);
        // SAFETY: it is finite, and was just clamped to what 32 bits hold.
        *score = score.wrapping_add(unsafe { product.to_int_unchecked() });
    }
    scores
}

#[inline(always)]
fn round(values: &[i16], codes: &mut [i8]) -> Rounding {
    /// Adding this rounds a small `f32` to an integer, which then sits in the low bits of the sum.
    const ROUNDER: f32 = 1.5 * (1 << 23) as f32;
    // A whole number, so that the errors are too.
    let step = values
        .iter()
        .fold(1, |largest, value| value.unsigned_abs().max(largest))
        .div_ceil(127);
    let (factor, mut squared_error) = (f32::from(step).recip(), 0_i32);
    for (code, &value) in codes.iter_mut().zip(values) {
        *code = (f32::from(value) * factor + ROUNDER).to_bits() as i8;
        let error = i32::from(value) - i32::from(*code) * i32::from(step);
        squared_error = squared_error.wrapping_add(error * error);
    }
    Rounding {
        step: step.into(),
        error: (squared_error as f32).sqrt(),
        length: (integer_dot(values, values) as f32).sqrt(),
    }
}
