//! Scores the screen's survivors from the stored vectors.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;
use sieve_engine::search::Scorer;

use super::{Metric, Sphere, StoredVectors};

/// A batch of vectors, each with its length from a sphere's centre.
#[derive(Debug)]
pub(crate) struct MeasuredRows {
    vectors: StoredVectors,
    /// NaN for an unusable row.
    lengths: Vec<f64>,
}

impl MeasuredRows {
    /// The vectors must have the sphere's dimension.
    pub fn new(sphere: &Sphere, vectors: StoredVectors) -> Self {
        let length = |row| vectors.get(row).map_or(f64::NAN, |x| sphere.length(x));
        Self {
            lengths: (0..vectors.len()).map(length).collect(),
            vectors,
        }
    }

    pub fn stand_ins(&self, sphere: &Sphere) -> Result<ArrayRef> {
        sphere.stand_ins(&self.vectors, &self.lengths)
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
}

#[derive(Clone, Debug)]
pub(crate) struct PairScorer {
    pub sphere: Arc<Sphere>,
    queries: Arc<Batches>,
    rows: Arc<Batches>,
    /// The shortest and the longest of the rows.
    length_range: [f64; 2],
}

impl PairScorer {
    /// For pairs of `rows`.
    pub fn new(sphere: Arc<Sphere>, rows: Vec<MeasuredRows>) -> Self {
        let lengths = || rows.iter().flat_map(|batch| &batch.lengths).copied();
        // Both pass over NaN.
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

    /// For the same rows and other queries.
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
}

impl Scorer for PairScorer {
    fn score(&self, query: u32, row: u32) -> f64 {
        let ((queries, query), (rows, row)) = (self.queries.locate(query), self.rows.locate(row));
        let pair = queries.vectors.get(query).zip(rows.vectors.get(row));
        let (a, b) = pair.expect("only usable rows have stand-ins");
        match self.sphere.metric {
            Metric::L2 => -StoredVectors::distance(a, b),
            Metric::Cosine | Metric::Dot => self.sphere.kernel.dot(a, b),
        }
    }

    fn least_cosine(&self, query: u32, score: f64) -> f64 {
        let (queries, query) = self.queries.locate(query);
        (self.sphere).least_cosine(queries.lengths[query], self.length_range, score)
    }

    fn typical_cosine(&self, score: f64) -> f64 {
        (self.sphere).least_cosine(self.sphere.typical_length(), self.length_range, score)
    }
}
