//! A screen for rows that are known only by a stored index's codes.
//!
//! A row is held as a point on a grid about its partition's centre, with a bound on how far the
//! true row is from that point. A query is rounded to such a grid too, and its error is measured.
//! The distance between the two points is integer arithmetic, and by the triangle inequality the
//! true distance is within the two errors of it.

mod products;
mod rabit;
#[cfg(test)]
mod tests;

pub use rabit::RabitCodes;

use super::Kernel;
use products::{LANES, Lanes, ROWS, products};

/// The largest cell. Two products of a cell and a query's byte then fit in 16 bits.
const TOP: i32 = 127;
/// The cell that stands for zero.
const MIDDLE: f32 = TOP as f32 / 2.0;
/// Rows are padded to whole blocks of this many coordinates.
const BLOCK: usize = 64;
/// Adding this rounds a small `f32` to an integer, which then sits in the low bits of the sum.
const ROUNDER: f32 = 1.5 * (1 << 23) as f32;
/// The share of two squared lengths by which `f32` can misjudge the squared distance, many times over.
const SQUARED_SLACK: f32 = 1e-5;

/// Unit vectors near one centre, at a byte for each coordinate.
#[derive(Debug)]
pub struct CodedRows {
    dimension: usize,
    /// Padded with zeros, to the length of a row of `cells`.
    centre: Vec<f32>,
    /// Ends in enough spare rows to make a whole group.
    cells: Vec<u8>,
    measures: Vec<Measure>,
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

/// Up to [`LANES`] queries, rounded about one centre.
struct QueryTile {
    /// Four coordinates a word.
    words: Vec<Lanes>,
    sums: Lanes,
    steps: [f32; LANES],
    squared_lengths: [f32; LANES],
    errors: [f32; LANES],
    radii: [f32; LANES],
}

impl CodedRows {
    pub fn new(centre: &[f32], capacity: usize) -> Self {
        let (dimension, mut centre) = (centre.len(), centre.to_vec());
        centre.resize(dimension.next_multiple_of(BLOCK), 0.0);
        Self {
            cells: Vec::with_capacity(capacity.next_multiple_of(ROWS) * centre.len()),
            measures: Vec::with_capacity(capacity),
            dimension,
            centre,
        }
    }

    /// The memory that `rows` rows take.
    pub fn bytes_for(rows: usize, dimension: usize) -> usize {
        (rows + 2 * ROWS) * (dimension.next_multiple_of(BLOCK) + size_of::<Measure>())
    }

    pub fn len(&self) -> usize {
        self.measures.len()
    }

    /// Adds a vector that is within `error` of the true row. `None` adds a row that is never refused.
    pub fn push_vector(&mut self, kernel: Kernel, unit: Option<&[f32]>, error: f32) {
        self.make_room();
        let Some(unit) = unit else {
            return self.measures.push(Measure::UNKNOWN);
        };
        let mut offsets = vec![0.0; self.dimension.next_multiple_of(SUMS)];
        let cells = &mut self.cells[self.measures.len() * self.centre.len()..];
        let mut measure = kernel.vectorize(
            #[inline(always)]
            || round(unit, &self.centre, MIDDLE, MIDDLE, &mut offsets, cells),
        );
        measure.error += error + self.precision();
        self.measures.push(measure);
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

    /// Adds to `near` every pair that may be within its query's radius. Each query is a unit vector
    /// in the space of the centre, and that radius.
    pub fn screen(&self, kernel: Kernel, queries: &[(&[f32], f32)], near: &mut Vec<NearPair>) {
        kernel.vectorize(
            #[inline(always)]
            || {
                for (queries, first) in queries.chunks(LANES).zip((0..).step_by(LANES)) {
                    let (tile, start) = (self.tile(queries), near.len());
                    self.screen_tile(kernel, &tile, near);
                    (near[start..].iter_mut()).for_each(|pair| pair.query += first);
                }
            },
        );
    }

    #[inline(always)]
    fn tile(&self, queries: &[(&[f32], f32)]) -> QueryTile {
        let mut tile = QueryTile {
            words: vec![Lanes::ZERO; self.dimension.div_ceil(4)],
            sums: Lanes::ZERO,
            steps: [0.0; LANES],
            // An unused lane is near no row.
            squared_lengths: [f32::NAN; LANES],
            errors: [0.0; LANES],
            radii: [0.0; LANES],
        };
        let padded = self.dimension.next_multiple_of(SUMS);
        let (mut offsets, mut bytes) = (vec![0.0; padded], vec![0; padded]);
        for (lane, &(query, radius)) in queries.iter().enumerate() {
            let measure = round(
                query,
                &self.centre,
                TOP as f32,
                0.0,
                &mut offsets,
                &mut bytes,
            );
            for (words, four) in tile.words.iter_mut().zip(bytes.as_chunks().0) {
                words.0[lane] = i32::from_le_bytes(*four);
            }
            tile.sums.0[lane] = bytes.iter().map(|&byte| i32::from(byte as i8)).sum();
            tile.radii[lane] = radius;
            tile.steps[lane] = measure.step;
            tile.squared_lengths[lane] = measure.squared_length;
            tile.errors[lane] = measure.error + self.precision();
        }
        tile
    }

    #[inline(always)]
    fn screen_tile(&self, kernel: Kernel, tile: &QueryTile, near: &mut Vec<NearPair>) {
        let groups = self.cells.chunks_exact(ROWS * self.centre.len());
        let mut sums = [Lanes::ZERO; ROWS];
        for (group, (cells, measures)) in groups.zip(self.measures.chunks(ROWS)).enumerate() {
            products(kernel, &tile.words, cells, &mut sums);
            for (row, (sums, measure)) in sums.iter().zip(measures).enumerate() {
                let squared = |lane: usize, slack: f32| {
                    let twice = sums.0[lane].wrapping_mul(2);
                    let twice = twice.wrapping_sub(TOP.wrapping_mul(tile.sums.0[lane]));
                    (tile.squared_lengths[lane] + measure.squared_length) * (1.0 + slack)
                        - tile.steps[lane] * measure.step * twice as f32
                };
                let is_near = |lane: usize| {
                    let reach = tile.radii[lane] + tile.errors[lane] + measure.error;
                    squared(lane, -SQUARED_SLACK) <= reach * reach
                };
                if (0..LANES).map(|lane| u32::from(is_near(lane))).sum::<u32>() == 0 {
                    continue;
                }
                for lane in (0..LANES).filter(|&lane| is_near(lane)) {
                    let error = tile.errors[lane] + measure.error;
                    near.push(NearPair {
                        query: lane as u32,
                        row: (group * ROWS + row) as u32,
                        least: squared(lane, -SQUARED_SLACK).max(0.0).sqrt() - error,
                        most: squared(lane, SQUARED_SLACK).max(0.0).sqrt() + error,
                    });
                }
            }
        }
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
