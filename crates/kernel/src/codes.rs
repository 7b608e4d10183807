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

#[cfg(target_arch = "x86_64")]
use super::Slab;
use super::packed::{BLOCK_ROWS, Lanes, Packed, TILE_ROWS, Tile, for_tile_rows, tile_of};
use super::{Isa, Movable};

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
    pub starts: Slab<Lanes>,
    /// For each stretch of each block: the same for its two 16-bit sums.
    #[cfg(target_arch = "x86_64")]
    pub group_starts: Slab<Lanes>,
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

    pub fn slabs(&mut self) -> Vec<&mut dyn Movable> {
        vec![
            &mut self.packed.lanes,
            #[cfg(target_arch = "x86_64")]
            &mut self.starts,
            #[cfg(target_arch = "x86_64")]
            &mut self.group_starts,
        ]
    }

    /// The memory that a row of `width` codes takes beyond them.
    pub fn extra_row_bytes(width: usize) -> usize {
        size_of::<i32>() * (1 + width.div_ceil(STRETCH))
    }

    /// Calls `each` with the place of each of `count` queries, and its products with all the rows
    /// plus `bias`. `query` gives the codes at a place.
    #[inline(always)]
    pub fn score_all<'a, I: Isa>(
        &self,
        isa: I,
        count: usize,
        query: impl Fn(usize) -> &'a [i32],
        bias: &[Lanes],
        mut each: impl FnMut(usize, &mut [Lanes]),
    ) {
        /// About as many rows' bytes as stay in a core's own cache, beside the scores.
        const SLAB_BYTES: usize = 256 << 10;
        /// More rows than that are multiplied a slab at a time, by this many queries.
        const QUERIES_A_SLAB: usize = 8 * TILE_ROWS;
        let blocks = self.packed.block_count();
        let slab = (SLAB_BYTES / size_of::<Lanes>() / self.packed.words()).max(1);
        let group = if blocks <= slab {
            TILE_ROWS
        } else {
            QUERIES_A_SLAB
        };
        let mut tiles = QueryTiles::new(self.packed.words());
        let mut out = vec![Lanes::ZERO; group.min(count) * blocks];
        for first in (0..count).step_by(group) {
            let end = count.min(first + group);
            for first_block in (0..blocks).step_by(slab) {
                let slab = first_block..blocks.min(first_block + slab);
                for start in (first..end).step_by(TILE_ROWS) {
                    let rows = TILE_ROWS.min(end - start);
                    let tile = tiles.next(isa, (start..start + rows).map(&query));
                    let out = &mut out[(start - first) * blocks..];
                    for_tile_rows!(rows, isa.score(&tile, self, bias, slab.clone(), out));
                }
            }
            for place in first..end {
                each(place, &mut out[(place - first) * blocks..][..blocks]);
            }
        }
    }
}

#[cfg(target_arch = "x86_64")]
fn offset_starts(packed: &Packed) -> (Slab<Lanes>, Slab<Lanes>) {
    let stretches = packed.block_count() * packed.words().div_ceil(STRETCH_WORDS);
    let mut starts = Slab::with_capacity(packed.block_count());
    let mut group_starts = Slab::with_capacity(stretches);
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

/// Makes tiles of codes, as an instruction set wants its queries.
pub(super) struct QueryTiles {
    /// Room for a tile's rows once they are offset.
    offset: Vec<i32>,
    words: usize,
}

impl QueryTiles {
    pub fn new(words: usize) -> Self {
        Self {
            offset: vec![0; TILE_ROWS * words],
            words,
        }
    }

    #[inline(always)]
    pub fn next<'a, 'rows: 'a, I: Isa>(
        &'a mut self,
        isa: I,
        rows: impl Iterator<Item = &'rows [i32]>,
    ) -> Tile<'a> {
        if !I::UNSIGNED_QUERIES {
            // A copy would change nothing, so the rows are read where they lie.
            return tile_of(rows);
        }
        let mut tile: Tile = [&[]; TILE_ROWS];
        let mut room = &mut self.offset[..];
        for (place, row) in tile.iter_mut().zip(rows) {
            let (own, rest) = room.split_at_mut(self.words);
            copy_query(isa, row, own);
            *place = own;
            room = rest;
        }
        tile
    }
}

/// Copies a row into the form that the instruction set wants of a query. Whole stretches are taken apart from
/// the rest, since the compiler's own vector loop would start only at several of them.
#[inline(always)]
pub(super) fn copy_query<I: Isa>(_: I, row: &[i32], out: &mut [i32]) {
    let offset = if I::UNSIGNED_QUERIES { MAX_CODE } else { 0 };
    let codes: &[i8] = bytemuck::cast_slice(row);
    let out: &mut [i8] = bytemuck::cast_slice_mut(out);
    let (stretches, rest) = codes.as_chunks::<STRETCH>();
    let (out_stretches, out_rest) = out.as_chunks_mut::<STRETCH>();
    for (out, stretch) in out_stretches.iter_mut().zip(stretches) {
        let mut codes = *stretch;
        for code in &mut codes {
            *code = code.wrapping_add(offset);
        }
        *out = codes;
    }
    for (out, code) in out_rest.iter_mut().zip(rest) {
        *out = code.wrapping_add(offset);
    }
}

/// A bias for each row, in blocks. Padding scores below every limit.
pub(super) fn bias_lanes(each: impl ExactSizeIterator<Item = i32>) -> Vec<Lanes> {
    let mut lanes = vec![Lanes([i32::MIN; BLOCK_ROWS]); each.len().div_ceil(BLOCK_ROWS)];
    for (slot, bias) in bytemuck::cast_slice_mut(&mut lanes).iter_mut().zip(each) {
        *slot = bias;
    }
    lanes
}
