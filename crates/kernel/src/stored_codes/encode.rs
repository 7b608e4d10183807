//! Makes RaBitQ codes: each row is scaled, and rounded to a grid.
//!
//! Lance tries every scale at which some coordinate changes cell, and that is most of its build
//! time. Any scale gives a valid code, since the stored factors are computed from the code, and the
//! best of a dozen is nearly as good.

use super::{BLOCK, ROUNDER, SUMS, total};
use crate::{Isa, Kernel, with_isa};

const SCALES: usize = 12;

/// The codes of some rows, row after row, before they are packed.
#[derive(Debug, PartialEq)]
pub struct EncodedRows {
    /// A bit for each coordinate, lowest first, which is set if it is positive.
    pub signs: Vec<u8>,
    /// A byte for each coordinate: the bits after its sign.
    pub cells: Vec<u8>,
    /// Each row's dot product with its grid point.
    pub alignments: Vec<f32>,
    pub squared_lengths: Vec<f32>,
}

/// The cells on the positive side of zero, and the scales that are tried.
struct Grid {
    /// The number of the cell that is farthest from zero.
    top: f32,
    /// How many cells from zero each scale puts a row's largest coordinate.
    reaches: [f32; SCALES],
}

impl EncodedRows {
    /// Encodes `rows`, which lie end to end and whose `dimension` is a multiple of 8. Each coordinate
    /// gets from 1 to 9 `bits`, with its sign.
    pub fn new(kernel: Kernel, rows: &[f32], dimension: usize, bits: u8) -> Self {
        let count = rows.len() / dimension;
        let mut encoded = Self {
            signs: Vec::with_capacity(rows.len() / 8),
            cells: vec![0; rows.len()],
            alignments: Vec::with_capacity(count),
            squared_lengths: Vec::with_capacity(count),
        };
        let grid = Grid::new(bits);
        with_isa!(kernel, isa => isa.vectorize(
            #[inline(always)]
            || encoded.fill(isa, &grid, rows, dimension),
        ));
        encoded
    }

    #[inline(always)]
    fn fill(&mut self, isa: impl Isa, grid: &Grid, rows: &[f32], dimension: usize) {
        let mut magnitudes = vec![0.0; dimension.next_multiple_of(SUMS)];
        let mut high_bytes = vec![0; dimension.next_multiple_of(BLOCK)];
        let outputs = self.cells.chunks_exact_mut(dimension);
        for (row, cells) in rows.chunks_exact(dimension).zip(outputs) {
            let mut largest = 1e-20_f32.to_bits();
            for ((value, magnitude), high) in row.iter().zip(&mut magnitudes).zip(&mut high_bytes) {
                *magnitude = value.abs();
                *high = (value.to_bits() >> 24) as u8;
                largest = largest.max(magnitude.to_bits());
            }
            let end = self.signs.len() + dimension / 8;
            for block in high_bytes.as_chunks().0 {
                self.signs.extend((!isa.high_bits(block)).to_le_bytes());
            }
            self.signs.truncate(end);

            let (scale, alignment) =
                grid.best_scale(&magnitudes, dimension, f32::from_bits(largest));
            for (cell, value) in cells.iter_mut().zip(row) {
                let own = (grid.unrounded(value.abs(), scale) + ROUNDER).to_bits() as u8;
                // On the negative side, cells are counted from the far end.
                let flip = (value.to_bits() as i32 >> 31) as u8 & grid.top as u8;
                *cell = own ^ flip;
            }
            self.alignments.push(alignment);
            self.squared_lengths.push(squared_length(&magnitudes));
        }
    }
}

impl Grid {
    fn new(bits: u8) -> Self {
        let top = ((1 << (bits - 1)) - 1) as f32;
        // The largest coordinate goes from just inside the grid to ten cells outside it.
        let low = 0.9 * (top + 1.0);
        let ratio = (top + 10.0) / low;
        let reach = |step: usize| low * ratio.powf(step as f32 / (SCALES - 1) as f32);
        Self {
            top,
            reaches: std::array::from_fn(reach),
        }
    }

    /// Returns what rounds to the number of whole cells between `magnitude` and zero.
    #[inline(always)]
    fn unrounded(&self, magnitude: f32, scale: f32) -> f32 {
        let cells = magnitude * scale - 0.5;
        if cells < self.top { cells } else { self.top }
    }

    /// Returns the scale whose grid point is at the least angle from the row, and their dot product.
    /// `magnitudes` has zeros after the first `dimension`.
    #[inline(always)]
    fn best_scale(&self, magnitudes: &[f32], dimension: usize, largest: f32) -> (f32, f32) {
        // Each of those zeros lies in the cell whose middle is a half.
        let padding = (magnitudes.len() - dimension) as f32 / 4.0;
        let mut best = (0.0, 0.0);
        let mut best_projection = f32::MIN;
        for reach in self.reaches {
            let scale = reach / largest;
            let mut dots = [0.0; SUMS];
            let mut squares = [0.0; SUMS];
            for magnitudes in magnitudes.as_chunks::<SUMS>().0 {
                for at in 0..SUMS {
                    let cell = (self.unrounded(magnitudes[at], scale) + ROUNDER) - ROUNDER;
                    let middle = cell + 0.5;
                    dots[at] += middle * magnitudes[at];
                    squares[at] += middle * middle;
                }
            }
            let dot = total(&dots);
            let projection = dot / (total(&squares) - padding).sqrt();
            if projection > best_projection {
                best_projection = projection;
                best = (scale, dot);
            }
        }
        best
    }
}

#[inline(always)]
fn squared_length(values: &[f32]) -> f32 {
    let mut squares = [0.0; SUMS];
    for values in values.as_chunks::<SUMS>().0 {
        for (square, value) in squares.iter_mut().zip(values) {
            *square += value * value;
        }
    }
    total(&squares)
}
