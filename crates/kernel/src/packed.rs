//! The operand layouts of the two matrix products.
//!
//! Both work on 32-bit *words*, four bytes or two 16-bit values, because that is what one lane of
//! a dot-product instruction consumes.

use bytemuck::{Pod, Zeroable};

use super::Slab;

/// Rows in a block of the packed operand: four AVX-512 registers.
pub(super) const BLOCK_ROWS: usize = 64;
/// Rows in a tile of the other operand. Six by four accumulators fill 24 of the 32 registers.
pub const TILE_ROWS: usize = 6;

/// One word from each row of a block.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct Lanes(pub [i32; BLOCK_ROWS]);

impl Lanes {
    pub const ZERO: Self = Self([0; BLOCK_ROWS]);
}

/// Up to [`TILE_ROWS`] rows. Their words are broadcast one at a time, so they are read where they lie.
pub(super) type Tile<'a> = [&'a [i32]; TILE_ROWS];

/// Takes up to [`TILE_ROWS`] of `rows`. The places that are left over are empty.
#[inline(always)]
pub(super) fn tile_of<'a>(rows: impl Iterator<Item = &'a [i32]>) -> Tile<'a> {
    let mut tile: Tile = [&[]; TILE_ROWS];
    for (place, row) in tile.iter_mut().zip(rows) {
        *place = row;
    }
    tile
}

/// Cuts the first `Q` rows of a tile to `count` words from `first` on. Since the compiler then knows
/// their lengths, a loop over the words has no bounds checks.
#[inline(always)]
pub(super) fn tile_words<'a, const Q: usize>(
    tile: &Tile<'a>,
    first: usize,
    count: usize,
) -> [&'a [i32]; Q] {
    let mut rows: [&[i32]; Q] = [&[]; Q];
    for (place, row) in rows.iter_mut().zip(tile) {
        *place = &row[first..][..count];
    }
    rows
}

/// Rows in blocks of [`BLOCK_ROWS`], each block transposed. The last is padded with zeros.
#[derive(Debug)]
pub(super) struct Packed {
    pub lanes: Slab<Lanes>,
    words: usize,
    len: usize,
}

impl Packed {
    /// Packs rows of `words` words each.
    pub fn new(rows: &[i32], words: usize) -> Self {
        let len = rows.len() / words;
        let mut lanes = vec![Lanes::ZERO; len.div_ceil(BLOCK_ROWS) * words];
        for (at, row) in rows.chunks_exact(words).enumerate() {
            let block = &mut lanes[at / BLOCK_ROWS * words..][..words];
            for (lanes, &word) in block.iter_mut().zip(row) {
                lanes.0[at % BLOCK_ROWS] = word;
            }
        }
        Self {
            lanes: lanes.into(),
            words,
            len,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn words(&self) -> usize {
        self.words
    }

    pub fn block_count(&self) -> usize {
        self.len.div_ceil(BLOCK_ROWS)
    }

    #[inline(always)]
    pub fn block(&self, block: usize) -> &[Lanes] {
        &self.lanes[block * self.words..][..self.words]
    }
}

/// What the screen found in one block.
pub(super) struct Survivors {
    /// For each query, a bit for each row whose score reached the limit.
    pub masks: [u64; TILE_ROWS],
    /// The scores of the queries whose mask is not zero.
    pub scores: [Lanes; TILE_ROWS],
}

impl Survivors {
    pub const NONE: Self = Self {
        masks: [0; TILE_ROWS],
        scores: [Lanes::ZERO; TILE_ROWS],
    };

    /// Returns those of the tile's first `count` queries that have a survivor.
    #[inline(always)]
    pub fn queries(&self, count: usize) -> impl Iterator<Item = usize> + use<> {
        let masks = self.masks[..count].iter().rev();
        set_bits(masks.fold(0, |any, &mask| any << 1 | u64::from(mask != 0)))
    }
}

/// The places of the ones in `mask`, lowest first.
#[inline(always)]
pub fn set_bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        lowest
    })
}

/// Calls `$method::<Q>` with `Q` equal to `$rows`, so that a short tile costs no more than its rows.
macro_rules! for_tile_rows {
    ($rows:expr, $isa:ident.$method:ident($($argument:expr),*)) => {
        match $rows {
            1 => $isa.$method::<1>($($argument),*),
            2 => $isa.$method::<2>($($argument),*),
            3 => $isa.$method::<3>($($argument),*),
            4 => $isa.$method::<4>($($argument),*),
            5 => $isa.$method::<5>($($argument),*),
            _ => $isa.$method::<6>($($argument),*),
        }
    };
}
pub(super) use for_tile_rows;
