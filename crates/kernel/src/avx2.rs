//! AVX2: eight rows of a block at a time.

use std::arch::x86_64::*;

use super::Isa;
use super::packed::{BLOCK_ROWS, Lanes, Packed, Survivors, TILE_ROWS, Tile};

/// Proof that the CPU has AVX2: only `detect` builds one.
#[derive(Clone, Copy, Debug)]
pub struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }
}

impl Isa for Avx2 {
    const NAME: &'static str = "avx2";
    const UNSIGNED_QUERIES: bool = false;

    #[inline(always)]
    fn vectorize<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe { vectorize(work) }
    }

    fn find_survivors<const Q: usize>(
        self,
        queries: &Tile,
        limits: &[i32; TILE_ROWS],
        rows: &Packed,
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

const REGISTERS: usize = BLOCK_ROWS / 8;

#[inline(always)]
fn registers(lanes: &Lanes) -> &[__m256i; REGISTERS] {
    bytemuck::cast_ref(lanes)
}

#[inline(always)]
fn registers_mut(lanes: &mut Lanes) -> &mut [__m256i; REGISTERS] {
    bytemuck::cast_mut(lanes)
}

#[target_feature(enable = "avx2")]
fn vectorize<R>(work: impl FnOnce() -> R) -> R {
    work()
}

#[target_feature(enable = "avx2")]
fn find_survivors<const Q: usize>(
    queries: &Tile,
    limits: &[i32; TILE_ROWS],
    rows: &Packed,
    bias: &[Lanes],
    first_block: usize,
    found: &mut Survivors,
) -> Option<usize> {
    let ones = _mm256_set1_epi16(1);
    for (block, bias) in bias.iter().enumerate().skip(first_block) {
        let mut masks = [0; TILE_ROWS];
        for r in 0..REGISTERS {
            let mut sums = [registers(bias)[r]; Q];
            for (words, lanes) in queries.iter().zip(rows.block(block)) {
                // `maddubs` saturates on full unsigned bytes, so move the rows' signs to the query.
                let signed = registers(lanes)[r];
                let magnitudes = _mm256_abs_epi8(signed);
                for q in 0..Q {
                    let query = _mm256_sign_epi8(_mm256_set1_epi32(words[q]), signed);
                    let pairs = _mm256_maddubs_epi16(magnitudes, query);
                    sums[q] = _mm256_add_epi32(sums[q], _mm256_madd_epi16(pairs, ones));
                }
            }
            for q in 0..Q {
                let below = _mm256_cmpgt_epi32(_mm256_set1_epi32(limits[q]), sums[q]);
                let reach = !_mm256_movemask_ps(_mm256_castsi256_ps(below)) as u8;
                if reach != 0 {
                    masks[q] |= u64::from(reach) << (8 * r);
                    registers_mut(&mut found.scores[q])[r] = sums[q];
                }
            }
        }
        if masks != [0; TILE_ROWS] {
            found.masks = masks;
            return Some(block);
        }
    }
    None
}

#[target_feature(enable = "avx2")]
fn multiply<const Q: usize>(left: &Tile, right: &Packed, out: &mut [Lanes]) {
    let blocks = right.block_count();
    for block in 0..blocks {
        for r in (0..REGISTERS).step_by(2) {
            let mut sums = [[_mm256_setzero_si256(); 2]; Q];
            for (words, lanes) in left.iter().zip(right.block(block)) {
                for q in 0..Q {
                    let word = _mm256_set1_epi32(words[q]);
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
