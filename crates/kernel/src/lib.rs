//! The arithmetic of a search: a lossless int8 screen, exact cosines, centroid scores, and the hashes of texts.
//!
//! Everything that decides a result is integer arithmetic, or floating point in a fixed order, so
//! every instruction set gives the same answer bit for bit. This is the only crate with `unsafe`, so the array
//! that can lie in a mapped file is here too.
//!
//! Its interfaces serve the `datafusion-sieve` crate, and may change in any release.

// These types count rows, and are never asked whether they have none.
#![allow(clippy::len_without_is_empty)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod basis;
mod centres;
mod centroids;
mod codes;
mod directions;
mod estimates;
mod gathered;
mod limits;
#[cfg(target_arch = "aarch64")]
mod neon;
mod packed;
mod portable;
mod screen;
mod select;
mod sketch;
mod slab;
mod stored_codes;
mod survivors;
#[cfg(test)]
mod tests;
mod unit;
mod vector;
mod wording;

pub use basis::SketchModel;
pub use centres::{Centres, RowScorer, Scored};
pub use centroids::Centroids;
pub use gathered::GatheredSketches;
pub use packed::{TILE_ROWS, set_bits};
pub use screen::PackedSketches;
pub use sketch::{SketchRef, Sketcher, Sketches};
pub use slab::{Mapping, Movable, Room, Slab};
pub use stored_codes::{CodedRows, EncodedRows, NearPair, RabitCodes, Rotation};
pub use survivors::{Next, Visitor};
pub use unit::UnitRows;
pub use vector::{Elements, Vector};
pub use wording::{
    MAX_NGRAM, RepeatFinder, SIGNATURE_VALUES, ShingleTable, Signature, WordHasher, mix,
};

use std::ops::Range;

use codes::Codes;
use packed::{Lanes, Packed, Survivors, Tile};

/// The longest vector. The screen's 32-bit sums are safe up to twice this.
pub const MAX_DIMENSION: usize = 32_768;

/// An instruction set that this CPU has.
#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    #[cfg(target_arch = "x86_64")]
    Avx512Vnni(avx512::Avx512Vnni),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "aarch64")]
    Neon(neon::Neon),
    Portable(portable::Portable),
}

/// What each instruction set implements. `Q` is the number of the tile's rows in use.
trait Isa: Copy {
    const NAME: &'static str;
    /// Whether queries must be offset, to be unsigned bytes.
    const UNSIGNED_QUERIES: bool;

    /// Runs `work`, which must be inlined, compiled for this instruction set.
    fn vectorize<R>(self, work: impl FnOnce() -> R) -> R;

    /// Multiplies bytes, block after block from `first_block`, and returns the first block in
    /// which some score reaches its query's limit, with `found` filled in.
    fn find_survivors<const Q: usize>(
        self,
        queries: &Tile,
        limits: &[i32; TILE_ROWS],
        rows: &Codes,
        bias: &[Lanes],
        first_block: usize,
        found: &mut Survivors,
    ) -> Option<usize>;

    /// Multiplies bytes: for each of `blocks`, `out[q * bias.len() + block]` is tile row `q` times that
    /// block, plus its bias.
    fn score<const Q: usize>(
        self,
        queries: &Tile,
        rows: &Codes,
        bias: &[Lanes],
        blocks: Range<usize>,
        out: &mut [Lanes],
    );

    /// A bit for each score that is at least `floor`.
    #[inline(always)]
    fn reaching(self, scores: &Lanes, floor: i32) -> u64 {
        (scores.0.iter().rev()).fold(0, |mask, &score| mask << 1 | u64::from(score >= floor))
    }

    /// Between two rows of bytes, counting no gap as more than 127, which only shortens it.
    #[inline(always)]
    fn squared_distance(self, a: &[i8], b: &[i8]) -> i32 {
        portable::squared_distance(a, b)
    }

    /// The highest bit of each byte, with the first byte's lowest.
    #[inline(always)]
    fn high_bits(self, bytes: &[u8; 64]) -> u64 {
        portable::high_bits(bytes)
    }

    /// Writes `start` plus the place of each bit that is set, and perhaps some junk after them.
    #[inline(always)]
    fn write_places(self, bits: u64, start: u32, places: &mut [u32; 64]) {
        portable::write_places(bits, start, places);
    }

    /// A bit for each of `values` that equals `wanted`.
    #[inline(always)]
    fn equal_to(self, values: &[u64; 4], wanted: u64) -> u32 {
        (values.iter().rev()).fold(0, |mask, &value| mask << 1 | u32::from(value == wanted))
    }

    /// Multiplies 16-bit values: `out[q * blocks + block]` is tile row `q` times that block.
    fn multiply<const Q: usize>(self, left: &Tile, right: &Packed, out: &mut [Lanes]);
}

/// Evaluates `$body` with `$isa` bound to the kernel's own type.
macro_rules! with_isa {
    ($kernel:expr, $isa:ident => $body:expr) => {
        match $kernel {
            #[cfg(target_arch = "x86_64")]
            $crate::Kernel::Avx512Vnni($isa) => $body,
            #[cfg(target_arch = "x86_64")]
            $crate::Kernel::Avx2($isa) => $body,
            #[cfg(target_arch = "aarch64")]
            $crate::Kernel::Neon($isa) => $body,
            $crate::Kernel::Portable($isa) => $body,
        }
    };
}
use with_isa;

impl Kernel {
    /// Every kernel's name, whether or not this CPU can run it.
    pub const NAMES: [&'static str; 4] = ["avx512_vnni", "avx2", "neon", "portable"];

    /// The kernels that this CPU can run, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        [
            #[cfg(target_arch = "x86_64")]
            avx512::Avx512Vnni::detect().map(Self::Avx512Vnni),
            #[cfg(target_arch = "x86_64")]
            avx2::Avx2::detect().map(Self::Avx2),
            #[cfg(target_arch = "aarch64")]
            neon::Neon::detect().map(Self::Neon),
            Some(Self::Portable(portable::Portable)),
        ]
        .into_iter()
        .flatten()
    }

    pub fn fastest() -> Self {
        Self::available()
            .next()
            .unwrap_or(Self::Portable(portable::Portable))
    }

    pub fn name(self) -> &'static str {
        fn name_of<I: Isa>(_: I) -> &'static str {
            I::NAME
        }
        with_isa!(self, isa => name_of(isa))
    }

    #[inline(always)]
    fn vectorize<R>(self, work: impl FnOnce() -> R) -> R {
        with_isa!(self, isa => isa.vectorize(work))
    }
}
