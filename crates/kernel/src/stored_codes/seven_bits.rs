//! Unpacks a row of 7-bit codes with AVX2. CREATE INDEX makes those by default, and a cold search of a
//! large index unpacks every partition, often twice. The results are those of `rabit.rs`, bit for bit.

use std::arch::x86_64::*;

use super::rabit::{RUN, SplitCentre, Sums};
use super::{BLOCK, FRONTS, TOP};
use crate::Kernel;

/// The bytes of a block's bits after the sign.
const BLOCK_BYTES: usize = 6 * BLOCK / 8;

/// Proof that the CPU has AVX2: only `of` builds one.
#[derive(Clone, Copy)]
pub(super) struct SevenBits(());

impl SevenBits {
    /// Returns `None` unless the codes have 7 bits, their rows are whole blocks, and `kernel` can run this.
    #[inline(always)]
    pub fn of(kernel: Kernel, bits: u8, dimension: usize) -> Option<Self> {
        // Every processor that runs the AVX-512 kernel also has AVX2, so it can run this routine too.
        let has_avx2 = matches!(kernel, Kernel::Avx2(_) | Kernel::Avx512Vnni(_));
        (has_avx2 && bits == 7 && dimension.is_multiple_of(BLOCK)).then_some(Self(()))
    }

    /// Writes the cells of the row whose signs are in `lane`.
    #[inline(always)]
    pub fn unpack(self, extra: &[u8], signs: &[[u64; RUN]], lane: usize, cells: &mut [u8]) {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe { unpack(extra, signs, lane, cells) }
    }

    #[inline(always)]
    pub fn sums(self, cells: &[u8], centre: &SplitCentre, fronts: [usize; FRONTS]) -> Sums {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe { sums(cells, centre, fronts) }
    }
}

/// The first 48 coordinates of a block are the low six bits of its bytes. The other 16 are spread over
/// the high two bits of three bytes each.
#[inline]
#[target_feature(enable = "avx2")]
fn unpack(extra: &[u8], signs: &[[u64; RUN]], lane: usize, cells: &mut [u8]) {
    /// Multiplying by this copies a byte to all eight.
    const EIGHT: i64 = 0x0101_0101_0101_0101;
    let own_bit = _mm256_set1_epi64x(i64::from_le_bytes([1, 2, 4, 8, 16, 32, 64, 128]));
    let inputs = extra.as_chunks::<BLOCK_BYTES>().0.iter().zip(signs);
    for (cells, (block, signs)) in cells.as_chunks_mut::<BLOCK>().0.iter_mut().zip(inputs) {
        let [a, b, c]: [__m128i; 3] = bytemuck::cast(*block);
        let low = _mm_and_si128(_mm_srli_epi16::<6>(a), _mm_set1_epi8(0b11));
        let middle = _mm_and_si128(_mm_srli_epi16::<4>(b), _mm_set1_epi8(0b1100));
        let high = _mm_and_si128(_mm_srli_epi16::<2>(c), _mm_set1_epi8(0b11_0000));
        let spread = _mm_or_si128(_mm_or_si128(low, middle), high);
        let mut halves = [_mm256_set_m128i(b, a), _mm256_set_m128i(spread, c)];
        let signs = _mm256_set1_epi64x(signs[lane % RUN] as i64);
        for (half, first) in halves.iter_mut().zip([0, 4 * EIGHT]) {
            let bytes =
                _mm256_setr_epi64x(first, first + EIGHT, first + 2 * EIGHT, first + 3 * EIGHT);
            let own = _mm256_and_si256(_mm256_shuffle_epi8(signs, bytes), own_bit);
            let sign = _mm256_and_si256(_mm256_cmpeq_epi8(own, own_bit), _mm256_set1_epi8(64));
            *half = _mm256_or_si256(_mm256_and_si256(*half, _mm256_set1_epi8(63)), sign);
        }
        *cells = bytemuck::cast(halves);
    }
}

/// Takes all the sums in one pass. The fronts end at multiples of 16.
#[inline]
#[target_feature(enable = "avx2")]
fn sums(cells: &[u8], centre: &SplitCentre, fronts: [usize; FRONTS]) -> Sums {
    let mut coarse = _mm256_setzero_si256();
    let mut fine = _mm256_setzero_si256();
    let mut squared_cells = 0.0;
    let mut squared_fronts = [0.0; FRONTS];
    let mut start = 0;
    for part in 0..=FRONTS {
        let end = fronts.get(part).copied().unwrap_or(cells.len());
        let own_cells = cells[start..end].as_chunks::<16>().0;
        let own_coarse = centre.coarse[start..end].as_chunks::<16>().0;
        let own_fine = centre.fine[start..end].as_chunks::<16>().0;
        let mut squares = _mm256_setzero_si256();
        for ((&cells, &own_coarse), &own_fine) in own_cells.iter().zip(own_coarse).zip(own_fine) {
            let cells = _mm256_cvtepu8_epi16(bytemuck::cast(cells));
            let twice = _mm256_sub_epi16(
                _mm256_add_epi16(cells, cells),
                _mm256_set1_epi16(TOP as i16),
            );
            squares = _mm256_add_epi32(squares, _mm256_madd_epi16(twice, twice));
            coarse = _mm256_add_epi32(coarse, _mm256_madd_epi16(twice, bytemuck::cast(own_coarse)));
            fine = _mm256_add_epi32(fine, _mm256_madd_epi16(twice, bytemuck::cast(own_fine)));
        }
        squared_cells += total(squares) / 4.0;
        if let Some(squared) = squared_fronts.get_mut(part) {
            *squared = squared_cells;
        }
        start = end;
    }
    Sums {
        squared_code: squared_cells,
        centre_product: SplitCentre::product(total(coarse), total(fine)),
        squared_cells,
        squared_fronts,
        dropped_length: 0.0,
    }
}

#[inline(always)]
fn total(sums: __m256i) -> f32 {
    let sums: [i32; 8] = bytemuck::cast(sums);
    sums.into_iter().fold(0, i32::wrapping_add) as f32
}
