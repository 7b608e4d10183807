//! NEON with the dot-product extension, as on Apple silicon and Graviton 2 and later: sixteen rows
//! of a block at a time.

use std::arch::aarch64::*;
use std::arch::{asm, is_aarch64_feature_detected};
use std::ops::Range;

use super::Isa;
use super::codes::Codes;
use super::packed::{BLOCK_ROWS, Lanes, Packed, Survivors, TILE_ROWS, Tile, tile_words};

/// Proof that the CPU has the extension: only `detect` builds one.
#[derive(Clone, Copy, Debug)]
pub struct Neon(());

impl Neon {
    pub(super) fn detect() -> Option<Self> {
        is_aarch64_feature_detected!("dotprod").then_some(Self(()))
    }
}

impl Isa for Neon {
    const NAME: &'static str = "neon";
    const UNSIGNED_QUERIES: bool = false;

    #[inline(always)]
    fn vectorize<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: `self` proves that the CPU has the extension.
        unsafe { vectorize(work) }
    }

    fn find_survivors<const Q: usize>(
        self,
        queries: &Tile,
        limits: &[i32; TILE_ROWS],
        rows: &Codes,
        bias: &[Lanes],
        first_block: usize,
        found: &mut Survivors,
    ) -> Option<usize> {
        (first_block..bias.len()).find(|&block| {
            // SAFETY: `self` proves that the CPU has the extension.
            let maxima = unsafe {
                score::<Q>(
                    queries,
                    rows.packed.block(block),
                    &bias[block],
                    &mut found.scores,
                )
            };
            for q in 0..Q {
                found.masks[q] = if maxima[q] < limits[q] {
                    0
                } else {
                    self.reaching(&found.scores[q], limits[q])
                };
            }
            found.masks[..Q].iter().any(|&mask| mask != 0)
        })
    }

    fn score<const Q: usize>(
        self,
        queries: &Tile,
        rows: &Codes,
        bias: &[Lanes],
        blocks: Range<usize>,
        out: &mut [Lanes],
    ) {
        let mut scores = [Lanes::ZERO; TILE_ROWS];
        for block in blocks {
            // SAFETY: `self` proves that the CPU has the extension.
            unsafe { score::<Q>(queries, rows.packed.block(block), &bias[block], &mut scores) };
            (0..Q).for_each(|q| out[q * bias.len() + block] = scores[q]);
        }
    }

    fn multiply<const Q: usize>(self, left: &Tile, right: &Packed, out: &mut [Lanes]) {
        // SAFETY: `self` proves that the CPU has NEON.
        unsafe { multiply::<Q>(left, right, out) }
    }
}

const REGISTERS: usize = BLOCK_ROWS / 4;

#[inline(always)]
fn registers(lanes: &Lanes) -> &[int32x4_t; REGISTERS] {
    bytemuck::cast_ref(lanes)
}

#[inline(always)]
fn registers_mut(lanes: &mut Lanes) -> &mut [int32x4_t; REGISTERS] {
    bytemuck::cast_mut(lanes)
}

#[target_feature(enable = "neon,dotprod")]
fn vectorize<R>(work: impl FnOnce() -> R) -> R {
    work()
}

/// Adds to each lane the products of its four bytes. The intrinsic is not stable yet.
#[inline]
#[target_feature(enable = "neon,dotprod")]
fn add_byte_products(mut sums: int32x4_t, a: int32x4_t, b: int32x4_t) -> int32x4_t {
    // SAFETY: the instruction touches only these registers, and the CPU has it.
    unsafe {
        asm!("sdot {0:v}.4s, {1:v}.16b, {2:v}.16b", inout(vreg) sums, in(vreg) a, in(vreg) b, options(pure, nomem, nostack, preserves_flags));
    }
    sums
}

/// Fills `scores`, and returns each query's best.
#[target_feature(enable = "neon,dotprod")]
fn score<const Q: usize>(
    queries: &Tile,
    block: &[Lanes],
    bias: &Lanes,
    scores: &mut [Lanes; TILE_ROWS],
) -> [i32; Q] {
    let mut maxima = [i32::MIN; Q];
    let queries = tile_words::<Q>(queries, 0, block.len());
    for first in (0..REGISTERS).step_by(4) {
        let mut sums: [[int32x4_t; 4]; Q] =
            [std::array::from_fn(|r| registers(bias)[first + r]); Q];
        for (word, lanes) in block.iter().enumerate() {
            for q in 0..Q {
                let query = vdupq_n_s32(queries[q][word]);
                for (sum, &rows) in sums[q].iter_mut().zip(&registers(lanes)[first..first + 4]) {
                    *sum = add_byte_products(*sum, query, rows);
                }
            }
        }
        for q in 0..Q {
            let [a, b, c, d] = sums[q];
            maxima[q] = maxima[q].max(vmaxvq_s32(vmaxq_s32(vmaxq_s32(a, b), vmaxq_s32(c, d))));
            registers_mut(&mut scores[q])[first..first + 4].copy_from_slice(&sums[q]);
        }
    }
    maxima
}

#[target_feature(enable = "neon")]
fn multiply<const Q: usize>(left: &Tile, right: &Packed, out: &mut [Lanes]) {
    let blocks = right.block_count();
    let left = tile_words::<Q>(left, 0, right.words());
    for block in 0..blocks {
        for first in (0..REGISTERS).step_by(2) {
            // A word's two products have a lane each until the end.
            let mut sums = [[[vdupq_n_s32(0); 2]; 2]; Q];
            for (at, lanes) in right.block(block).iter().enumerate() {
                for q in 0..Q {
                    let word = vreinterpretq_s16_s32(vdupq_n_s32(left[q][at]));
                    for ([low, high], &rows) in
                        sums[q].iter_mut().zip(&registers(lanes)[first..first + 2])
                    {
                        let rows = vreinterpretq_s16_s32(rows);
                        *low = vmlal_s16(*low, vget_low_s16(rows), vget_low_s16(word));
                        *high = vmlal_high_s16(*high, rows, word);
                    }
                }
            }
            for q in 0..Q {
                for (r, [low, high]) in sums[q].into_iter().enumerate() {
                    registers_mut(&mut out[q * blocks + block])[first + r] = vpaddq_s32(low, high);
                }
            }
        }
    }
}
