//! Pairs of vectors right at a threshold, to calibrate a search on when real matches are too rare.
//!
//! Each pair is a real row and a partner, which is that row moved to the threshold. Real matches are
//! nearer, so these pairs err toward searching more.

use std::collections::HashSet;

use sieve_kernel::{Centroids, Elements, Kernel, UnitRows, Vector};

use super::{MemoryRows, content_hash, normalize, position_hash};

/// Any number of pairs, each known by its number, made from one sample of a table.
pub struct MadeUpPairs {
    kernel: Kernel,
    sample: MemoryRows,
    /// The first row of each distinct vector in the sample.
    distinct: Vec<usize>,
    cosine: f64,
}

/// Which way a partner lies from its row.
#[derive(Clone, Copy)]
pub enum Direction<'a> {
    /// The way in which two other rows of the sample differ.
    BetweenRows,
    /// The way in which two of these centroids differ. There must be at least two.
    BetweenCentroids(&'a Centroids),
}

impl MadeUpPairs {
    /// Returns `None` if `sample` has too few distinct vectors to say what the table is like.
    pub fn new(kernel: Kernel, sample: MemoryRows, cosine: f64) -> Option<Self> {
        const MIN_DISTINCT: usize = 16;
        let mut seen = HashSet::new();
        let is_new = |&row: &usize| seen.insert(content_hash(sample.get(row)));
        let distinct: Vec<usize> = (0..sample.len()).filter(is_new).collect();
        (distinct.len() >= MIN_DISTINCT).then_some(Self {
            kernel,
            sample,
            distinct,
            cosine,
        })
    }

    /// Returns how many pairs it takes to measure a loss of the share `allowed`.
    pub fn count_for(allowed: f64) -> usize {
        const LOST_PAIRS: f64 = 10.0;
        ((LOST_PAIRS / allowed) as usize).clamp(1 << 10, 1 << 16)
    }

    /// Returns the row of the sample that is one end of `pair`.
    pub fn row(&self, pair: usize) -> usize {
        self.distinct[pair % self.distinct.len()]
    }

    /// Returns the other end of each of `pairs`.
    pub fn partners(&self, pairs: impl Iterator<Item = usize>, direction: Direction) -> UnitRows {
        let partners: Vec<Vec<f64>> = pairs.map(|pair| self.partner(pair, direction)).collect();
        let vectors = partners.iter().map(|partner| Vector {
            elements: Elements::F64(partner),
            squared_length: 1.0,
        });
        UnitRows::new(self.kernel, self.sample.dimension(), vectors)
    }

    /// Returns the row of `pair`, scaled to a length of 1.
    fn unit(&self, pair: usize) -> Vec<f32> {
        let mut unit = vec![0.0; self.sample.dimension()];
        normalize(self.sample.get(self.row(pair)), &mut unit);
        unit
    }

    fn partner(&self, pair: usize, direction: Direction) -> Vec<f64> {
        /// A step shorter than this is only rounding error.
        const MIN_LENGTH: f64 = 1e-6;
        let hash = position_hash(pair as u32);
        let two_below = |count: usize| {
            let first = (hash >> 32) as usize % count;
            [
                first,
                (first + 1 + hash as u32 as usize % (count - 1)) % count,
            ]
        };
        let [from, to] = match direction {
            Direction::BetweenRows => two_below(self.distinct.len()).map(|at| self.unit(at)),
            Direction::BetweenCentroids(all) => two_below(all.len()).map(|at| all.row(at).to_vec()),
        };
        let difference = |(to, from): (&f32, &f32)| f64::from(to - from);
        let mut step: Vec<f64> = to.iter().zip(&from).map(difference).collect();
        let row = self.unit(pair);
        // Only the part of the step that is at right angles to the row changes the cosine.
        let along = self.kernel.dot(Elements::F64(&step), Elements::F32(&row));
        for (step, &value) in step.iter_mut().zip(&row) {
            *step -= along * f64::from(value);
        }
        let elements = Elements::F64(&step);
        let length = self.kernel.dot(elements, elements).sqrt();
        if length < MIN_LENGTH {
            return row.into_iter().map(f64::from).collect();
        }
        let scale = (1.0 - self.cosine * self.cosine).max(0.0).sqrt() / length;
        for (step, &value) in step.iter_mut().zip(&row) {
            *step = self.cosine * f64::from(value) + scale * *step;
        }
        step
    }
}
