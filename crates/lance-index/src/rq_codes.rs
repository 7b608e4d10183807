//! Encodes rows for an IVF_RQ index.
//!
//! A RaBitQ code is a rotated residual, scaled and rounded to a grid. The kernel rotates and rounds,
//! and the bit layouts and the factors are Lance's own.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, UInt32Array};
use datafusion::common::Result;
use sieve_lance::{Quantizer, RowCodes};

use sieve_kernel::{Centroids, Elements, EncodedRows, Kernel, Rotation, Vector};

pub(crate) struct RqEncoder {
    kernel: Kernel,
    quantizer: Quantizer,
    /// `None` if the index is rotated by a matrix, which only Lance applies.
    rotation: Option<Rotation>,
    centroids: Arc<Centroids>,
    rotated_centroids: Vec<f32>,
}

impl RqEncoder {
    pub fn new(kernel: Kernel, quantizer: Quantizer, centroids: Arc<Centroids>) -> Result<Self> {
        let dimension = centroids.dimension();
        let signs = quantizer.rotation_signs(dimension);
        Ok(Self {
            rotation: signs.map(|signs| Rotation::new(signs, dimension)),
            rotated_centroids: quantizer.rotate(centroids.values().to_vec(), dimension)?,
            kernel,
            quantizer,
            centroids,
        })
    }

    /// The columns that Lance stores for these rows.
    pub fn encode(&self, vectors: &[Vector], partitions: &UInt32Array) -> Result<Vec<ArrayRef>> {
        let dimension = self.centroids.dimension();
        let mut residuals = self.residuals(vectors, partitions);
        match &self.rotation {
            Some(rotation) => rotation.apply(self.kernel, &mut residuals),
            None => residuals = self.quantizer.rotate(residuals, dimension)?,
        }
        let encoded = EncodedRows::new(self.kernel, &residuals, dimension, self.quantizer.bits());
        self.quantizer.columns(RowCodes {
            dimension,
            partitions,
            rotated_centroids: &self.rotated_centroids,
            residuals: &residuals,
            squared_lengths: encoded.squared_lengths.into(),
            signs: encoded.signs.into(),
            cells: &encoded.cells,
            alignments: &encoded.alignments,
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

#[cfg(test)]
mod tests {
    use lance_index::vector::bq::builder::best_ex_rescale_factor;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn the_kernel_rotates_exactly_as_lance_does() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        for dimension in [8, 24, 128, 256, 384, 1000] {
            let quantizer = Quantizer::new(7, dimension);
            let rotation = Rotation::new(quantizer.rotation_signs(dimension).unwrap(), dimension);
            let rows = Vec::from_iter((0..3 * dimension).map(|_| random.random_range(-1.0..1.0)));
            let expected = quantizer.rotate(rows.clone(), dimension).unwrap();
            for kernel in Kernel::available() {
                let mut rotated = rows.clone();
                rotation.apply(kernel, &mut rotated);
                assert_eq!(rotated, expected, "{kernel:?} d={dimension}");
            }
        }
    }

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
                let codes = EncodedRows::new(Kernel::fastest(), &row, 256, bits + 1).cells;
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
