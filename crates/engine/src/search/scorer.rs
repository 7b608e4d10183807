//! A score other than the cosine, for vectors that stand in for the rows.

use std::sync::Arc;

use datafusion_common::Result;

/// Scores pairs in place of the cosine, which then only screens them. Higher is better, and the
/// search's `tau` and each match's `similarity` are such scores.
pub trait Scorer: Send + Sync {
    /// The exact score of a query, by its label, and a row, by its position. It may have to read them from disk.
    fn score(&self, query: u32, row: u32) -> Result<f64>;

    /// No row that scores `score` or more has a lower cosine with the query. The result is from -1 to 1.
    fn least_cosine(&self, query: u32, score: f64) -> f64;

    /// About what [`Scorer::least_cosine`] is for most queries. It affects only speed.
    fn typical_cosine(&self, score: f64) -> f64;
}

/// The scores of the rows from `first_row` on, as if those were all.
pub(crate) struct LaterRows {
    pub scorer: Arc<dyn Scorer>,
    pub first_row: u32,
}

impl Scorer for LaterRows {
    fn score(&self, query: u32, row: u32) -> Result<f64> {
        self.scorer.score(query, self.first_row + row)
    }

    fn least_cosine(&self, query: u32, score: f64) -> f64 {
        self.scorer.least_cosine(query, score)
    }

    fn typical_cosine(&self, score: f64) -> f64 {
        self.scorer.typical_cosine(score)
    }
}
