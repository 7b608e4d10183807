//! Ranks centroids for a query, and finds a row's nearest.

use super::estimates::ByteCentroids;
use super::packed::{BLOCK_ROWS, Lanes, Packed};
use super::select::{self, Key};
use super::unit::{UNIT, UnitRows, integer_dot};
use super::vector::prefetch;
use super::{Elements, Isa, Kernel, Vector, with_isa};

/// From this many centroids on, they are scored in bytes.
const MANY: usize = 256;

/// Centroids in the space of unit vectors. One scores `x·c - |c|²/2`, so the nearest scores most.
#[derive(Debug)]
pub struct Centroids {
    values: Vec<f32>,
    dimension: usize,
    half_squared_lengths: Vec<f64>,
    rounded: UnitRows,
    packed: Precision,
    /// Padding scores below every centroid.
    bias: Vec<Lanes>,
}

#[derive(Debug)]
enum Precision {
    Few(Packed),
    Many(ByteCentroids),
}

impl Centroids {
    /// The longest centroid that 16 bits hold. A mean of unit vectors is no longer than 1.
    const MAX_LENGTH: f64 = 1.05;

    /// Returns `None` if a centroid is not finite, or too long to be a mean of unit vectors.
    pub fn new(kernel: Kernel, values: Vec<f32>, dimension: usize) -> Option<Self> {
        let rows = || values.chunks_exact(dimension).map(Elements::F32);
        let halves: Vec<f64> = rows().map(|row| kernel.dot(row, row) / 2.0).collect();
        let fits = |half: &f64| (2.0 * half).sqrt() <= Self::MAX_LENGTH;
        if !halves.iter().all(fits) {
            return None;
        }
        let rounded = UnitRows::scaled(kernel, dimension, rows().map(|row| (row, 1.0)));
        let packed = match rounded.len() {
            ..MANY => Precision::Few(rounded.pack()),
            _ => Precision::Many(ByteCentroids::new(&rounded)),
        };
        Some(
            Self {
                values,
                dimension,
                half_squared_lengths: Vec::new(),
                rounded,
                packed,
                bias: Vec::new(),
            }
            .with_half_squared_lengths(halves),
        )
    }

    fn with_half_squared_lengths(mut self, halves: Vec<f64>) -> Self {
        self.bias = vec![Lanes([i32::MIN; BLOCK_ROWS]); halves.len().div_ceil(BLOCK_ROWS)];
        for (bias, half) in bytemuck::cast_slice_mut::<_, i32>(&mut self.bias)
            .iter_mut()
            .zip(&halves)
        {
            *bias = (-half * UNIT * UNIT) as i32;
        }
        Self {
            half_squared_lengths: halves,
            ..self
        }
    }

    /// Ranks by `x·c` alone, as an index with the dot metric assigned its rows.
    pub fn ranked_by_dot(self) -> Self {
        let zeros = vec![0.0; self.len()];
        self.with_half_squared_lengths(zeros)
    }

    /// Those whose partition, by `sizes`, is not empty.
    pub fn occupied(&self, kernel: Kernel, sizes: impl Iterator<Item = usize>) -> Option<Self> {
        let kept: Vec<usize> = (sizes.enumerate().filter(|(_, size)| *size > 0))
            .map(|(at, _)| at)
            .collect();
        let values = kept.iter().flat_map(|&at| self.row(at)).copied().collect();
        let halves = kept
            .iter()
            .map(|&at| self.half_squared_lengths[at])
            .collect();
        Some(Self::new(kernel, values, self.dimension)?.with_half_squared_lengths(halves))
    }

    pub fn len(&self) -> usize {
        self.half_squared_lengths.len()
    }

    pub fn dimension(&self) -> usize {
        self.dimension
    }

    /// Every centroid, one after another.
    pub fn values(&self) -> &[f32] {
        &self.values
    }

    pub fn row(&self, centroid: usize) -> &[f32] {
        &self.values[centroid * self.dimension..][..self.dimension]
    }

    /// The `count` nearest centroids of each row, nearest first, one row after another. A shorter
    /// ranking is always a prefix of a longer one.
    pub fn rank(&self, kernel: Kernel, rows: &UnitRows, count: usize) -> Vec<u32> {
        let mut order = Vec::with_capacity(rows.len() * count);
        self.shortlist(kernel, rows, count, 0, |_, keys, nearest| {
            let others = keys
                .iter()
                .map(|key| key.index())
                .filter(|&at| at != nearest[0].index());
            order.extend(
                [nearest[0].index()]
                    .into_iter()
                    .chain(others)
                    .take(count)
                    .map(|at| at as u32),
            );
        });
        order
    }

    /// Each vector's nearest centroid. Those that 16 bits cannot tell apart are compared exactly.
    pub fn assign(&self, kernel: Kernel, vectors: &[Vector]) -> Vec<u32> {
        let rows = UnitRows::new(kernel, self.dimension, vectors.iter().copied());
        // Either score may be off by both operands' rounding, each times the other's length.
        let error = UnitRows::rounding_error(self.dimension) * 2.1;
        let doubt = (2.0 * error * UNIT * UNIT) as i32;
        let mut nearest = Vec::with_capacity(vectors.len());
        self.shortlist(kernel, &rows, 1, doubt, |row, _, candidates| {
            let mut best = (f64::NEG_INFINITY, candidates[0].index());
            for centroid in candidates
                .iter()
                .map(|key| key.index())
                .filter(|_| candidates.len() > 1)
            {
                let score = self.exact_score(kernel, vectors[row], centroid);
                if score > best.0 || score == best.0 && centroid < best.1 {
                    best = (score, centroid);
                }
            }
            nearest.push(best.1 as u32);
        });
        nearest
    }

    fn exact_score(&self, kernel: Kernel, vector: Vector, centroid: usize) -> f64 {
        let dot = kernel.dot(vector.elements, Elements::F32(self.row(centroid)));
        dot / vector.squared_length.sqrt() - self.half_squared_lengths[centroid]
    }

    /// Calls `each` with every row's index and two lists: one that starts with its `count` nearest
    /// centroids in order, and those within `doubt` of the very nearest in 16 bits, that one first.
    fn shortlist(
        &self,
        kernel: Kernel,
        rows: &UnitRows,
        count: usize,
        doubt: i32,
        mut each: impl FnMut(usize, &[Key], &[Key]),
    ) {
        let (mut keys, mut close, mut nearest) = (Vec::new(), Vec::new(), Vec::new());
        with_isa!(kernel, isa => match &self.packed {
            Precision::Few(packed) => rows.multiply_blocks(kernel, packed, |row, scores| {
                isa.vectorize(
                    #[inline(always)]
                    || self.select_few(isa, scores, count, doubt, &mut keys),
                );
                select::leading(&keys, doubt, &mut nearest);
                each(row, &keys, &nearest);
            }),
            Precision::Many(bytes) => isa.vectorize(
                #[inline(always)]
                || bytes.estimate(isa, rows, &self.bias, #[inline(always)] |row, scores, error| {
                    let margin = doubt.saturating_add(error).saturating_add(error);
                    select::best(isa, scores, count, margin, &mut keys);
                    select::leading(&keys, margin, &mut close);
                    self.rescore(rows.row(row), &mut close);
                    select::leading(&close, doubt, &mut nearest);
                    each(row, &keys, &nearest);
                }),
            ),
        })
    }

    #[inline(always)]
    fn select_few(
        &self,
        isa: impl Isa,
        products: &mut [Lanes],
        count: usize,
        doubt: i32,
        keys: &mut Vec<Key>,
    ) {
        for (products, bias) in products.iter_mut().zip(&self.bias) {
            products
                .0
                .iter_mut()
                .zip(&bias.0)
                .for_each(|(product, &bias)| *product = product.wrapping_add(bias));
        }
        select::best(isa, products, count, doubt, keys);
    }

    /// Gives `candidates` their 16-bit scores, and puts the best first. A lone one needs none.
    #[inline(always)]
    fn rescore(&self, row: &[i16], candidates: &mut [Key]) {
        /// Many centroids do not stay in the core's own cache, so each is fetched this far ahead.
        const AHEAD: usize = 2;
        if candidates.len() > 1 {
            for place in 0..candidates.len() {
                if let Some(later) = candidates.get(place + AHEAD) {
                    prefetch(self.rounded.row(later.index()));
                }
                let at = candidates[place].index();
                let product = integer_dot(row, self.rounded.row(at));
                candidates[place] = Key::new(
                    product.wrapping_add(self.bias[at / BLOCK_ROWS].0[at % BLOCK_ROWS]),
                    at,
                );
            }
            candidates.select_nth_unstable(0);
        }
    }
}
