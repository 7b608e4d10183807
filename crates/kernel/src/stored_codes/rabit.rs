//! Unpacks RaBitQ codes as Lance stores them, and bounds their error.
//!
//! Let `r` be a rotated row less its centroid `c`, and `o` its code, centred. The index holds
//! `-2s` and `|r|² + 2s(c·o)`, where `s = |r|² / (r·o)`. That choice of `s` makes `so - r`
//! orthogonal to `r`, so its squared length is exactly `s²|o|² - |r|²`.

#[cfg(target_arch = "x86_64")]
use super::seven_bits::SevenBits;
use super::{BLOCK, CodedRows, FRONTS, Measure, TOP};
use crate::Kernel;

/// The lowest bit of each byte.
const ONES: u64 = u64::MAX / 255;
/// Signs are interleaved in runs of this many rows.
pub(super) const RUN: usize = 32;
/// The bits after the sign that a cell has room for.
const KEPT_BITS: u32 = 6;

/// Each bit of a byte, in a byte of its own.
const SPREAD: [u64; 256] = {
    let (mut table, mut at) = ([0; 256], 0);
    while at < 256 * 8 {
        table[at / 8] |= (((at / 8) >> (at % 8) & 1) as u64) << (8 * (at % 8));
        at += 1;
    }
    table
};

/// All the rows that one segment of an IVF_RQ index has in one partition.
#[derive(Clone, Copy)]
pub struct RabitCodes<'a> {
    /// For each coordinate, with its sign.
    pub bits: u8,
    /// In the FastScan layout.
    pub signs: &'a [u8],
    /// The other bits, row after row, in the blocked layout.
    pub extra: &'a [u8],
    pub add_factors: &'a [f32],
    pub scale_factors: &'a [f32],
    /// The relative error of the type that the residuals were computed in, if it is coarser than `f32`.
    pub rounding: f32,
}

impl RabitCodes<'_> {
    /// With fewer than 4 bits, the error is so large that little can be refused. And a code's
    /// squared length must fit in 31 bits.
    pub fn are_supported(bits: u8, dimension: usize) -> bool {
        (4..=9).contains(&bits) && dimension.is_multiple_of(8) && dimension <= 1 << (31 - 2 * bits)
    }

    fn row_bytes(&self, dimension: usize) -> usize {
        dimension.next_multiple_of(BLOCK) * usize::from(self.bits - 1) / 8
    }

    /// Whether the parts have the lengths that [`CodedRows::push_rabit`] needs.
    pub fn fit(&self, dimension: usize) -> bool {
        let rows = self.add_factors.len();
        Self::are_supported(self.bits, dimension)
            && self.scale_factors.len() == rows
            && self.signs.len() == rows * dimension / 8
            && self.extra.len() == rows * self.row_bytes(dimension)
    }
}

impl CodedRows {
    /// Adds the rows of `codes` that are `wanted`. The centre must be their rotated centroid.
    pub fn push_rabit(&mut self, kernel: Kernel, codes: RabitCodes, wanted: &[bool]) {
        kernel.vectorize(
            #[inline(always)]
            || match codes.bits {
                4 => self.unpack::<3>(kernel, codes, wanted),
                5 => self.unpack::<4>(kernel, codes, wanted),
                6 => self.unpack::<5>(kernel, codes, wanted),
                7 => self.unpack::<6>(kernel, codes, wanted),
                8 => self.unpack::<7>(kernel, codes, wanted),
                _ => self.unpack::<8>(kernel, codes, wanted),
            },
        );
    }

    /// `EXTRA` is the number of bits after the sign.
    #[inline(always)]
    fn unpack<const EXTRA: u32>(&mut self, kernel: Kernel, codes: RabitCodes, wanted: &[bool]) {
        let (stride, sign_bytes) = (self.centre.len(), self.dimension / 8);
        let row_bytes = codes.row_bytes(self.dimension);
        let squared_centre: f32 = self.centre.iter().map(|value| value * value).sum();
        let mut columns = vec![[0; RUN]; stride / 8];
        let mut unpacker = RowUnpacker::<EXTRA> {
            signs: vec![[0; RUN]; stride / BLOCK],
            centre: SplitCentre::new(&self.centre),
            fronts: self.fronts(),
            dropped: vec![0; stride],
            twice: vec![0; self.dimension],
        };
        for (run, packed) in codes.signs.chunks(RUN * sign_bytes).enumerate() {
            let count = packed.len() / sign_bytes;
            sign_columns(packed, count, &mut columns);
            sign_words(&columns, &mut unpacker.signs);
            for own in (0..count).filter(|own| wanted[run * RUN + own]) {
                let row = run * RUN + own;
                // A whole run has rows 0, 8, 1, 9 and so on side by side.
                let lane = match count {
                    RUN => own & 16 | (own & 7) << 1 | (own >> 3) & 1,
                    _ => own,
                };
                self.make_room();
                let cells = &mut self.cells[self.measures.len() * stride..][..stride];
                let extra = &codes.extra[row * row_bytes..][..row_bytes];
                let sums = unpacker.unpack(kernel, extra, lane % RUN, cells);
                let scale = -codes.scale_factors[row] / 2.0;
                let squared_length = scale * scale * sums.squared_code;
                let shift = 2.0 * scale * sums.centre_product;
                let squared_error = squared_length - (codes.add_factors[row] - shift);
                let precision = self.precision() + codes.rounding;
                let slack = precision * (squared_length + squared_length.sqrt());
                let error = (squared_error + slack).sqrt() + precision;
                // Codes of anything but a unit vector, such as one whose length overflowed, say nothing.
                let length = (squared_centre + shift + squared_length).sqrt();
                let step = scale * (1 << EXTRA.saturating_sub(KEPT_BITS)) as f32;
                let measure = if (length - 1.0).abs() <= error {
                    Measure {
                        step,
                        squared_length: step * step * sums.squared_cells,
                        error: error + scale.abs() * sums.dropped_length,
                    }
                } else {
                    Measure::UNKNOWN
                };
                self.finish_row(measure, sums.squared_fronts);
            }
        }
    }
}

/// Unpacks the rows of one run, one at a time.
struct RowUnpacker<const EXTRA: u32> {
    /// For each block, the signs of each row of the run.
    signs: Vec<[u64; RUN]>,
    centre: SplitCentre,
    fronts: [usize; FRONTS],
    /// This and `twice` are scratch space for one row.
    dropped: Vec<u8>,
    twice: Vec<i16>,
}

impl<const EXTRA: u32> RowUnpacker<EXTRA> {
    /// Writes the cells of the row whose signs are in `lane`, and returns their sums.
    #[inline(always)]
    #[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
    fn unpack(&mut self, kernel: Kernel, extra: &[u8], lane: usize, cells: &mut [u8]) -> Sums {
        #[cfg(target_arch = "x86_64")]
        if let Some(quick) = SevenBits::of(kernel, EXTRA as u8 + 1, self.twice.len()) {
            quick.unpack(extra, &self.signs, lane, cells);
            return quick.sums(cells, &self.centre, self.fronts);
        }
        unpack_row::<EXTRA>(extra, &self.signs, lane, cells, &mut self.dropped);
        Sums::of::<EXTRA>(
            cells,
            &self.dropped,
            &self.centre,
            self.fronts,
            &mut self.twice,
        )
    }
}

/// Writes, for each eight coordinates, the sign bytes of a run of `count` rows.
#[inline(always)]
fn sign_columns(packed: &[u8], count: usize, columns: &mut [[u8; RUN]]) {
    for (column, packed) in columns.iter_mut().zip(packed.chunks_exact(count)) {
        let Ok(nibbles) = <&[u8; RUN]>::try_from(packed) else {
            column[..count].copy_from_slice(packed);
            continue;
        };
        let word = |at: usize| u64::from_le_bytes(nibbles.as_chunks().0[at]);
        for (at, eight) in column.as_chunks_mut().0.iter_mut().enumerate() {
            let nibble = |half: usize| bits(word(at % 2 + 2 * half), 4 * (at as u32 / 2), 4);
            *eight = (nibble(0) | nibble(1) << 4).to_le_bytes();
        }
    }
}

/// Joins each row's sign bytes into a word for each block.
#[inline(always)]
fn sign_words(columns: &[[u8; RUN]], words: &mut [[u64; RUN]]) {
    for (words, columns) in words.iter_mut().zip(columns.as_chunks::<8>().0) {
        for (lane, word) in words.iter_mut().enumerate() {
            *word = 0;
            for (at, column) in columns.iter().enumerate() {
                *word |= u64::from(column[lane]) << (8 * at);
            }
        }
    }
}

/// The bits that a cell has no room for go to `dropped`.
#[inline(always)]
fn unpack_row<const EXTRA: u32>(
    extra: &[u8],
    signs: &[[u64; RUN]],
    lane: usize,
    cells: &mut [u8],
    dropped: &mut [u8],
) {
    let (kept, lost) = (EXTRA.min(KEPT_BITS), EXTRA.saturating_sub(KEPT_BITS));
    let outputs =
        (cells.as_chunks_mut::<BLOCK>().0.iter_mut()).zip(dropped.as_chunks_mut::<BLOCK>().0);
    let inputs = (extra.chunks_exact(8 * EXTRA as usize)).zip(signs);
    for ((cells, dropped), (block, signs)) in outputs.zip(inputs) {
        let signs = signs[lane].to_le_bytes();
        for group in 0..8 {
            let values = eight_values::<EXTRA>(block, group);
            let signed = bits(values, lost, kept) | SPREAD[usize::from(signs[group])] << kept;
            let centred = signed + ONES * (64 - (1 << kept));
            cells[8 * group..][..8].copy_from_slice(&centred.to_le_bytes());
            if lost > 0 {
                dropped[8 * group..][..8].copy_from_slice(&bits(values, 0, lost).to_le_bytes());
            }
        }
    }
}

/// Of each byte, `count` bits from the bit `first` on.
#[inline(always)]
fn bits(word: u64, first: u32, count: u32) -> u64 {
    (word >> first) & (ONES * ((1 << count) - 1))
}

/// The coordinates of a block from `8 * group` on, a byte each. Each width has a layout of its own.
#[inline(always)]
fn eight_values<const EXTRA: u32>(block: &[u8], group: usize) -> u64 {
    let word = |at: usize| u64::from_le_bytes(block.as_chunks().0[at]);
    let (pair, half) = (group as u32 / 2, group % 2);
    let top_plane = || bits(word(EXTRA as usize - 1), group as u32, 1) << (EXTRA - 1);
    let six = || match group {
        ..6 => bits(word(group), 0, 6),
        _ => {
            bits(word(half), 6, 2)
                | bits(word(half + 2), 6, 2) << 2
                | bits(word(half + 4), 6, 2) << 4
        }
    };
    match EXTRA {
        3 => bits(word(half), 2 * pair, 2) | top_plane(),
        4 => bits(word(group / 2), 4 * half as u32, 4),
        5 => bits(word(group / 4 * 2 + half), 4 * (pair % 2), 4) | top_plane(),
        6 => six(),
        7 => six() | top_plane(),
        _ => word(group),
    }
}

/// A centroid in two parts of 16 bits, whose products with a code are exact and fit in 32.
pub(super) struct SplitCentre {
    pub coarse: Vec<i16>,
    pub fine: Vec<i16>,
}

impl SplitCentre {
    const COARSE: f32 = (1 << 14) as f32;
    const FINE: f32 = (1 << 21) as f32;

    #[inline(always)]
    fn new(centre: &[f32]) -> Self {
        let coarse = |value: &f32| (value * Self::COARSE).round();
        let fine = |value: &f32| (value - coarse(value) / Self::COARSE) * Self::FINE;
        Self {
            coarse: centre.iter().map(|value| coarse(value) as i16).collect(),
            fine: centre
                .iter()
                .map(|value| fine(value).round() as i16)
                .collect(),
        }
    }

    /// Returns a code's product with the centre, from the products of twice the code with the two parts.
    #[inline(always)]
    pub fn product(coarse: f32, fine: f32) -> f32 {
        (coarse / Self::COARSE + fine / Self::FINE) / 2.0
    }
}

/// Sums over one row.
pub(super) struct Sums {
    /// Of the whole code, centred.
    pub squared_code: f32,
    pub centre_product: f32,
    /// Of what the cells hold of it.
    pub squared_cells: f32,
    /// Likewise, over each of the fronts.
    pub squared_fronts: [f32; FRONTS],
    pub dropped_length: f32,
}

impl Sums {
    /// Centred codes are odd halves, so it works on twice their values, in the scratch space `twice`.
    #[inline(always)]
    fn of<const EXTRA: u32>(
        cells: &[u8],
        dropped: &[u8],
        centre: &SplitCentre,
        fronts: [usize; FRONTS],
        twice: &mut [i16],
    ) -> Self {
        let weight = 1_i16 << EXTRA.saturating_sub(KEPT_BITS);
        let twice_cell = |cell: u8| 2 * i16::from(cell) - TOP as i16;
        let twice_rest = |rest: u8| 2 * i16::from(rest) - (weight - 1);
        for (twice, &cell) in twice.iter_mut().zip(cells) {
            *twice = twice_cell(cell);
        }
        let mut squared_fronts = [0.0; FRONTS];
        let mut squared_cells = 0.0;
        let mut start = 0;
        for (squared, end) in squared_fronts.iter_mut().zip(fronts) {
            squared_cells += dot(&twice[start..end], &twice[start..end]) / 4.0;
            *squared = squared_cells;
            start = end;
        }
        squared_cells += dot(&twice[start..], &twice[start..]) / 4.0;
        let (mut squared_code, mut dropped_length) = (squared_cells, 0.0);
        if EXTRA > KEPT_BITS {
            for (twice, &rest) in twice.iter_mut().zip(dropped) {
                *twice = *twice * weight + twice_rest(rest);
            }
            squared_code = dot(twice, twice) / 4.0;
            dropped_length = f32::from(weight - 1) / 2.0 * (twice.len() as f32).sqrt();
        }
        Self {
            squared_code,
            centre_product: SplitCentre::product(
                dot(twice, &centre.coarse),
                dot(twice, &centre.fine),
            ),
            squared_cells,
            squared_fronts,
            dropped_length,
        }
    }
}

#[inline(always)]
fn dot(a: &[i16], b: &[i16]) -> f32 {
    let mut sum = 0_i32;
    for (&a, &b) in a.iter().zip(b) {
        sum = sum.wrapping_add(i32::from(a) * i32::from(b));
    }
    sum as f32
}
