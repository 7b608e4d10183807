//! Byte codes that are small enough to be multiplied in 16-bit sums, exactly.
//!
//! AVX2 multiplies an unsigned byte by a signed one and adds neighbouring products, saturating at
//! 16 bits. So a word gives two sums: one of its low two codes, and one of its high two. The codes
//! of a *stretch* of 16 words that feed the same sum are a *group*. Two bounds make it exact:
//!
//! - No code exceeds [`MAX_CODE`], and a query's are offset by as much. Two products are then at
//!   most 2 x 180 x 90 = 32,400, and do not saturate.
//! - No group is longer than [`MAX_GROUP_LENGTH`], so the product of two groups is within 181² = 32,761.
//!   The sum starts at minus what the offset will add. It may wrap on the way, but it is right
//!   modulo 65,536 and ends in range, so it is right.
//!
//! Widening once a stretch, and not once a word, halves the instructions.

use super::Isa;
use super::packed::{BLOCK_ROWS, Lanes, Packed, TILE_ROWS, Tile, fill_tile, for_tile_rows};

pub(super) const MAX_CODE: i8 = 90;
pub(super) const STRETCH_WORDS: usize = 16;
pub(super) const STRETCH: usize = 4 * STRETCH_WORDS;
const MAX_GROUP_LENGTH: i32 = 181;
/// Rounding 32 values lengthens them by at most `sqrt(32) / 2`, which is under 3.
pub(super) const UNROUNDED_GROUP_LENGTH: f64 = (MAX_GROUP_LENGTH - 3) as f64;

/// The squared lengths of a stretch's two groups.
#[inline(always)]
fn squared_groups(stretch: &[f64]) -> [f64; 2] {
    let mut sums = [0.0; 4];
    for word in stretch.as_chunks::<4>().0 {
        for (sum, value) in sums.iter_mut().zip(word) {
            *sum += value * value;
        }
    }
    [sums[0] + sums[1], sums[2] + sums[3]]
}

/// How many times too large `point` is to be rounded to codes. Its length is a multiple of 4.
pub(super) fn excess(point: &[f64]) -> f64 {
    let largest = point.iter().fold(0.0, |most, value| value.abs().max(most));
    let groups = point.chunks(STRETCH).flat_map(squared_groups);
    (largest / f64::from(MAX_CODE)).max(groups.fold(0.0, f64::max).sqrt() / UNROUNDED_GROUP_LENGTH)
}

/// Brings `point` within the bounds. Each step takes it to the nearest point of a convex set, which
/// never moves two points apart.
#[inline(always)]
pub(super) fn confine(point: &mut [f64]) {
    for stretch in point.chunks_mut(STRETCH) {
        for value in stretch.iter_mut() {
            *value = value.clamp(-f64::from(MAX_CODE), MAX_CODE.into());
        }
        for (group, squared) in squared_groups(stretch).into_iter().enumerate() {
            if squared > UNROUNDED_GROUP_LENGTH * UNROUNDED_GROUP_LENGTH {
                let factor = UNROUNDED_GROUP_LENGTH / squared.sqrt();
                let pairs = stretch.chunks_mut(2).skip(group).step_by(2);
                pairs.flatten().for_each(|value| *value *= factor);
            }
        }
    }
}

fn is_bounded(codes: &[i8]) -> bool {
    let point: Vec<f64> = codes.iter().map(|&code| code.into()).collect();
    let mut groups = point.chunks(STRETCH).flat_map(squared_groups);
    groups.all(|squared| squared <= f64::from(MAX_GROUP_LENGTH.pow(2)))
        && (codes.iter()).all(|code| (-MAX_CODE..=MAX_CODE).contains(code))
}

/// Rows of codes within the bounds, packed.
#[derive(Debug)]
pub(super) struct Codes {
    pub packed: Packed,
    /// For each block: what cancels the queries' offset in a 32-bit sum.
    #[cfg(target_arch = "x86_64")]
    pub starts: Vec<Lanes>,
    /// For each stretch of each block: the same for its two 16-bit sums.
    #[cfg(target_arch = "x86_64")]
    pub group_starts: Vec<Lanes>,
}

impl Codes {
    /// Packs rows of `words` words each.
    pub fn new(rows: &[i32], words: usize) -> Self {
        debug_assert!((rows.chunks(words).take(2)).all(|r| is_bounded(bytemuck::cast_slice(r))));
        let packed = Packed::new(rows, words);
        #[cfg(target_arch = "x86_64")]
        let (starts, group_starts) = offset_starts(&packed);
        Self {
            packed,
            #[cfg(target_arch = "x86_64")]
            starts,
            #[cfg(target_arch = "x86_64")]
            group_starts,
        }
    }

    /// The memory that a row of `width` codes takes beyond them.
    pub fn extra_row_bytes(width: usize) -> usize {
        size_of::<i32>() * (1 + width.div_ceil(STRETCH))
    }

    /// Calls `each` with the place of every one of `queries`, and its products with all the rows
    /// plus `bias`.
    #[inline(always)]
    pub fn score_all<'a, I: Isa>(
        &self,
        isa: I,
        mut queries: impl ExactSizeIterator<Item = &'a [i32]>,
        bias: &[Lanes],
        mut each: impl FnMut(usize, &mut [Lanes]),
    ) {
        let (total, blocks) = (queries.len(), self.packed.block_count());
        let mut tile = vec![[0; TILE_ROWS]; self.packed.words()];
        let mut out = vec![Lanes::ZERO; TILE_ROWS.min(total) * blocks];
        for first in (0..total).step_by(TILE_ROWS) {
            let count = TILE_ROWS.min(total - first);
            fill_queries::<I>(&mut tile, queries.by_ref().take(count));
            for_tile_rows!(count, isa.score(&tile, self, bias, &mut out));
            for q in 0..count {
                each(first + q, &mut out[q * blocks..][..blocks]);
            }
        }
    }
}

#[cfg(target_arch = "x86_64")]
fn offset_starts(packed: &Packed) -> (Vec<Lanes>, Vec<Lanes>) {
    let (mut starts, mut group_starts) = (Vec::new(), Vec::new());
    for block in 0..packed.block_count() {
        let mut start = Lanes::ZERO;
        for stretch in packed.block(block).chunks(STRETCH_WORDS) {
            let mut sums = [0_i16; 2 * BLOCK_ROWS];
            for lanes in stretch {
                for (sum, &pair) in sums
                    .iter_mut()
                    .zip(bytemuck::cast_slice::<_, i16>(&lanes.0))
                {
                    *sum += (pair << 8 >> 8) + (pair >> 8);
                }
            }
            for (start, [low, high]) in start.0.iter_mut().zip(sums.as_chunks().0) {
                *start -= i32::from(MAX_CODE) * i32::from(low + high);
            }
            let cancel = |sum: i16| sum.wrapping_mul(-i16::from(MAX_CODE));
            group_starts.push(bytemuck::cast(sums.map(cancel)));
        }
        starts.push(start);
    }
    (starts, group_starts)
}

/// Writes rows of codes into `tile`, as `I` wants its queries.
#[inline(always)]
pub(super) fn fill_queries<'a, I: Isa>(tile: &mut Tile, rows: impl Iterator<Item = &'a [i32]>) {
    // The first adds 128 to each byte, so that the second borrows from none.
    const FLIP: i32 = i32::from_ne_bytes([0x80; 4]);
    const BACK: i32 = i32::from_ne_bytes([128 - MAX_CODE as u8; 4]);
    fill_tile(tile, rows, |word| match I::UNSIGNED_QUERIES {
        true => (word ^ FLIP).wrapping_sub(BACK),
        false => word,
    });
}

/// A bias for each row, in blocks. Padding scores below every limit.
pub(super) fn bias_lanes(each: impl ExactSizeIterator<Item = i32>) -> Vec<Lanes> {
    let mut lanes = vec![Lanes([i32::MIN; BLOCK_ROWS]); each.len().div_ceil(BLOCK_ROWS)];
    for (slot, bias) in bytemuck::cast_slice_mut(&mut lanes).iter_mut().zip(each) {
        *slot = bias;
    }
    lanes
}
