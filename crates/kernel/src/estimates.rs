//! Centroid scores from bytes, with a bound on their error.
//!
//! Bytes multiply twice as fast as 16-bit values. The bound lets a row's nearest centroid be
//! settled in 16 bits, so only the order of the others is an estimate.

use super::Isa;
use super::codes::{Codes, MAX_CODE, STRETCH, UNROUNDED_GROUP_LENGTH};
use super::packed::{BLOCK_ROWS, Lanes};
use super::unit::{UnitRows, integer_dot};

/// A row of 16-bit values is its codes times `step`, plus a vector no longer than `error`.
#[derive(Clone, Copy)]
struct Rounding {
    step: f32,
    error: f32,
    length: f32,
}

#[derive(Debug)]
pub(super) struct ByteCentroids {
    codes: Codes,
    zeros: Vec<Lanes>,
    /// Zero for padding.
    steps: Vec<[f32; BLOCK_ROWS]>,
    max_error: f32,
    max_length: f32,
}

impl ByteCentroids {
    pub fn new(rows: &UnitRows) -> Self {
        let (words, roundings) = round_all(rows);
        let mut steps = vec![[0.0; BLOCK_ROWS]; rows.len().div_ceil(BLOCK_ROWS)];
        for (step, rounding) in steps.as_flattened_mut().iter_mut().zip(&roundings) {
            *step = rounding.step;
        }
        Self {
            codes: Codes::new(&words, rows.dimension().div_ceil(4)),
            zeros: vec![Lanes::ZERO; steps.len()],
            steps,
            max_error: roundings.iter().map(|r| r.error).fold(0.0, f32::max),
            max_length: roundings.iter().map(|r| r.length).fold(0.0, f32::max),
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
        let (words, roundings) = round_all(rows);
        let stride = self.codes.packed.words();
        self.codes.score_all(
            isa,
            rows.len(),
            |row| &words[row * stride..][..stride],
            &self.zeros,
            #[inline(always)]
            |row, products| {
                let own = roundings[row];
                for ((products, steps), bias) in products.iter_mut().zip(&self.steps).zip(bias) {
                    *products = scale(products, steps, own.step, bias);
                }
                let bound =
                    own.error * (self.max_length + self.max_error) + own.length * self.max_error;
                each(row, products, (bound + SLACK) as i32);
            },
        );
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
fn round_all(rows: &UnitRows) -> (Vec<i32>, Vec<Rounding>) {
    let stride = rows.dimension().div_ceil(4);
    let (mut words, mut roundings) = (vec![0; rows.len() * stride], Vec::new());
    for (row, words) in words.chunks_exact_mut(stride).enumerate() {
        roundings.push(round(rows.row(row), bytemuck::cast_slice_mut(words)));
    }
    (words, roundings)
}

/// The least step that brings `values` within the bounds of [`Codes`]. It is a whole number, so
/// that the errors are too.
#[inline(always)]
fn least_step(values: &[i16]) -> u16 {
    /// Selects the first group of a stretch.
    const LOW: [i16; STRETCH] = {
        let (mut mask, mut at) = ([0; STRETCH], 0);
        while at < STRETCH {
            (mask[at], mask[at + 1]) = (-1, -1);
            at += 4;
        }
        mask
    };
    let largest = (values.iter()).fold(1, |largest, value| value.unsigned_abs().max(largest));
    let mut longest = 0;
    for stretch in values.chunks(STRETCH) {
        let squares = (stretch.iter().zip(&LOW)).map(|(&v, low)| i32::from(v & low) * i32::from(v));
        let low = squares.fold(0, i32::wrapping_add);
        longest = longest.max(low).max(integer_dot(stretch, stretch) - low);
    }
    let for_groups = (f64::from(longest).sqrt() / UNROUNDED_GROUP_LENGTH) as u16 + 1;
    largest.div_ceil(MAX_CODE as u16).max(for_groups)
}

#[inline(always)]
fn round(values: &[i16], codes: &mut [i8]) -> Rounding {
    /// Adding this rounds a small `f32` to an integer, which then sits in the low bits of the sum.
    const ROUNDER: f32 = 1.5 * (1 << 23) as f32;
    let step = least_step(values);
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
