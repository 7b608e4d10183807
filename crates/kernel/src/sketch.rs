//! Short int8 sketches whose distance, less their rounding errors, never exceeds their vectors'.
//!
//! Let `B` be a matrix that lengthens no vector, and `C² = I - BᵀB`. Then
//! `|x - y|² = |B(x - y)|² + |C(x - y)|² ≥ |Bx - By|² + (|Cx| - |Cy|)²`, so the sketch
//! `(Bx, sqrt(|x|² - |Bx|²))` only shortens distances. Shifting keeps them, and clipping to one
//! range shortens them again. What rounding then adds is measured, row by row.

use std::sync::Arc;

use super::packed::Packed;
use super::unit::{ROUNDER, UNIT, UnitRows, integer_dot};
use super::vector::dot;
use super::{Elements, Kernel};

/// The largest code. -128 is left out because AVX2 negates codes.
const MAX_CODE: f64 = 127.0;

/// The share of sample rows that no coordinate clips. Clipping costs selectivity, never a match.
const UNCLIPPED_SHARE: f64 = 0.99;

/// Turns unit vectors into sketches of one width.
#[derive(Clone, Debug)]
pub struct Sketcher {
    /// `None` keeps every coordinate as it is.
    projection: Option<Arc<Projection>>,
    centre: Vec<f64>,
    /// Codes in a distance of 1.
    scale: f64,
    dimension: usize,
    /// Makes a second, wider sketch of each row, by which the survivors of the first are screened again.
    pub(super) fine: Option<Arc<Sketcher>>,
}

#[derive(Debug)]
struct Projection {
    directions: Packed,
    /// Takes a product to a coordinate, shrunk so that rounded directions lengthen no vector.
    factor: f64,
}

/// The sketches of some rows.
#[derive(Clone, Debug)]
pub struct Sketches {
    /// Four codes a word.
    pub(super) words: Vec<i32>,
    pub(super) stride: usize,
    pub(super) measures: Vec<Measure>,
    /// The largest of the measures' errors.
    pub(super) max_error: f32,
    pub(super) fine: Option<Box<Sketches>>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Measure {
    pub squared_length: i32,
    /// How far rounding moved the sketch, at most, in codes.
    pub error: f32,
}

impl Sketches {
    pub fn len(&self) -> usize {
        self.measures.len()
    }

    #[inline(always)]
    pub(super) fn row(&self, row: usize) -> &[i32] {
        &self.words[row * self.stride..][..self.stride]
    }
}

impl Sketcher {
    /// Fits the range of the codes to `sample`. `directions` are orthonormal rows, or empty for
    /// sketches of full width.
    pub(super) fn fit(kernel: Kernel, sample: &UnitRows, directions: &[f32]) -> Self {
        let dimension = sample.dimension();
        let projection = (!directions.is_empty())
            .then(|| Arc::new(Projection::new(kernel, directions, dimension)));
        let width = (projection.as_ref()).map_or(dimension, |p| p.directions.len() + 1);
        let mut sketcher = Self {
            projection,
            centre: vec![0.0; width.next_multiple_of(4)],
            scale: 1.0,
            dimension,
            fine: None,
        };
        let mut centre = sketcher.centre.clone();
        sketcher.for_each_point(kernel, sample, |point| {
            for (centre, value) in centre.iter_mut().zip(point) {
                *centre += *value / sample.len() as f64;
            }
        });
        let mut reaches = Vec::with_capacity(sample.len());
        sketcher.for_each_point(kernel, sample, |point| {
            let offsets = point.iter().zip(&centre).map(|(p, c)| (p - c).abs());
            reaches.push(offsets.fold(0.0, f64::max));
        });
        reaches.sort_unstable_by(f64::total_cmp);
        let reach = reaches.get((reaches.len() as f64 * UNCLIPPED_SHARE) as usize);
        // Finer codes than this would only resolve the 16-bit rounding.
        sketcher.scale = MAX_CODE / reach.map_or(1.0, |reach| reach.max(0.005));
        sketcher.centre = centre;
        sketcher
    }

    /// Codes in a sketch.
    pub fn width(&self) -> usize {
        self.centre.len()
    }

    pub fn is_refined(&self) -> bool {
        self.fine.is_some()
    }

    /// The memory that a row's sketches take.
    pub fn row_bytes(&self) -> usize {
        self.width() + size_of::<Measure>() + self.fine.as_ref().map_or(0, |fine| fine.row_bytes())
    }

    pub(super) fn refined_by(&self, fine: &Arc<Self>) -> Self {
        Self {
            fine: Some(Arc::clone(fine)),
            ..self.clone()
        }
    }

    /// How far apart the sketches of vectors at least this similar can be, before rounding.
    pub(super) fn radius(&self, similarity: f64) -> f64 {
        // Far more than the f64 errors of a cosine and of the sketch's last coordinate.
        const SLACK: f64 = 1e-10;
        let distance = (2.0 - 2.0 * similarity + SLACK).sqrt();
        (distance + 2.0 * UnitRows::rounding_error(self.dimension) + SLACK.sqrt() / 10.0)
            * self.scale
    }

    pub fn empty(&self, capacity: usize) -> Sketches {
        Sketches {
            words: Vec::with_capacity(capacity * self.width() / 4),
            stride: self.width() / 4,
            measures: Vec::with_capacity(capacity),
            max_error: 0.0,
            fine: self
                .fine
                .as_ref()
                .map(|fine| Box::new(fine.empty(capacity))),
        }
    }

    /// Appends the sketches of `rows`.
    pub fn sketch(&self, kernel: Kernel, rows: &UnitRows, out: &mut Sketches) {
        self.for_each_point(kernel, rows, |point| {
            let start = out.words.len();
            out.words.resize(start + out.stride, 0);
            let codes: &mut [i8] = bytemuck::cast_slice_mut(&mut out.words[start..]);
            let measure = kernel.vectorize(
                #[inline(always)]
                || self.encode(point, codes),
            );
            out.max_error = out.max_error.max(measure.error);
            out.measures.push(measure);
        });
        if let Some((fine, out)) = self.fine.as_ref().zip(out.fine.as_mut()) {
            fine.sketch(kernel, rows, out);
        }
    }

    /// Leaves the rounding errors in `point`.
    #[inline(always)]
    fn encode(&self, point: &mut [f64], codes: &mut [i8]) -> Measure {
        for ((value, centre), code) in point.iter_mut().zip(&self.centre).zip(codes.iter_mut()) {
            let clipped = ((*value - centre) * self.scale).clamp(-MAX_CODE, MAX_CODE);
            let rounded = clipped + ROUNDER;
            *code = rounded.to_bits() as i8;
            *value = clipped - (rounded - ROUNDER);
        }
        let squares = codes.iter().map(|&code| i32::from(code) * i32::from(code));
        Measure {
            squared_length: squares.fold(0, i32::wrapping_add),
            error: (dot(point, point).sqrt() as f32).next_up(),
        }
    }

    /// Calls `each` with every row's sketch before it is shifted, clipped and rounded.
    fn for_each_point(&self, kernel: Kernel, rows: &UnitRows, mut each: impl FnMut(&mut [f64])) {
        let mut point = vec![0.0; self.width()];
        let Some(projection) = &self.projection else {
            for row in 0..rows.len() {
                kernel.vectorize(
                    #[inline(always)]
                    || widen(rows.row(row), UNIT.recip(), &mut point),
                );
                each(&mut point);
            }
            return;
        };
        rows.multiply(kernel, &projection.directions, |row, products| {
            kernel.vectorize(
                #[inline(always)]
                || {
                    widen(products, projection.factor, &mut point);
                    let whole = f64::from(integer_dot(rows.row(row), rows.row(row))) / UNIT / UNIT;
                    point[products.len()] = (whole - dot(&point, &point)).max(0.0).sqrt();
                },
            );
            each(&mut point);
        });
    }
}

/// Writes `values` times `factor`, then zeros.
#[inline(always)]
fn widen<T: Copy + Into<f64>>(values: &[T], factor: f64, out: &mut [f64]) {
    let (head, tail) = out.split_at_mut(values.len());
    for (out, &value) in head.iter_mut().zip(values) {
        *out = value.into() * factor;
    }
    tail.fill(0.0);
}

impl Projection {
    fn new(kernel: Kernel, directions: &[f32], dimension: usize) -> Self {
        let rows = directions.chunks_exact(dimension);
        let rounded = UnitRows::scaled(kernel, dimension, rows.map(|d| (Elements::F32(d), 1.0)));
        let directions = rounded.pack();
        // Gershgorin: no eigenvalue of BBᵀ exceeds its largest absolute row sum.
        let mut stretch = 1.0_f64;
        rounded.multiply(kernel, &directions, |_, products| {
            stretch = stretch.max(products.iter().map(|&p| f64::from(p).abs()).sum());
        });
        Self {
            directions,
            factor: (UNIT * stretch.sqrt()).recip(),
        }
    }
}
