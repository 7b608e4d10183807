//! Unit vectors in 16-bit fixed point, and their matrix product.
//!
//! Sixteen bits multiply twice as fast as `f32`, and integer sums do not depend on their order.

use super::packed::{Lanes, Packed, TILE_ROWS, for_tile_rows, tile_of};
use super::{Elements, Isa, Kernel, Vector, with_isa};

/// The length of a unit vector. Leaves a 32-bit product room for a centroid's bias.
pub(super) const UNIT: f64 = 30_000.0;

/// Adding this rounds a small `f64` to an integer, which then sits in the low bits of the sum.
pub(super) const ROUNDER: f64 = 1.5 * (1_u64 << 52) as f64;

/// Rows no longer than about [`UNIT`].
#[derive(Clone, Debug)]
pub struct UnitRows {
    words: Vec<i32>,
    dimension: usize,
}

impl UnitRows {
    pub const LENGTH: f64 = UNIT;

    /// Copies rows of other `UnitRows`.
    pub fn from_rounded<'a>(dimension: usize, rows: impl Iterator<Item = &'a [i16]>) -> Self {
        let mut words = Vec::new();
        for row in rows {
            let start = words.len();
            words.resize(start + dimension.div_ceil(2), 0);
            bytemuck::cast_slice_mut(&mut words[start..])[..dimension].copy_from_slice(row);
        }
        Self { words, dimension }
    }

    /// Normalises and rounds `vectors`.
    pub fn new<'a>(
        kernel: Kernel,
        dimension: usize,
        vectors: impl Iterator<Item = Vector<'a>>,
    ) -> Self {
        let scaled = vectors.map(|vector| (vector.elements, vector.squared_length.sqrt().recip()));
        Self::scaled(kernel, dimension, scaled)
    }

    /// Rounds each row times its factor.
    pub(super) fn scaled<'a>(
        kernel: Kernel,
        dimension: usize,
        rows: impl Iterator<Item = (Elements<'a>, f64)>,
    ) -> Self {
        let stride = dimension.div_ceil(2);
        let mut words = Vec::with_capacity(rows.size_hint().0 * stride);
        for (elements, factor) in rows {
            let start = words.len();
            words.resize(start + stride, 0);
            let out = bytemuck::cast_slice_mut(&mut words[start..]);
            kernel.vectorize(
                #[inline(always)]
                || match elements {
                    Elements::F32(values) => round(values, factor * UNIT, out),
                    Elements::F64(values) => round(values, factor * UNIT, out),
                },
            );
        }
        Self { words, dimension }
    }

    /// The farthest that rounding moves a unit vector.
    pub(super) fn rounding_error(dimension: usize) -> f64 {
        0.5 * (dimension as f64).sqrt() / UNIT
    }

    pub fn len(&self) -> usize {
        self.words.len() / self.stride()
    }

    pub fn dimension(&self) -> usize {
        self.dimension
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> &[i16] {
        let words = &self.words[row * self.stride()..][..self.stride()];
        &bytemuck::cast_slice(words)[..self.dimension]
    }

    #[inline(always)]
    fn stride(&self) -> usize {
        self.dimension.div_ceil(2)
    }

    pub(super) fn pack(&self) -> Packed {
        Packed::new(&self.words, self.stride())
    }

    /// Calls `each` with every row's index and its products with all the rows of `right`.
    pub(super) fn multiply(
        &self,
        kernel: Kernel,
        right: &Packed,
        mut each: impl FnMut(usize, &mut [i32]),
    ) {
        self.multiply_blocks(kernel, right, |row, blocks| {
            each(row, &mut bytemuck::cast_slice_mut(blocks)[..right.len()])
        });
    }

    /// Likewise, with the last block padded with zeros.
    pub(super) fn multiply_blocks(
        &self,
        kernel: Kernel,
        right: &Packed,
        mut each: impl FnMut(usize, &mut [Lanes]),
    ) {
        let (stride, blocks) = (self.stride(), right.block_count());
        let mut out = vec![Lanes::ZERO; TILE_ROWS * blocks];
        for (at, rows) in self.words.chunks(TILE_ROWS * stride).enumerate() {
            let count = rows.len() / stride;
            let tile = tile_of(rows.chunks_exact(stride));
            with_isa!(kernel, isa => for_tile_rows!(count, isa.multiply(&tile, right, &mut out)));
            for row in 0..count {
                each(at * TILE_ROWS + row, &mut out[row * blocks..][..blocks]);
            }
        }
    }
}

#[inline(always)]
fn round<T: Copy + Into<f64>>(values: &[T], factor: f64, out: &mut [i16]) {
    for (out, &value) in out.iter_mut().zip(values) {
        *out = (value.into() * factor + ROUNDER).to_bits() as i16;
    }
}

#[inline(always)]
pub(super) fn integer_dot(a: &[i16], b: &[i16]) -> i32 {
    let products = a.iter().zip(b).map(|(&a, &b)| i32::from(a) * i32::from(b));
    products.fold(0, i32::wrapping_add)
}
