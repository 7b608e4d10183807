//! Ranks centroids for a query, and finds a row's nearest.

use super::packed::{Packed, set_bits};
use super::unit::{UNIT, UnitRows};
use super::{Elements, Kernel, Vector};

/// Centroids in the space of unit vectors. One scores `x·c - |c|²/2`, so the nearest scores most.
#[derive(Debug)]
pub(crate) struct Centroids {
    values: Vec<f32>,
    dimension: usize,
    half_squared_lengths: Vec<f64>,
    packed: Packed,
    bias: Vec<i32>,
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
        Some(Self {
            packed: UnitRows::scaled(kernel, dimension, rows().map(|row| (row, 1.0))).pack(),
            bias: halves.iter().map(|h| (-h * UNIT * UNIT) as i32).collect(),
            half_squared_lengths: halves,
            values,
            dimension,
        })
    }

    /// Ranks by `x·c` alone, as an index with the dot metric assigned its rows.
    pub fn ranked_by_dot(mut self) -> Self {
        self.bias.fill(0);
        self.half_squared_lengths.fill(0.0);
        self
    }

    /// Those whose partition, by `sizes`, is not empty.
    pub fn occupied(&self, kernel: Kernel, sizes: impl Iterator<Item = usize>) -> Option<Self> {
        let kept: Vec<usize> = (sizes.enumerate().filter(|(_, size)| *size > 0))
            .map(|(at, _)| at)
            .collect();
        let values = kept.iter().flat_map(|&at| self.row(at)).copied().collect();
        Some(Self {
            bias: kept.iter().map(|&at| self.bias[at]).collect(),
            half_squared_lengths: kept
                .iter()
                .map(|&at| self.half_squared_lengths[at])
                .collect(),
            ..Self::new(kernel, values, self.dimension)?
        })
    }

    pub fn len(&self) -> usize {
        self.bias.len()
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
        let (mut candidates, mut maxima) = (Vec::new(), Vec::new());
        self.score(kernel, rows, |_, scores| {
            kernel.vectorize(
                #[inline(always)]
                || {
                    let floor = floor_of_best(scores, count, &mut maxima);
                    collect_from(scores, floor, &mut candidates);
                },
            );
            if candidates.len() > 2 * count {
                candidates.select_nth_unstable(count);
                candidates.truncate(count);
            }
            candidates.sort_unstable();
            order.extend(candidates[..count].iter().map(|&key| key as u32));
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
        let mut candidates = Vec::new();
        self.score(kernel, &rows, |row, scores| {
            kernel.vectorize(
                #[inline(always)]
                || {
                    let best = floor_of_best(scores, 1, &mut Vec::new());
                    collect_from(scores, best.saturating_sub(doubt), &mut candidates);
                },
            );
            let mut best = (f64::NEG_INFINITY, candidates[0] as u32);
            if candidates.len() > 1 {
                for centroid in candidates.iter().map(|&key| key as u32) {
                    let score = self.exact_score(kernel, vectors[row], centroid as usize);
                    if score > best.0 {
                        best = (score, centroid);
                    }
                }
            }
            nearest.push(best.1);
        });
        nearest
    }

    fn exact_score(&self, kernel: Kernel, vector: Vector, centroid: usize) -> f64 {
        let dot = kernel.dot(vector.elements, Elements::F32(self.row(centroid)));
        dot / vector.squared_length.sqrt() - self.half_squared_lengths[centroid]
    }

    fn score(&self, kernel: Kernel, rows: &UnitRows, mut each: impl FnMut(usize, &[i32])) {
        rows.multiply(kernel, &self.packed, |row, scores| {
            kernel.vectorize(
                #[inline(always)]
                || {
                    for (score, bias) in scores.iter_mut().zip(&self.bias) {
                        *score = score.wrapping_add(*bias);
                    }
                },
            );
            each(row, scores);
        });
    }
}

/// A score that at least `count` of `scores` reach, and usually few more.
#[inline(always)]
fn floor_of_best(scores: &[i32], count: usize, maxima: &mut Vec<i32>) -> i32 {
    if count == 1 {
        return scores.iter().fold(i32::MIN, |a, &b| a.max(b));
    }
    let groups = (3 * count).next_multiple_of(16).min(scores.len());
    maxima.clear();
    maxima.extend_from_slice(&scores[..groups]);
    for chunk in scores[groups..].chunks(groups) {
        for (maximum, &score) in maxima.iter_mut().zip(chunk) {
            *maximum = score.max(*maximum);
        }
    }
    *maxima.select_nth_unstable(groups - count).1
}

/// Keys for the scores that reach `floor`: they sort best first, and their low half is the index.
#[inline(always)]
fn collect_from(scores: &[i32], floor: i32, keys: &mut Vec<i64>) {
    keys.clear();
    for (chunk, scores) in scores.chunks(64).enumerate() {
        let mut mask = 0_u64;
        for (at, &score) in scores.iter().enumerate() {
            mask |= u64::from(score >= floor) << at;
        }
        keys.extend(
            set_bits(mask).map(|at| i64::from(!scores[at]) << 32 | (chunk * 64 + at) as i64),
        );
    }
}
