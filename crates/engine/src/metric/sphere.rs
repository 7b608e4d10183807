//! Stand-ins on the unit sphere, and the cosine of two that a score guarantees.
//!
//! **L2.** A vector is centred and scaled, `u = (x - c) / R`, and projected stereographically to
//! `(2u, |u|² - 1) / (|u|² + 1)`. The chord between two such points is exactly
//! `2 |u - v| / sqrt((1 + |u|²)(1 + |v|²))`, and a `v` within `d` of `u` has `|v| ≥ |u| - d`.
//!
//! **Dot product.** The stand-in is the direction, and `cos = x·y / (|x| |y|)`, where `|y|` lies
//! between the table's shortest and longest.
//!
//! Any `c` and `R` are safe. They, and the spread of the lengths, decide only how much is refused.

use std::sync::Arc;

use arrow::array::{ArrayRef, FixedSizeListArray, Float32Array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Field};
use datafusion_common::Result;
use sieve_dedup::Scale;
use sieve_kernel::{Elements, Kernel};

use super::{COSINE_GUESSES, Metric, distance};
use crate::vectors::MemoryRows;

/// Far more than rounding two stand-ins to `f32` changes their chord or their cosine.
const STAND_IN_ROUNDING: f64 = 2e-6;
/// Far more than the relative error of a length or a distance in `f64`.
const LENGTH_ROUNDING: f64 = 1e-9;
/// Squares of less than this may have vanished, so such lengths are not trusted.
const TINY: f64 = 1e-100;
/// `R`, in typical distances from the centre. The larger, the flatter the part of the sphere in
/// use, which tightens the bound and coarsens the centroids' scores.
const FLATNESS: f64 = 3.0;

/// The map from a table's vectors to their stand-ins.
#[derive(Debug)]
pub(super) struct Sphere {
    pub metric: Metric,
    pub kernel: Kernel,
    /// Under the dot product this is the origin.
    centre: Vec<f64>,
    radius: f64,
    typical_length: f64,
}

impl Sphere {
    /// Medians are used, so that a few wild rows do not squeeze the others together.
    pub fn fit(metric: Metric, kernel: Kernel, dimension: usize, sample: &MemoryRows) -> Self {
        let coordinate = |at: usize| {
            let values = sample.iter().map(|vector| match vector.elements {
                Elements::F32(values) => f64::from(values[at]),
                Elements::F64(values) => values[at],
            });
            match metric {
                Metric::L2 => median(values).unwrap_or(0.0),
                Metric::Cosine | Metric::Dot => 0.0,
            }
        };
        let centre: Vec<f64> = (0..dimension).map(coordinate).collect();
        let lengths = (sample.iter()).map(|x| distance(x.elements, Elements::F64(&centre)));
        let typical_length = median(lengths.filter(|&length| length > TINY)).unwrap_or(1.0);
        Self {
            metric,
            kernel,
            centre,
            radius: FLATNESS * typical_length,
            typical_length,
        }
    }

    pub fn typical_length(&self) -> f64 {
        self.typical_length
    }

    /// The vector's distance from the centre.
    pub fn length(&self, vector: Elements) -> f64 {
        distance(vector, Elements::F64(&self.centre))
    }

    /// Where the scores of rows lie, if none is farther than `longest` from the centre.
    ///
    /// Each guess is the score of two rows of typical length at one of the angles that the cosine tries.
    pub fn scale(&self, longest: f64) -> Scale {
        let score = |length: f64, cosine: f64| match self.metric {
            Metric::L2 => -length * (2.0 - 2.0 * cosine).sqrt(),
            Metric::Cosine | Metric::Dot => length * length * cosine,
        };
        let longest = longest.max(self.typical_length) * (1.0 + LENGTH_ROUNDING);
        let mut guesses = COSINE_GUESSES.map(|cosine| score(self.typical_length, cosine));
        guesses[guesses.len() - 1] = score(longest, -1.0);
        Scale {
            highest: score(longest, 1.0),
            guesses: guesses.to_vec(),
        }
    }

    /// A stand-in for each of `lengths`, which are those of [`Sphere::length`]. A row whose length is NaN gets a null,
    /// and `usable` has the vectors of the others.
    pub fn stand_ins(&self, usable: &MemoryRows, lengths: &[f64]) -> Result<ArrayRef> {
        let dimension = self.centre.len();
        let width = dimension + usize::from(self.metric == Metric::L2);
        let mut points = vec![0.0_f32; lengths.len() * width];
        let rows = points.chunks_exact_mut(width).zip(lengths);
        let rows = rows.filter(|(_, length)| !length.is_nan());
        for ((point, &length), vector) in rows.zip(usable.iter()) {
            let factor = if self.metric == Metric::L2 {
                let shrink = 2.0 / (1.0 + (length / self.radius).powi(2));
                point[dimension] = (1.0 - shrink) as f32;
                shrink / self.radius
            } else if length > TINY {
                length.recip()
            } else {
                // It has no direction, and the bound asks nothing of the one that it is given.
                point[0] = 1.0;
                continue;
            };
            match vector.elements {
                Elements::F32(values) => self.centre_and_scale(values, factor, point),
                Elements::F64(values) => self.centre_and_scale(values, factor, point),
            }
        }
        let usable: NullBuffer = lengths.iter().map(|length| !length.is_nan()).collect();
        Ok(Arc::new(FixedSizeListArray::try_new(
            Arc::new(Field::new_list_field(DataType::Float32, true)),
            width as i32,
            Arc::new(Float32Array::from(points)),
            Some(usable),
        )?))
    }

    fn centre_and_scale<T: Copy + Into<f64>>(&self, values: &[T], factor: f64, out: &mut [f32]) {
        for ((out, &value), centre) in out.iter_mut().zip(values).zip(&self.centre) {
            *out = ((value.into() - centre) * factor) as f32;
        }
    }

    /// The least cosine between the stand-ins of a query of `length` and of a row that scores
    /// `score` or more with it. The rows' lengths lie between `shortest` and `longest`.
    pub fn least_cosine(&self, length: f64, [shortest, longest]: [f64; 2], score: f64) -> f64 {
        let cosine = if self.metric == Metric::L2 {
            let reach = (-score / self.radius).max(0.0) * (1.0 + LENGTH_ROUNDING);
            let own = length / self.radius;
            let other = (own * (1.0 - LENGTH_ROUNDING) - reach).max(shortest / self.radius);
            let chord = 2.0 * reach / own.hypot(1.0) / other.hypot(1.0) + STAND_IN_ROUNDING;
            1.0 - chord * chord / 2.0
        } else if length > TINY && shortest > TINY {
            score / length / if score > 0.0 { longest } else { shortest } - STAND_IN_ROUNDING
        } else if length > TINY && score > 2.0 * TINY * length {
            // The rows with no direction cannot score this much.
            score / length / longest - STAND_IN_ROUNDING
        } else if length <= TINY && score > 2.0 * TINY * longest.max(TINY) {
            // Nor can any row with this query.
            1.0
        } else {
            -1.0
        };
        if cosine.is_nan() {
            -1.0
        } else {
            cosine.clamp(-1.0, 1.0)
        }
    }
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    let middle = values.len().checked_sub(1)? / 2;
    Some(*values.select_nth_unstable_by(middle, f64::total_cmp).1)
}
