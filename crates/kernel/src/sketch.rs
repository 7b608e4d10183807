//! Short int8 sketches whose distance, less their rounding errors, never exceeds their vectors'.
//!
//! Let `B` be a matrix that lengthens no vector, and `C² = I - BᵀB`. Then
//! `|x - y|² = |B(x - y)|² + |C(x - y)|² ≥ |Bx - By|² + (|Cx| - |Cy|)²`, so the sketch
//! `(Bx, sqrt(|x|² - |Bx|²))` only shortens distances. Shifting keeps them, and confining to the
//! codes' bounds shortens them again. What rounding then adds is measured, row by row.

use std::sync::Arc;

use super::codes::{self, Codes};
use super::directions::blend;
use super::packed::{Lanes, Packed};
use super::unit::{ROUNDER, UNIT, UnitRows, integer_dot};
use super::vector::{dot, prefetch};
use super::{Elements, Kernel, Movable, Slab};

/// The largest code of a fine sketch, which is never packed and so has no other bound.
const MAX_FINE_CODE: f64 = 127.0;

/// The share of sample rows that are not clipped. Clipping costs selectivity, never a match.
const UNCLIPPED_SHARE: f64 = 0.99;

/// Turns unit vectors into sketches of one width.
#[derive(Clone, Debug)]
pub struct Sketcher {
    /// `None` keeps every coordinate as it is.
    pub(super) projection: Option<Arc<Projection>>,
    pub(super) centre: Vec<f64>,
    /// Codes in a distance of 1.
    pub(super) scale: f64,
    pub(super) dimension: usize,
    pub(super) is_fine: bool,
    /// Makes a second, wider sketch of each row, by which the survivors of the first are screened again.
    pub(super) fine: Option<Arc<Sketcher>>,
}

#[derive(Debug)]
pub(super) struct Projection {
    pub directions: Packed,
    /// Takes a product to a coordinate, shrunk so that rounded directions lengthen no vector.
    pub factor: f64,
}

/// The sketches of some rows.
#[derive(Clone, Debug)]
pub struct Sketches {
    /// Four codes a word.
    pub(super) words: Slab<i32>,
    pub(super) stride: usize,
    pub(super) measures: Slab<Measure>,
    /// The largest of the measures' errors.
    pub(super) max_error: f32,
    pub(super) fine: Option<Box<Sketches>>,
}

/// A row of some sketches.
pub type SketchRef<'a> = (&'a Sketches, usize);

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

    /// The arrays that grow with the rows.
    pub fn slabs(&mut self) -> Vec<&mut dyn Movable> {
        let mut slabs: Vec<&mut dyn Movable> = vec![&mut self.words, &mut self.measures];
        slabs.extend(self.fine.iter_mut().flat_map(|fine| fine.slabs()));
        slabs
    }

    #[inline(always)]
    pub(super) fn row(&self, row: usize) -> &[i32] {
        &self.words[row * self.stride..][..self.stride]
    }

    #[inline(always)]
    pub fn codes(&self, row: usize) -> &[i8] {
        bytemuck::cast_slice(self.row(row))
    }

    /// The sum of the squares of a row's codes.
    #[inline(always)]
    pub fn squared_length(&self, row: usize) -> i32 {
        self.measures[row].squared_length
    }

    /// Starts loading what the first screen reads of a query.
    #[inline(always)]
    pub(super) fn prefetch(&self, row: usize) {
        prefetch(self.row(row));
        prefetch(&self.measures[row..=row]);
    }

    /// What starts each row's score.
    pub(super) fn bias(&self) -> Vec<Lanes> {
        codes::bias_lanes(self.measures.iter().map(|own| -(own.squared_length / 2)))
    }

    pub fn rows(&self) -> impl Iterator<Item = SketchRef<'_>> {
        (0..self.len()).map(move |row| (self, row))
    }

    /// The codes of `rows`, end to end. Gathered in one loop, their cache misses overlap.
    fn words_of(rows: &[SketchRef]) -> Vec<i32> {
        let mut words = Vec::with_capacity(rows.len() * rows.first().map_or(0, |row| row.0.stride));
        for &(sketches, row) in rows {
            words.extend_from_slice(sketches.row(row));
        }
        words
    }

    /// A copy of `rows`, of which there must be one, without their fine sketches.
    pub fn gather(rows: &[SketchRef]) -> Self {
        let measures: Slab<Measure> = rows.iter().map(|row| row.0.measures[row.1]).collect();
        Self {
            words: Self::words_of(rows).into(),
            stride: rows[0].0.stride,
            max_error: measures.iter().map(|m| m.error).fold(0.0, f32::max),
            measures,
            fine: None,
        }
    }

    /// Rounds points of `width` values, which are in codes already. They stand for no vector, so
    /// they serve as centres and not in a screen.
    pub fn of_points(mut points: Vec<f64>, width: usize) -> Self {
        points.chunks_exact_mut(width).for_each(codes::confine);
        Self::rounded(points, width)
    }

    fn rounded(mut points: Vec<f64>, width: usize) -> Self {
        let mut words = vec![0; points.len() / 4];
        let codes = bytemuck::cast_slice_mut(&mut words).chunks_exact_mut(width);
        Self {
            measures: points
                .chunks_exact_mut(width)
                .zip(codes)
                .map(|(point, codes)| round(point, codes))
                .collect(),
            words: words.into(),
            stride: width / 4,
            max_error: 0.0,
            fine: None,
        }
    }
}

impl Sketcher {
    /// Fits the range of the codes to `sample`. `directions` are orthonormal rows, or empty for
    /// sketches of full width.
    pub(super) fn fit(kernel: Kernel, sample: &UnitRows, directions: &[f32]) -> Self {
        Self::fit_range(kernel, sample, directions, false)
    }

    /// For the second screen: of full width, with codes that use the whole byte.
    pub(super) fn fit_fine(kernel: Kernel, sample: &UnitRows) -> Self {
        Self::fit_range(kernel, sample, &[], true)
    }

    fn fit_range(kernel: Kernel, sample: &UnitRows, directions: &[f32], is_fine: bool) -> Self {
        let dimension = sample.dimension();
        let projection = (!directions.is_empty()).then(|| {
            Arc::new(Projection::new(
                kernel,
                &blend(directions, dimension),
                dimension,
            ))
        });
        let width = (projection.as_ref()).map_or(dimension, |p| p.directions.len() + 1);
        let mut sketcher = Self {
            projection,
            centre: vec![0.0; width.next_multiple_of(4)],
            scale: 1.0,
            dimension,
            is_fine,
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
            point.iter_mut().zip(&centre).for_each(|(p, c)| *p -= c);
            reaches.push(match is_fine {
                true => point.iter().fold(0.0, |most, p| p.abs().max(most)) / MAX_FINE_CODE,
                false => codes::excess(point),
            });
        });
        reaches.sort_unstable_by(f64::total_cmp);
        let reach = reaches.get((reaches.len() as f64 * UNCLIPPED_SHARE) as usize);
        // Finer codes than this would only resolve the 16-bit rounding.
        sketcher.scale = reach.map_or(0.01, |reach| reach.max(4e-5)).recip();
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
        let fine = (self.fine.as_ref()).map_or(0, |fine| fine.width() + size_of::<Measure>());
        self.width() + size_of::<i32>() + Codes::extra_row_bytes(self.width()) + fine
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
            words: Slab::with_capacity(capacity * self.width() / 4),
            stride: self.width() / 4,
            measures: Slab::with_capacity(capacity),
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
            out.words.extend(std::iter::repeat_n(0, out.stride));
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

    #[inline(always)]
    fn encode(&self, point: &mut [f64], codes: &mut [i8]) -> Measure {
        for (value, centre) in point.iter_mut().zip(&self.centre) {
            *value = ((*value - centre) * self.scale).clamp(-MAX_FINE_CODE, MAX_FINE_CODE);
        }
        if !self.is_fine {
            codes::confine(point);
        }
        round(point, codes)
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

/// Leaves the rounding errors in `point`.
#[inline(always)]
fn round(point: &mut [f64], codes: &mut [i8]) -> Measure {
    for (value, code) in point.iter_mut().zip(codes.iter_mut()) {
        let rounded = *value + ROUNDER;
        *code = rounded.to_bits() as i8;
        *value -= rounded - ROUNDER;
    }
    let squares = codes.iter().map(|&code| i32::from(code) * i32::from(code));
    Measure {
        squared_length: squares.fold(0, i32::wrapping_add),
        error: (dot(point, point).sqrt() as f32).next_up(),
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
