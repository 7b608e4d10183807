//! Scores the screen's survivors from the stored vectors, which may be in memory or on disk.

use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion_common::Result;
use sieve_runtime::{Reservation, Slab, SpillFile};

use super::sphere::Sphere;
use crate::search::Scorer;
use crate::vectors::{MemoryRows, Place, RowSet, VectorFile, Vectors};

/// A batch of stored vectors, each with its length from a sphere's centre.
#[derive(Debug)]
pub(super) struct MeasuredRows {
    /// This has every row of the batch, but only the usable ones may be read.
    vectors: RowSet,
    /// The length is NaN for an unusable row, and 0 for the others until they are measured.
    lengths: Slab<f64>,
}

impl MeasuredRows {
    /// Holds `vectors` in memory, or in `file` if one is given. The usable ones must have length `dimension`.
    pub fn new(vectors: Vectors, dimension: usize, file: Option<&Arc<SpillFile>>) -> Result<Self> {
        let rows = 0..vectors.len();
        let labels: Vec<u32> = rows.clone().map(|row| row as u32).collect();
        let length = |row| vectors.get(row).map_or(f64::NAN, |_| 0.0);
        let lengths = rows.clone().map(length).collect();
        let vectors = if let Some(file) = file {
            let (element, bytes) = vectors.stored();
            let places = vectors.places_in_file(file.append(bytes)?);
            let file = VectorFile::new(Arc::clone(file), dimension, element);
            RowSet::on_disk(labels, Arc::new(file), places)
        } else {
            let places = Vec::from_iter(rows.map(|row| Place::in_memory(0, &vectors, row)));
            let buffer = MemoryRows::over(&[Arc::new(vectors)], dimension);
            RowSet::in_memory(labels, buffer.at(places))
        };
        Ok(Self { vectors, lengths })
    }

    /// The same rows, with what is kept for each charged to `memory`, or else in a scratch file.
    pub fn held(mut self, memory: &Reservation) -> Result<Self> {
        memory.hold(&mut self.lengths)?;
        self.vectors = self.vectors.held(memory)?;
        Ok(self)
    }

    /// The usable rows, each labelled by its number in the batch.
    pub fn usable(&self) -> RowSet {
        let rows = 0..self.lengths.len();
        (self.vectors).select(rows.filter(|&row| !self.lengths[row].is_nan()))
    }

    pub fn usable_count(&self) -> usize {
        self.lengths.iter().filter(|own| !own.is_nan()).count()
    }

    /// The same rows, with their lengths from the centre of `sphere`.
    pub fn measured(mut self, sphere: &Sphere) -> Result<Self> {
        let usable = self.usable();
        for (&row, vector) in usable.labels.iter().zip(usable.load()?.iter()) {
            self.lengths[row as usize] = sphere.length(vector.elements);
        }
        Ok(self)
    }

    /// A stand-in for each row, which is null for an unusable one.
    pub fn stand_ins(&self, sphere: &Sphere) -> Result<ArrayRef> {
        sphere.stand_ins(&self.usable().load()?, &self.lengths)
    }
}

/// Rows by position, which runs on from one batch to the next.
#[derive(Debug)]
struct Batches {
    batches: Vec<MeasuredRows>,
    starts: Vec<u32>,
}

impl Batches {
    fn new(batches: Vec<MeasuredRows>) -> Self {
        let start = |end: &mut u32, batch: &MeasuredRows| {
            Some(std::mem::replace(end, *end + batch.lengths.len() as u32))
        };
        Self {
            starts: batches.iter().scan(0, start).collect(),
            batches,
        }
    }

    fn locate(&self, position: u32) -> (&MeasuredRows, usize) {
        let at = self.starts.partition_point(|&start| start <= position) - 1;
        (&self.batches[at], (position - self.starts[at]) as usize)
    }

    fn length(&self, position: u32) -> f64 {
        let (batch, row) = self.locate(position);
        batch.lengths[row]
    }
}

/// Scores pairs of a query and a row under a sphere's metric.
#[derive(Clone, Debug)]
pub(super) struct PairScorer {
    pub sphere: Arc<Sphere>,
    queries: Arc<Batches>,
    rows: Arc<Batches>,
    /// The lengths of the shortest and the longest of the rows.
    pub length_range: [f64; 2],
}

impl PairScorer {
    /// A scorer whose queries are the rows themselves.
    pub fn new(sphere: Arc<Sphere>, rows: Vec<MeasuredRows>) -> Self {
        let lengths = || rows.iter().flat_map(|batch| batch.lengths.iter()).copied();
        // `min` and `max` pass over the NaN of an unusable row.
        let length_range = [
            lengths().fold(f64::INFINITY, f64::min),
            lengths().fold(0.0, f64::max),
        ];
        let rows = Arc::new(Batches::new(rows));
        Self {
            sphere,
            queries: Arc::clone(&rows),
            rows,
            length_range,
        }
    }

    /// A scorer for the same rows and other queries.
    pub fn with_queries(&self, queries: MeasuredRows) -> Self {
        Self {
            queries: Arc::new(Batches::new(vec![queries])),
            ..self.clone()
        }
    }

    /// The batch of rows that starts at `position`.
    pub fn batch_at(&self, position: usize) -> &MeasuredRows {
        self.rows.locate(position as u32).0
    }

    pub fn is_usable(&self, position: u32) -> bool {
        !self.rows.length(position).is_nan()
    }
}

impl Scorer for PairScorer {
    fn score(&self, query: u32, row: u32) -> Result<f64> {
        let (queries, query) = self.queries.locate(query);
        let (rows, row) = self.rows.locate(row);
        let mut queries = queries.vectors.reader();
        let mut rows = rows.vectors.reader();
        let Sphere { metric, kernel, .. } = *self.sphere;
        Ok(metric.score(kernel, queries.get(query)?, rows.get(row)?))
    }

    fn least_cosine(&self, query: u32, score: f64) -> f64 {
        (self.sphere).least_cosine(self.queries.length(query), self.length_range, score)
    }

    fn typical_cosine(&self, score: f64) -> f64 {
        (self.sphere).least_cosine(self.sphere.typical_length(), self.length_range, score)
    }
}
