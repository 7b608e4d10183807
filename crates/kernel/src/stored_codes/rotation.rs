//! The random rotation of an IVF_RQ index, of the kind that Lance calls fast.
//!
//! Each of four rounds flips some signs and takes a Hadamard transform. Where the length is no power
//! of two, the transform covers the first and the last coordinates by turns, and the two halves of
//! the vector are then mixed. The sums are taken in the same order as Lance's, so the bits are the same.

use crate::Kernel;

/// A rotation of vectors of one length.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rotation {
    /// For each round and coordinate, the sign bit of an `f32` or zero.
    flips: Vec<u32>,
    dimension: usize,
}

impl Rotation {
    /// `signs` has a bit for each coordinate of each round, lowest first. Each round starts a new byte.
    pub fn new(signs: &[u8], dimension: usize) -> Self {
        let mut flips = Vec::with_capacity(8 * signs.len());
        for round in signs.chunks_exact(dimension.div_ceil(8)) {
            flips.extend((0..dimension).map(|at| u32::from(round[at / 8] >> (at % 8)) << 31));
        }
        Self { flips, dimension }
    }

    /// Rotates each of `rows`, which lie end to end.
    pub fn apply(&self, kernel: Kernel, rows: &mut [f32]) {
        let mut scratch = vec![0.0; 1 << self.dimension.ilog2()];
        kernel.vectorize(
            #[inline(always)]
            || {
                for row in rows.chunks_exact_mut(self.dimension) {
                    self.rotate(row, &mut scratch);
                }
            },
        );
    }

    #[inline(always)]
    fn rotate(&self, row: &mut [f32], scratch: &mut [f32]) {
        let outside = row.len() - scratch.len();
        for (round, flips) in self.flips.chunks_exact(self.dimension).enumerate() {
            for (value, flip) in row.iter_mut().zip(flips) {
                *value = f32::from_bits(value.to_bits() ^ flip);
            }
            hadamard(&mut row[round % 2 * outside..][..scratch.len()], scratch);
            if outside > 0 {
                let (first, second) = row.split_at_mut(self.dimension / 2);
                for (a, b) in first.iter_mut().zip(second) {
                    (*a, *b) = (*a + *b, *a - *b);
                }
            }
        }
        if outside > 0 {
            // Each of the four mixings doubled the squared length.
            for value in row {
                *value *= 0.25;
            }
        }
    }
}

/// Takes the transform that keeps lengths. `scratch` is as long as `values`, which is a power of two.
#[inline(always)]
fn hadamard(values: &mut [f32], scratch: &mut [f32]) {
    let stages = values.len().ilog2();
    let scale = (values.len() as f32).sqrt().recip();
    for _ in 0..stages / 2 {
        stage(values, scratch);
        stage(scratch, values);
    }
    if stages % 2 == 1 {
        stage(values, scratch);
        values.copy_from_slice(scratch);
    }
    for value in values {
        *value *= scale;
    }
}

/// Writes the sums of neighbours, and then their differences. Every stage is this one long loop, where
/// a transform in place would start with loops too short for a vector register.
#[inline(always)]
fn stage(from: &[f32], to: &mut [f32]) {
    let (sums, differences) = to.split_at_mut(from.len() / 2);
    let outputs = sums.iter_mut().zip(differences);
    for ((sum, difference), [a, b]) in outputs.zip(from.as_chunks::<2>().0) {
        *sum = a + b;
        *difference = a - b;
    }
}
