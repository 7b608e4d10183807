//! AVX2: sixteen rows of a block at a time, in the 16-bit sums that `codes.rs` describes.

use std::arch::x86_64::*;
use std::ops::Range;

use super::Isa;
use super::codes::{Codes, STRETCH_WORDS};
use super::packed::{BLOCK_ROWS, Lanes, Packed, Survivors, TILE_ROWS, Tile, tile_words};

/// Proof that the CPU has AVX2, and the bit instructions that came with it: only `detect` builds one.
#[derive(Clone, Copy, Debug)]
pub struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt"))
        .then_some(Self(()))
    }
}

impl Isa for Avx2 {
    const NAME: &'static str = "avx2";
    const UNSIGNED_QUERIES: bool = true;

    #[inline(always)]
    fn vectorize<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: `self` proves that the CPU has AVX2 and the bit instructions.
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
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe { find_survivors::<Q>(queries, limits, rows, bias, first_block, found) }
    }

    #[inline(always)]
    fn reaching(self, scores: &Lanes, floor: i32) -> u64 {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe { reaching(scores, floor) }
    }

    #[inline(always)]
    fn squared_distance(self, a: &[i8], b: &[i8]) -> i32 {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe { squared_distance(a, b) }
    }

    #[inline(always)]
    fn high_bits(self, bytes: &[u8; 64]) -> u64 {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe { high_bits(bytes) }
    }

    #[inline(always)]
    fn equal_to(self, values: &[u64; 4], wanted: u64) -> u32 {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe { equal_to(values, wanted) }
    }

    fn score<const Q: usize>(
        self,
        queries: &Tile,
        rows: &Codes,
        bias: &[Lanes],
        blocks: Range<usize>,
        out: &mut [Lanes],
    ) {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe { score::<Q>(queries, rows, bias, blocks, out) }
    }

    fn multiply<const Q: usize>(self, left: &Tile, right: &Packed, out: &mut [Lanes]) {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe { multiply::<Q>(left, right, out) }
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn reaching(scores: &Lanes, floor: i32) -> u64 {
    let mut below = 0;
    for (r, &scores) in registers(scores).iter().enumerate() {
        let lanes = _mm256_cmpgt_epi32(_mm256_set1_epi32(floor), scores);
        below |= (_mm256_movemask_ps(_mm256_castsi256_ps(lanes)) as u64) << (8 * r);
    }
    !below
}

#[inline]
#[target_feature(enable = "avx2")]
fn squared_distance(a: &[i8], b: &[i8]) -> i32 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<32>(), b.as_chunks::<32>());
    let mut sums = _mm256_setzero_si256();
    for (&a, &b) in a.iter().zip(b) {
        let gaps = _mm256_subs_epi8(bytemuck::cast(a), bytemuck::cast(b));
        let gaps = _mm256_abs_epi8(_mm256_max_epi8(gaps, _mm256_set1_epi8(-127)));
        sums = _mm256_add_epi32(
            sums,
            _mm256_madd_epi16(_mm256_maddubs_epi16(gaps, gaps), _mm256_set1_epi16(1)),
        );
    }
    bytemuck::cast::<_, [i32; 8]>(sums).iter().sum::<i32>()
        + super::portable::squared_distance(a_rest, b_rest)
}

#[inline]
#[target_feature(enable = "avx2")]
fn high_bits(bytes: &[u8; 64]) -> u64 {
    let [low, high] = bytemuck::cast::<_, [__m256i; 2]>(*bytes);
    u64::from(_mm256_movemask_epi8(low) as u32) | u64::from(_mm256_movemask_epi8(high) as u32) << 32
}

#[inline]
#[target_feature(enable = "avx2")]
fn equal_to(values: &[u64; 4], wanted: u64) -> u32 {
    let equal = _mm256_cmpeq_epi64(bytemuck::cast(*values), _mm256_set1_epi64x(wanted as i64));
    _mm256_movemask_pd(_mm256_castsi256_pd(equal)) as u32
}

const REGISTERS: usize = BLOCK_ROWS / 8;

#[inline(always)]
fn registers(lanes: &Lanes) -> &[__m256i; REGISTERS] {
    bytemuck::cast_ref(lanes)
}

#[inline(always)]
fn registers_mut(lanes: &mut Lanes) -> &mut [__m256i; REGISTERS] {
    bytemuck::cast_mut(lanes)
}

#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn vectorize<R>(work: impl FnOnce() -> R) -> R {
    work()
}

#[target_feature(enable = "avx2")]
fn find_survivors<const Q: usize>(
    queries: &Tile,
    limits: &[i32; TILE_ROWS],
    rows: &Codes,
    bias: &[Lanes],
    first_block: usize,
    found: &mut Survivors,
) -> Option<usize> {
    for (block, bias) in bias.iter().enumerate().skip(first_block) {
        score_block::<Q>(queries, rows, block, bias, &mut found.scores, 1);
        let mut any = false;
        for (q, &limit) in limits[..Q].iter().enumerate() {
            let [mut best, rest @ ..] = *registers(&found.scores[q]);
            for scores in rest {
                best = _mm256_max_epi32(best, scores);
            }
            found.masks[q] = 0;
            if _mm256_movemask_epi8(_mm256_cmpgt_epi32(_mm256_set1_epi32(limit), best)) != -1 {
                found.masks[q] = reaching(&found.scores[q], limit);
                any = true;
            }
        }
        if any {
            return Some(block);
        }
    }
    None
}

#[target_feature(enable = "avx2")]
fn score<const Q: usize>(
    queries: &Tile,
    rows: &Codes,
    bias: &[Lanes],
    blocks: Range<usize>,
    out: &mut [Lanes],
) {
    for block in blocks {
        score_block::<Q>(
            queries,
            rows,
            block,
            &bias[block],
            &mut out[block..],
            bias.len(),
        );
    }
}

/// Writes the scores of query `q` to `out[q * step]`.
#[inline]
#[target_feature(enable = "avx2")]
fn score_block<const Q: usize>(
    queries: &Tile,
    rows: &Codes,
    block: usize,
    bias: &Lanes,
    out: &mut [Lanes],
    step: usize,
) {
    let out = &mut out[..=(Q - 1) * step];
    let starts = &rows.group_starts[block * rows.packed.words().div_ceil(STRETCH_WORDS)..];
    // The last block is seldom full, and its padding scores only its bias.
    let used = (rows.packed.len() - block * BLOCK_ROWS)
        .min(BLOCK_ROWS)
        .div_ceil(16)
        * 2;
    for r in (used..REGISTERS).step_by(2) {
        for q in 0..Q {
            registers_mut(&mut out[q * step])[r..r + 2].copy_from_slice(&registers(bias)[r..r + 2]);
        }
    }
    let stretches = rows.packed.block(block).chunks(STRETCH_WORDS);
    for (at, (stretch, starts)) in stretches.zip(starts).enumerate() {
        let queries = tile_words::<Q>(queries, at * STRETCH_WORDS, stretch.len());
        for r in (0..used).step_by(2) {
            let mut sums = [[registers(starts)[r], registers(starts)[r + 1]]; Q];
            for (word, lanes) in stretch.iter().enumerate() {
                for q in 0..Q {
                    let query = _mm256_set1_epi32(queries[q][word]);
                    for (sum, &rows) in sums[q].iter_mut().zip(&registers(lanes)[r..r + 2]) {
                        *sum = _mm256_add_epi16(*sum, _mm256_maddubs_epi16(query, rows));
                    }
                }
            }
            for q in 0..Q {
                for (r, sum) in (r..).zip(sums[q]) {
                    let before = registers(if at == 0 { bias } else { &out[q * step] })[r];
                    let products = _mm256_madd_epi16(sum, _mm256_set1_epi16(1));
                    registers_mut(&mut out[q * step])[r] = _mm256_add_epi32(before, products);
                }
            }
        }
    }
}

#[target_feature(enable = "avx2")]
fn multiply<const Q: usize>(left: &Tile, right: &Packed, out: &mut [Lanes]) {
    let blocks = right.block_count();
    let left = tile_words::<Q>(left, 0, right.words());
    for block in 0..blocks {
        for r in (0..REGISTERS).step_by(2) {
            let mut sums = [[_mm256_setzero_si256(); 2]; Q];
            for (at, lanes) in right.block(block).iter().enumerate() {
                for q in 0..Q {
                    let word = _mm256_set1_epi32(left[q][at]);
                    for (sum, &rows) in sums[q].iter_mut().zip(&registers(lanes)[r..r + 2]) {
                        *sum = _mm256_add_epi32(*sum, _mm256_madd_epi16(word, rows));
                    }
                }
            }
            for q in 0..Q {
                registers_mut(&mut out[q * blocks + block])[r..r + 2].copy_from_slice(&sums[q]);
            }
        }
    }
}
