//! AVX-512 with VNNI: 64 byte products, or 32 of 16 bits, in one instruction.

use std::arch::x86_64::*;
use std::ops::Range;

use super::Isa;
use super::codes::Codes;
use super::packed::{Lanes, Packed, Survivors, TILE_ROWS, Tile, tile_words};

/// Proof that the CPU has every feature named in this file: only `detect` builds one.
#[derive(Clone, Copy, Debug)]
pub struct Avx512Vnni(());

impl Avx512Vnni {
    pub(super) fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512vnni")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt"))
        .then_some(Self(()))
    }
}

impl Isa for Avx512Vnni {
    const NAME: &'static str = "avx512_vnni";
    const UNSIGNED_QUERIES: bool = true;

    #[inline(always)]
    fn vectorize<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: `self` proves that the CPU has the features.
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
        // SAFETY: `self` proves that the CPU has the features.
        unsafe { find_survivors::<Q>(queries, limits, rows, bias, first_block, found) }
    }

    #[inline(always)]
    fn reaching(self, scores: &Lanes, floor: i32) -> u64 {
        // SAFETY: `self` proves that the CPU has the features.
        unsafe { reaching(scores, floor) }
    }

    #[inline(always)]
    fn squared_distance(self, a: &[i8], b: &[i8]) -> i32 {
        // SAFETY: `self` proves that the CPU has the features.
        unsafe { squared_distance(a, b) }
    }

    #[inline(always)]
    fn high_bits(self, bytes: &[u8; 64]) -> u64 {
        // SAFETY: `self` proves that the CPU has the features.
        unsafe { high_bits(bytes) }
    }

    #[inline(always)]
    fn write_places(self, bits: u64, start: u32, places: &mut [u32; 64]) {
        // SAFETY: `self` proves that the CPU has the features.
        unsafe { write_places(bits, start, places) }
    }

    #[inline(always)]
    fn equal_to(self, values: &[u64; 4], wanted: u64) -> u32 {
        // SAFETY: `self` proves that the CPU has the features.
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
        // SAFETY: `self` proves that the CPU has the features.
        unsafe { score::<Q>(queries, rows, bias, blocks, out) }
    }

    fn multiply<const Q: usize>(self, left: &Tile, right: &Packed, out: &mut [Lanes]) {
        // SAFETY: `self` proves that the CPU has the features.
        unsafe { multiply::<Q>(left, right, out) }
    }
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn reaching(scores: &Lanes, floor: i32) -> u64 {
    let [a, b, c, d] = load(scores);
    let reach = |scores| u64::from(_mm512_cmpge_epi32_mask(scores, _mm512_set1_epi32(floor)));
    reach(a) | reach(b) << 16 | reach(c) << 32 | reach(d) << 48
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
fn squared_distance(a: &[i8], b: &[i8]) -> i32 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<64>(), b.as_chunks::<64>());
    let mut sums = _mm512_setzero_si512();
    for (a, b) in a.iter().zip(b) {
        // SAFETY: both types are 64 bytes of plain integers.
        let [a, b] = unsafe { std::mem::transmute::<[[i8; 64]; 2], [__m512i; 2]>([*a, *b]) };
        let gaps = _mm512_abs_epi8(_mm512_max_epi8(
            _mm512_subs_epi8(a, b),
            _mm512_set1_epi8(-127),
        ));
        sums = _mm512_dpbusd_epi32(sums, gaps, gaps);
    }
    _mm512_reduce_add_epi32(sums) + super::portable::squared_distance(a_rest, b_rest)
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn high_bits(bytes: &[u8; 64]) -> u64 {
    // SAFETY: both types are 64 bytes of plain integers.
    _mm512_movepi8_mask(unsafe { std::mem::transmute::<[u8; 64], __m512i>(*bytes) })
}

#[inline]
#[target_feature(enable = "avx512f,popcnt")]
fn write_places(bits: u64, start: u32, places: &mut [u32; 64]) {
    let steps = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    let mut count = 0;
    for first in [0, 16, 32, 48] {
        let own = (bits >> first) as u16;
        let all = _mm512_add_epi32(steps, _mm512_set1_epi32((start + first) as i32));
        let set = _mm512_maskz_compress_epi32(own, all);
        // SAFETY: both types are 64 bytes of plain integers.
        let set = unsafe { std::mem::transmute::<__m512i, [u32; 16]>(set) };
        places[count..count + 16].copy_from_slice(&set);
        count += own.count_ones() as usize;
    }
}

#[inline]
#[target_feature(enable = "avx512f,avx512vl")]
fn equal_to(values: &[u64; 4], wanted: u64) -> u32 {
    _mm256_cmpeq_epi64_mask(bytemuck::cast(*values), _mm256_set1_epi64x(wanted as i64)).into()
}

type Registers = [__m512i; 4];

#[inline(always)]
fn load(lanes: &Lanes) -> Registers {
    // SAFETY: both types are 256 bytes of plain integers.
    unsafe { std::mem::transmute(*lanes) }
}

#[inline(always)]
fn store(registers: Registers) -> Lanes {
    // SAFETY: both types are 256 bytes of plain integers.
    unsafe { std::mem::transmute(registers) }
}

#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx512vnni,bmi1,bmi2,popcnt")]
fn vectorize<R>(work: impl FnOnce() -> R) -> R {
    work()
}

/// Hands the scores to `finish`. Returned, they would leave the registers.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
fn score_block<const Q: usize>(
    queries: &Tile,
    rows: &Codes,
    block: usize,
    bias: &Lanes,
    finish: impl FnOnce([Registers; Q]),
) {
    let (mut starts, bias) = (load(&rows.starts[block]), load(bias));
    for r in 0..4 {
        starts[r] = _mm512_add_epi32(starts[r], bias[r]);
    }
    let mut sums = [starts; Q];
    let block = rows.packed.block(block);
    let queries = tile_words::<Q>(queries, 0, block.len());
    for (word, lanes) in block.iter().enumerate() {
        let rows = load(lanes);
        for q in 0..Q {
            let query = _mm512_set1_epi32(queries[q][word]);
            for r in 0..4 {
                sums[q][r] = _mm512_dpbusd_epi32(sums[q][r], query, rows[r]);
            }
        }
    }
    finish(sums);
}

#[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
fn score<const Q: usize>(
    queries: &Tile,
    rows: &Codes,
    bias: &[Lanes],
    blocks: Range<usize>,
    out: &mut [Lanes],
) {
    for block in blocks {
        score_block::<Q>(queries, rows, block, &bias[block], |sums| {
            for q in 0..Q {
                out[q * bias.len() + block] = store(sums[q]);
            }
        });
    }
}

#[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
fn find_survivors<const Q: usize>(
    queries: &Tile,
    limits: &[i32; TILE_ROWS],
    rows: &Codes,
    bias: &[Lanes],
    first_block: usize,
    found: &mut Survivors,
) -> Option<usize> {
    for (block, bias) in bias.iter().enumerate().skip(first_block) {
        let mut any = false;
        score_block::<Q>(queries, rows, block, bias, |sums| {
            for q in 0..Q {
                let [a, b, c, d] = sums[q];
                let limit = _mm512_set1_epi32(limits[q]);
                let best = _mm512_max_epi32(_mm512_max_epi32(a, b), _mm512_max_epi32(c, d));
                found.masks[q] = 0;
                if _mm512_cmpge_epi32_mask(best, limit) != 0 {
                    let reach = |sums| u64::from(_mm512_cmpge_epi32_mask(sums, limit));
                    found.masks[q] = reach(a) | reach(b) << 16 | reach(c) << 32 | reach(d) << 48;
                    found.scores[q] = store(sums[q]);
                    any = true;
                }
            }
        });
        if any {
            return Some(block);
        }
    }
    None
}

#[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
fn multiply<const Q: usize>(left: &Tile, right: &Packed, out: &mut [Lanes]) {
    let blocks = right.block_count();
    let left = tile_words::<Q>(left, 0, right.words());
    for block in 0..blocks {
        let mut sums = [[_mm512_setzero_si512(); 4]; Q];
        for (at, lanes) in right.block(block).iter().enumerate() {
            let rows = load(lanes);
            for q in 0..Q {
                let word = _mm512_set1_epi32(left[q][at]);
                for r in 0..4 {
                    sums[q][r] = _mm512_dpwssd_epi32(sums[q][r], word, rows[r]);
                }
            }
        }
        for q in 0..Q {
            out[q * blocks + block] = store(sums[q]);
        }
    }
}
