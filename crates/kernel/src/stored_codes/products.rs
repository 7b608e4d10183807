//! Multiplies rows of cells by a tile of queries.
//!
//! The queries lie across the lanes, so the rows are used in the order that an index stores them.
//! A partition is often screened only once, and to transpose it would cost more than that.

use crate::Kernel;

/// Queries in a tile.
pub(super) const LANES: usize = 16;
/// Rows multiplied at a time: enough sums to hide the latency of each.
pub(super) const ROWS: usize = 8;

/// One word for each query of a tile.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
pub(super) struct Lanes(pub [i32; LANES]);

impl Lanes {
    pub const ZERO: Self = Self([0; LANES]);
}

/// Each of `rows` is bytes up to 127, and has at least as many words as `queries`.
#[inline(always)]
pub(super) fn products(kernel: Kernel, queries: &[Lanes], rows: Rows, out: &mut [Lanes; ROWS]) {
    match kernel {
        // SAFETY: the kernel proves that the CPU has the features.
        #[cfg(target_arch = "x86_64")]
        Kernel::Avx512Vnni(_) => unsafe { x86::vnni(queries, &rows, out) },
        // SAFETY: likewise.
        #[cfg(target_arch = "x86_64")]
        Kernel::Avx2(_) => unsafe { x86::avx2(queries, &rows, out) },
        _ => portable(queries, &rows, out),
    }
}

pub(super) type Rows<'a> = [&'a [[u8; 4]]; ROWS];

fn portable(queries: &[Lanes], rows: &Rows, out: &mut [Lanes; ROWS]) {
    for (row, out) in rows.iter().zip(out) {
        let mut sums = [0_i32; LANES];
        for (words, cells) in queries.iter().zip(*row) {
            for (sum, word) in sums.iter_mut().zip(words.0) {
                let product =
                    |at: usize| i32::from((word >> (8 * at)) as i8) * i32::from(cells[at]);
                *sum = sum.wrapping_add(product(0) + product(1) + product(2) + product(3));
            }
        }
        *out = Lanes(sums);
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{Lanes, ROWS, Rows};

    #[target_feature(enable = "avx512f,avx512vnni")]
    pub(super) fn vnni(queries: &[Lanes], rows: &Rows, out: &mut [Lanes; ROWS]) {
        assert!(rows.iter().all(|row| row.len() >= queries.len()));
        let mut sums = [_mm512_setzero_si512(); ROWS];
        for (word, lanes) in queries.iter().enumerate() {
            // SAFETY: `Lanes` is 64 bytes, aligned to 64.
            let lanes = unsafe { _mm512_load_epi32(lanes.0.as_ptr()) };
            for row in 0..ROWS {
                let cells = _mm512_set1_epi32(i32::from_le_bytes(rows[row][word]));
                sums[row] = _mm512_dpbusd_epi32(sums[row], cells, lanes);
            }
        }
        for (out, sums) in out.iter_mut().zip(sums) {
            // SAFETY: likewise.
            unsafe { _mm512_store_epi32(out.0.as_mut_ptr(), sums) };
        }
    }

    #[target_feature(enable = "avx2")]
    pub(super) fn avx2(queries: &[Lanes], rows: &Rows, out: &mut [Lanes; ROWS]) {
        let ones = _mm256_set1_epi16(1);
        // Four rows at a time fit the registers.
        for (rows, out) in (rows.as_chunks::<4>().0.iter()).zip(out.as_chunks_mut::<4>().0) {
            assert!(rows.iter().all(|row| row.len() >= queries.len()));
            let mut sums = [[_mm256_setzero_si256(); 2]; 4];
            for (word, lanes) in queries.iter().enumerate() {
                let halves: [__m256i; 2] = bytemuck::cast(lanes.0);
                for row in 0..4 {
                    let cells = _mm256_set1_epi32(i32::from_le_bytes(rows[row][word]));
                    for (sum, half) in sums[row].iter_mut().zip(halves) {
                        let pairs = _mm256_maddubs_epi16(cells, half);
                        *sum = _mm256_add_epi32(*sum, _mm256_madd_epi16(pairs, ones));
                    }
                }
            }
            *out = sums.map(|sums| Lanes(bytemuck::cast(sums)));
        }
    }
}
