//! A screen for rows that are known only by a stored index's codes.
//!
//! A row is held as a point on a grid about its partition's centre, with a bound on how far the
//! true row is from that point. A query is rounded to such a grid too, and its error is measured.
//! The distance between the two points is integer arithmetic, and by the triangle inequality the
//! true distance is within the two errors of it.

mod encode;
mod products;
mod rabit;
mod rotation;
mod screen;
#[cfg(target_arch = "x86_64")]
mod seven_bits;
#[cfg(test)]
mod tests;

pub use encode::EncodedRows;
pub use rabit::RabitCodes;
pub use rotation::Rotation;

use super::Kernel;
use products::ROWS;

/// The largest cell. Two products of a cell and a query's byte then fit in 16 bits.
const TOP: i32 = 127;
/// The cell that stands for zero.
const MIDDLE: f32 = TOP as f32 / 2.0;
/// Rows are padded to whole blocks of this many coordinates.
const BLOCK: usize = 64;
/// How many passes over only the first coordinates come before the one over all.
const FRONTS: usize = 2;
/// Adding this rounds a small `f32` to an integer, which then sits in the low bits of the sum.
const ROUNDER: f32 = 1.5 * (1 << 23) as f32;

/// Unit vectors near one centre, at a byte for each coordinate.
#[derive(Debug)]
pub struct CodedRows {
    dimension: usize,
    /// Padded with zeros, to the length of a row of `cells`.
    centre: Vec<f32>,
    cells: Vec<u8>,
    measures: Vec<Measure>,
    /// Of the grid points from the centre, over each of the [`CodedRows::fronts`].
    front_squared_lengths: Vec<[f32; FRONTS]>,
}

#[derive(Clone, Copy, Debug)]
struct Measure {
    /// The width of a cell.
    step: f32,
    /// From the centre to the grid point.
    squared_length: f32,
    /// From the grid point to the true vector, at most.
    error: f32,
}

impl Measure {
    /// For a row whose codes say nothing, so that it passes every screen.
    const UNKNOWN: Self = Self {
        step: 0.0,
        squared_length: 0.0,
        error: f32::INFINITY,
    };
}

/// A pair that the codes cannot refuse, and the range in which its distance lies.
#[derive(Clone, Copy, Debug)]
pub struct NearPair {
    pub query: u32,
    pub row: u32,
    pub least: f32,
    pub most: f32,
}

impl CodedRows {
    pub fn new(centre: &[f32], capacity: usize) -> Self {
        let (dimension, mut centre) = (centre.len(), centre.to_vec());
        centre.resize(dimension.next_multiple_of(BLOCK), 0.0);
        Self {
            cells: Vec::with_capacity(capacity.next_multiple_of(ROWS) * centre.len()),
            measures: Vec::with_capacity(capacity),
            front_squared_lengths: Vec::with_capacity(capacity),
            dimension,
            centre,
        }
    }

    /// The memory that `rows` rows take.
    pub fn bytes_for(rows: usize, dimension: usize) -> usize {
        (rows + 2 * ROWS)
            * (dimension.next_multiple_of(BLOCK) + size_of::<Measure>() + FRONTS * size_of::<f32>())
    }

    pub fn len(&self) -> usize {
        self.measures.len()
    }

    /// Adds a vector that is within `error` of the true row. `None` adds a row that is never refused.
    pub fn push_vector(&mut self, kernel: Kernel, unit: Option<&[f32]>, error: f32) {
        self.make_room();
        let Some(unit) = unit else {
            return self.finish_row(Measure::UNKNOWN, [0.0; FRONTS]);
        };
        let mut offsets = vec![0.0; self.dimension.next_multiple_of(SUMS)];
        let cells = &mut self.cells[self.measures.len() * self.centre.len()..];
        let mut measure = kernel.vectorize(
            #[inline(always)]
            || round(unit, &self.centre, MIDDLE, MIDDLE, &mut offsets, cells),
        );
        measure.error += error + self.precision();
        let cells = &self.cells[self.len() * self.centre.len()..];
        let mut front_squares = [0.0; FRONTS];
        kernel.vectorize(
            #[inline(always)]
            || {
                for (squares, front) in front_squares.iter_mut().zip(self.fronts()) {
                    let mut sum = 0_i32;
                    for &cell in &cells[..front] {
                        let twice = i32::from(2 * i16::from(cell) - TOP as i16);
                        sum = sum.wrapping_add(twice * twice);
                    }
                    *squares = sum as f32 / 4.0;
                }
            },
        );
        self.finish_row(measure, front_squares);
    }

    /// For the row whose cells were written last. `front_squares` are their squared lengths over the fronts, in cells.
    #[inline(always)]
    fn finish_row(&mut self, measure: Measure, mut front_squares: [f32; FRONTS]) {
        for squares in &mut front_squares {
            *squares *= measure.step * measure.step;
        }
        self.front_squared_lengths.push(front_squares);
        self.measures.push(measure);
    }

    /// How many coordinates each of the early passes compares. A rotation spreads a distance evenly over all.
    #[inline(always)]
    fn fronts(&self) -> [usize; FRONTS] {
        [
            self.dimension / 4 / SUMS * SUMS,
            self.dimension / 2 / SUMS * SUMS,
        ]
    }

    #[inline(always)]
    fn make_room(&mut self) {
        if self.len().is_multiple_of(ROWS) {
            self.cells
                .resize((self.len() + ROWS) * self.centre.len(), 0);
        }
    }

    /// The most that rounding costs a sum over a unit vector in `f32`, in any order.
    #[inline(always)]
    fn precision(&self) -> f32 {
        (self.dimension + BLOCK) as f32 * f32::EPSILON
    }
}

/// Writes the cells of `vector` less `centre`: `zero` for no offset, and within `reach` of that.
/// `offsets` is scratch space, padded with zeros to a multiple of [`SUMS`].
#[inline(always)]
fn round(
    vector: &[f32],
    centre: &[f32],
    reach: f32,
    zero: f32,
    offsets: &mut [f32],
    cells: &mut [u8],
) -> Measure {
    let mut peak = 1e-12_f32.to_bits();
    for ((offset, value), centre) in offsets.iter_mut().zip(vector).zip(centre) {
        *offset = value - centre;
        peak = peak.max(offset.abs().to_bits());
    }
    let step = f32::from_bits(peak) / reach;
    let cells_in_one = step.recip();
    // A row's padding lies half a cell from zero. A query's is zero, so it adds to no product, and
    // counting it in both the length and the error keeps the bound true.
    let (mut squares, mut errors) = ([0.0; SUMS], [0.0; SUMS]);
    for (offsets, cells) in
        (offsets.as_chunks::<SUMS>().0.iter()).zip(cells.as_chunks_mut::<SUMS>().0)
    {
        for at in 0..SUMS {
            let rounded = (offsets[at] * cells_in_one + zero) + ROUNDER;
            cells[at] = rounded.to_bits() as u8;
            let point = ((rounded - ROUNDER) - zero) * step;
            squares[at] += point * point;
            errors[at] += (point - offsets[at]) * (point - offsets[at]);
        }
    }
    Measure {
        step,
        squared_length: total(&squares),
        error: total(&errors).sqrt(),
    }
}

/// Independent sums, so that a loop of additions fills a vector register.
const SUMS: usize = 16;

/// Kept out of line: inlined, it makes the compiler vectorise the loops before it narrowly.
#[inline(never)]
fn total(sums: &[f32; SUMS]) -> f32 {
    let four: [f32; 4] =
        std::array::from_fn(|at| (sums[at] + sums[at + 4]) + (sums[at + 8] + sums[at + 12]));
    (four[0] + four[2]) + (four[1] + four[3])
}
