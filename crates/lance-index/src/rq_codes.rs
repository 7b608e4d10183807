//! Encodes rows for an IVF_RQ index.
//!
//! A RaBitQ code is a rotated residual, scaled and rounded to a grid. Lance tries every scale at
//! which some coordinate changes cell, and that is most of its build time. Any scale gives a valid
//! code, since the stored factors are computed from the code, and the best of a dozen is nearly as
//! good. The rotation, the bit layouts and the factors are Lance's own.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float32Array, UInt8Array, UInt32Array};
use datafusion::common::Result;
use sieve_lance::{Quantizer, RowCodes};

use sieve_kernel::{Centroids, Elements, Vector};

const SCALES: usize = 12;

pub(crate) struct RqEncoder {
    quantizer: Quantizer,
    centroids: Arc<Centroids>,
    rotated_centroids: Vec<f32>,
}

impl RqEncoder {
    pub fn new(quantizer: Quantizer, centroids: Arc<Centroids>) -> Result<Self> {
        let values = centroids.values().to_vec();
        Ok(Self {
            rotated_centroids: quantizer.rotate(values, centroids.dimension())?,
            quantizer,
            centroids,
        })
    }

    /// The columns that Lance stores for these rows.
    pub fn encode(&self, vectors: &[Vector], partitions: &UInt32Array) -> Result<Vec<ArrayRef>> {
        let dimension = self.centroids.dimension();
        let bits = self.quantizer.bits() - 1;
        let rotated = (self.quantizer).rotate(self.residuals(vectors, partitions), dimension)?;
        let rows = || rotated.chunks_exact(dimension);
        let sign_byte = |eight: &[f32]| {
            eight
                .iter()
                .rev()
                .fold(0, |byte, v| byte << 1 | u8::from(v.is_sign_positive()))
        };
        let signs = UInt8Array::from_iter_values(rotated.chunks_exact(8).map(sign_byte));
        let mut codes = vec![0; rotated.len()];
        let encode = |(row, codes)| encode_row(row, bits, codes);
        let alignments: Vec<f32> = rows()
            .zip(codes.chunks_exact_mut(dimension))
            .map(encode)
            .collect();
        let squared_lengths =
            Float32Array::from_iter_values(rows().map(|row| row.iter().map(|v| v * v).sum()));
        self.quantizer.columns(RowCodes {
            dimension,
            partitions,
            rotated_centroids: &self.rotated_centroids,
            residuals: &rotated,
            squared_lengths,
            signs,
            cells: &codes,
            alignments: &alignments,
        })
    }

    /// Each unit vector less its centroid.
    fn residuals(&self, vectors: &[Vector], partitions: &UInt32Array) -> Vec<f32> {
        let dimension = self.centroids.dimension();
        let mut residuals = Vec::with_capacity(vectors.len() * dimension);
        for (vector, &partition) in vectors.iter().zip(partitions.values()) {
            let centroid = self.centroids.row(partition as usize).iter();
            let factor = vector.squared_length.sqrt().recip();
            match vector.elements {
                Elements::F32(values) => residuals.extend(
                    values
                        .iter()
                        .zip(centroid)
                        .map(|(&v, c)| (f64::from(v) * factor) as f32 - c),
                ),
                Elements::F64(values) => residuals.extend(
                    values
                        .iter()
                        .zip(centroid)
                        .map(|(&v, c)| (v * factor) as f32 - c),
                ),
            }
        }
        residuals
    }
}

/// Writes the bits after each sign, and returns the dot product of the row with its grid point.
fn encode_row(row: &[f32], bits: u8, codes: &mut [u8]) -> f32 {
    let top = (1_i32 << bits) - 1;
    let largest = row
        .iter()
        .fold(1e-20_f32, |largest, v| largest.max(v.abs()));
    // From just inside the grid to where the largest coordinate is ten cells outside it.
    let low = 0.9 * (top + 1) as f32 / largest;
    let high = (top + 10) as f32 / largest;
    let scales = (0..SCALES).map(|step| low * (high / low).powf(step as f32 / (SCALES - 1) as f32));
    let mut best = (f32::MIN, low, 0.0);
    for scale in scales {
        let (dot, squared_length) = grid_point(row, scale, top as f32);
        if dot / squared_length.sqrt() > best.0 {
            best = (dot / squared_length.sqrt(), scale, dot);
        }
    }
    for (code, value) in codes.iter_mut().zip(row) {
        let cell = cell(*value, best.1, top as f32) as i32;
        *code = if value.is_sign_positive() {
            cell
        } else {
            top - cell
        } as u8;
    }
    best.2
}

/// How many whole cells `value` is from zero. Rounded by addition, which vectorises on any CPU.
#[inline(always)]
fn cell(value: f32, scale: f32, top: f32) -> f32 {
    const ROUNDER: f32 = 1.5 * (1 << 23) as f32;
    let cells = value.abs() * scale - 0.5;
    (if cells < top { cells } else { top } + ROUNDER) - ROUNDER
}

/// The grid point's dot product with `row`, whose length is a multiple of 8, and with itself.
fn grid_point(row: &[f32], scale: f32, top: f32) -> (f32, f32) {
    let mut dots = [0.0_f32; 8];
    let mut squares = [0.0_f32; 8];
    for values in row.as_chunks::<8>().0 {
        for at in 0..8 {
            let middle = cell(values[at], scale, top) + 0.5;
            dots[at] += middle * values[at].abs();
            squares[at] += middle * middle;
        }
    }
    (dots.iter().sum(), squares.iter().sum())
}

#[cfg(test)]
mod tests {
    use lance_index::vector::bq::builder::best_ex_rescale_factor;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn codes_are_nearly_as_close_as_those_of_the_best_scale() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        for bits in 1..=8 {
            let top = ((1 << bits) - 1) as f64;
            let mut ours = 0.0;
            let mut best = 0.0;
            for _ in 0..40 {
                let row: Vec<f32> = (0..256)
                    .map(|_| (0..6).map(|_| random.random_range(-0.1..0.1)).sum())
                    .collect();
                let sine = |cells: Vec<f64>| {
                    let dot: f64 = cells
                        .iter()
                        .zip(&row)
                        .map(|(c, v)| (c + 0.5) * f64::from(v.abs()))
                        .sum();
                    let lengths = cells.iter().map(|c| (c + 0.5).powi(2)).sum::<f64>()
                        * row.iter().map(|&v| f64::from(v).powi(2)).sum::<f64>();
                    (1.0 - dot * dot / lengths).sqrt()
                };
                let mut codes = [0; 256];
                encode_row(&row, bits, &mut codes);
                ours += sine(
                    codes
                        .iter()
                        .zip(&row)
                        .map(|(&c, v)| {
                            if *v < 0.0 {
                                top - f64::from(c)
                            } else {
                                c.into()
                            }
                        })
                        .collect(),
                );
                let scale =
                    best_ex_rescale_factor(&row.iter().map(|v| v.abs()).collect::<Vec<_>>(), bits);
                best += sine(
                    row.iter()
                        .map(|v| f64::from(v.abs() * scale).floor().min(top))
                        .collect(),
                );
            }
            assert!(
                ours < 1.05 * best,
                "{bits} extra bits: {ours} against {best}"
            );
        }
    }
}
