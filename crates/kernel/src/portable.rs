//! Plain loops, shaped so that the compiler vectorises them for any target.

use std::ops::Range;

use super::Isa;
use super::codes::Codes;
use super::packed::{Lanes, Packed, Survivors, TILE_ROWS, Tile};

#[derive(Clone, Copy, Debug)]
pub struct Portable;

impl Isa for Portable {
    const NAME: &'static str = "portable";
    const UNSIGNED_QUERIES: bool = false;

    #[inline(always)]
    fn vectorize<R>(self, work: impl FnOnce() -> R) -> R {
        work()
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
            for (q, &limit) in limits[..Q].iter().enumerate() {
                let sums = accumulate(
                    bias[block],
                    queries[q],
                    rows.packed.block(block),
                    byte_products,
                );
                found.masks[q] = self.reaching(&sums, limit);
                found.scores[q] = sums;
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
        for block in blocks {
            for q in 0..Q {
                out[q * bias.len() + block] = accumulate(
                    bias[block],
                    queries[q],
                    rows.packed.block(block),
                    byte_products,
                );
            }
        }
    }

    fn multiply<const Q: usize>(self, left: &Tile, right: &Packed, out: &mut [Lanes]) {
        let blocks = right.block_count();
        for block in 0..blocks {
            for q in 0..Q {
                out[q * blocks + block] =
                    accumulate(Lanes::ZERO, left[q], right.block(block), half_products);
            }
        }
    }
}

#[inline(always)]
fn accumulate(
    mut sums: Lanes,
    row: &[i32],
    block: &[Lanes],
    products: impl Fn(i32, i32) -> i32,
) -> Lanes {
    for (&own, lanes) in row.iter().zip(block) {
        for (sum, &word) in sums.0.iter_mut().zip(&lanes.0) {
            *sum = sum.wrapping_add(products(own, word));
        }
    }
    sums
}

#[inline(always)]
pub(super) fn squared_distance(a: &[i8], b: &[i8]) -> i32 {
    let gaps = a
        .iter()
        .zip(b)
        .map(|(&a, &b)| i32::from(a.saturating_sub(b).max(-127)));
    gaps.fold(0, |sum, gap| sum.wrapping_add(gap * gap))
}

#[inline(always)]
fn byte_products(a: i32, b: i32) -> i32 {
    let product = |shift: u32| i32::from((a >> shift) as i8) * i32::from((b >> shift) as i8);
    product(0) + product(8) + product(16) + product(24)
}

#[inline(always)]
fn half_products(a: i32, b: i32) -> i32 {
    i32::from(a as i16) * i32::from(b as i16) + (a >> 16) * (b >> 16)
}

#[inline(always)]
pub(super) fn high_bits(bytes: &[u8; 64]) -> u64 {
    // The product moves the high bit of each of eight bytes into its own place in the top byte.
    let gather = |eight: &[u8; 8]| {
        (u64::from_le_bytes(*eight) & 0x8080_8080_8080_8080).wrapping_mul(0x0002_0408_1020_4081)
            >> 56
    };
    (bytes.as_chunks::<8>().0.iter().rev()).fold(0, |mask, eight| mask << 8 | gather(eight))
}

/// The places of the bits that are set in each byte.
static BIT_PLACES: [[u8; 8]; 256] = {
    let mut places = [[0; 8]; 256];
    let mut byte = 0;
    while byte < 256 {
        let mut bits = byte;
        let mut count = 0;
        while bits != 0 {
            places[byte][count] = bits.trailing_zeros() as u8;
            bits &= bits - 1;
            count += 1;
        }
        byte += 1;
    }
    places
};

/// It writes eight places for each byte, whether or not they are used, since a branch could not be predicted.
#[inline(always)]
pub(super) fn write_places(bits: u64, start: u32, places: &mut [u32; 64]) {
    let mut count = 0;
    for (at, byte) in bits.to_le_bytes().into_iter().enumerate() {
        let first = start + 8 * at as u32;
        let own = BIT_PLACES[usize::from(byte)].map(|place| first + u32::from(place));
        places[count..count + 8].copy_from_slice(&own);
        count += byte.count_ones() as usize;
    }
}
