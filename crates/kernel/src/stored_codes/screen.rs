//! Screens a tile of queries against coded rows: by a quarter of their coordinates, what is left by
//! half, and what is left of that by all.
//!
//! Leaving coordinates out only shortens a distance, so the early passes lose nothing.

use super::products::{LANES, Lanes, ROWS, Rows, products};
use super::{CodedRows, FRONTS, Measure, NearPair, SUMS, TOP, round};
use crate::Kernel;

/// The share of two squared lengths by which `f32` can misjudge the squared distance, many times over.
const SQUARED_SLACK: f32 = 1e-5;
/// Rows that go through a pass together, and are still cached for the next pass and the next tile.
const STRETCH_ROWS: usize = 256;
/// Tiles that share one reading of the rows from memory.
const TILES: usize = 8;

/// How many rows an early pass has been given, and how many of them it let through.
#[derive(Clone, Copy, Default)]
struct Yield {
    tried: usize,
    passed: usize,
}

impl Yield {
    /// At a low threshold a pass refuses too few rows to pay for itself.
    fn pays(self) -> bool {
        2 * self.passed <= self.tried + STRETCH_ROWS
    }
}

/// Up to [`LANES`] queries, rounded about one centre.
struct QueryTile {
    /// Four coordinates a word.
    words: Vec<Lanes>,
    fronts: [Totals; FRONTS],
    whole: Totals,
    steps: [f32; LANES],
    errors: [f32; LANES],
    radii: [f32; LANES],
}

/// Over some of each query's coordinates.
struct Totals {
    sums: Lanes,
    squared_lengths: [f32; LANES],
}

impl Totals {
    /// An unused lane is near no row.
    const UNUSED: Self = Self {
        sums: Lanes::ZERO,
        squared_lengths: [f32::NAN; LANES],
    };
}

/// A tile and one row, over some of their coordinates.
struct Gaps<'a> {
    tile: &'a QueryTile,
    totals: &'a Totals,
    products: &'a Lanes,
    row: Measure,
}

impl Gaps<'_> {
    #[inline(always)]
    fn squared(&self, lane: usize, slack: f32) -> f32 {
        let twice = self.products.0[lane].wrapping_mul(2);
        let twice = twice.wrapping_sub(TOP.wrapping_mul(self.totals.sums.0[lane]));
        (self.totals.squared_lengths[lane] + self.row.squared_length) * (1.0 + slack)
            - self.tile.steps[lane] * self.row.step * twice as f32
    }

    #[inline(always)]
    fn is_near(&self, lane: usize) -> bool {
        let reach = self.tile.radii[lane] + self.tile.errors[lane] + self.row.error;
        self.squared(lane, -SQUARED_SLACK) <= reach * reach
    }

    #[inline(always)]
    fn any_is_near(&self) -> bool {
        (0..LANES)
            .map(|lane| u32::from(self.is_near(lane)))
            .sum::<u32>()
            > 0
    }
}

impl CodedRows {
    /// Adds to `near` every pair that may be within its query's radius. Each query is a unit vector
    /// in the space of the centre, and that radius.
    pub fn screen(&self, kernel: Kernel, queries: &[(&[f32], f32)], near: &mut Vec<NearPair>) {
        kernel.vectorize(
            #[inline(always)]
            || {
                let mut rows = Vec::with_capacity(STRETCH_ROWS);
                let mut yields = [Yield::default(); FRONTS];
                let mut tiles = Vec::new();
                for (queries, first) in queries
                    .chunks(TILES * LANES)
                    .zip((0..).step_by(TILES * LANES))
                {
                    tiles.clear();
                    for queries in queries.chunks(LANES) {
                        tiles.push(self.tile(queries));
                    }
                    for start in (0..self.len()).step_by(STRETCH_ROWS) {
                        for (tile, first) in tiles.iter().zip((first..).step_by(LANES)) {
                            rows.clear();
                            rows.extend(start..self.len().min(start + STRETCH_ROWS));
                            self.screen_fronts(kernel, tile, &mut yields, &mut rows);
                            self.screen_whole(kernel, tile, first, &rows, near);
                        }
                    }
                }
            },
        );
    }

    /// Makes the early passes that have paid so far.
    #[inline(always)]
    fn screen_fronts(
        &self,
        kernel: Kernel,
        tile: &QueryTile,
        yields: &mut [Yield; FRONTS],
        rows: &mut Vec<usize>,
    ) {
        for (front, own) in yields.iter_mut().enumerate() {
            if self.fronts()[front] > 0 && own.pays() {
                own.tried += rows.len();
                self.screen_front(kernel, tile, front, rows);
                own.passed += rows.len();
            }
        }
    }

    #[inline(always)]
    fn tile(&self, queries: &[(&[f32], f32)]) -> QueryTile {
        let mut tile = QueryTile {
            words: vec![Lanes::ZERO; self.dimension.div_ceil(4)],
            fronts: [Totals::UNUSED; FRONTS],
            whole: Totals::UNUSED,
            steps: [0.0; LANES],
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
            let cells = |count: usize| bytes[..count].iter().map(|&byte| i32::from(byte as i8));
            for (totals, count) in tile.fronts.iter_mut().zip(self.fronts()) {
                let squares: i32 = cells(count).map(|cell| cell * cell).sum();
                totals.sums.0[lane] = cells(count).sum();
                totals.squared_lengths[lane] = measure.step * measure.step * squares as f32;
            }
            tile.whole.sums.0[lane] = cells(padded).sum();
            tile.whole.squared_lengths[lane] = measure.squared_length;
            tile.radii[lane] = radius;
            tile.steps[lane] = measure.step;
            tile.errors[lane] = measure.error + self.precision();
        }
        tile
    }

    /// The cells of up to [`ROWS`] rows. The last fills the places that are left.
    #[inline(always)]
    fn group(&self, rows: &[usize]) -> Rows<'_> {
        let (stride, mut group): (_, Rows) = (self.centre.len(), [&[]; ROWS]);
        for (at, cells) in group.iter_mut().enumerate() {
            *cells = self.cells[rows[at.min(rows.len() - 1)] * stride..][..stride]
                .as_chunks()
                .0;
        }
        group
    }

    /// Leaves those of `rows` that some query may be near.
    #[inline(always)]
    fn screen_front(&self, kernel: Kernel, tile: &QueryTile, front: usize, rows: &mut Vec<usize>) {
        let (mut sums, mut kept) = ([Lanes::ZERO; ROWS], 0);
        for start in (0..rows.len()).step_by(ROWS) {
            let end = rows.len().min(start + ROWS);
            products(
                kernel,
                &tile.words[..self.fronts()[front] / 4],
                self.group(&rows[start..end]),
                &mut sums,
            );
            for (at, products) in (start..end).zip(&sums) {
                let row = Measure {
                    squared_length: self.front_squared_lengths[rows[at]][front],
                    ..self.measures[rows[at]]
                };
                rows[kept] = rows[at];
                kept += usize::from(
                    Gaps {
                        tile,
                        totals: &tile.fronts[front],
                        products,
                        row,
                    }
                    .any_is_near(),
                );
            }
        }
        rows.truncate(kept);
    }

    /// `first` is the number of the tile's first query.
    #[inline(always)]
    fn screen_whole(
        &self,
        kernel: Kernel,
        tile: &QueryTile,
        first: u32,
        rows: &[usize],
        near: &mut Vec<NearPair>,
    ) {
        let mut sums = [Lanes::ZERO; ROWS];
        for rows in rows.chunks(ROWS) {
            products(kernel, &tile.words, self.group(rows), &mut sums);
            for (&row, products) in rows.iter().zip(&sums) {
                let gaps = Gaps {
                    tile,
                    totals: &tile.whole,
                    products,
                    row: self.measures[row],
                };
                if !gaps.any_is_near() {
                    continue;
                }
                for lane in (0..LANES).filter(|&lane| gaps.is_near(lane)) {
                    let error = tile.errors[lane] + gaps.row.error;
                    near.push(NearPair {
                        query: first + lane as u32,
                        row: row as u32,
                        least: gaps.squared(lane, -SQUARED_SLACK).max(0.0).sqrt() - error,
                        most: gaps.squared(lane, SQUARED_SLACK).max(0.0).sqrt() + error,
                    });
                }
            }
        }
    }
}
