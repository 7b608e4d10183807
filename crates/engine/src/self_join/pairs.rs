//! What a self-join looks for, and what it finds.

use std::sync::Arc;

use sieve_dedup::PairTest;

use crate::search::Scorer;

/// How two rows are scored, and when they match.
pub struct Sameness {
    pub test: PairTest,
    /// Without one, rows are scored by their cosine.
    pub scorer: Option<Arc<dyn Scorer>>,
}

impl Sameness {
    /// Any two rows match if their cosine is `tau` or more.
    pub fn by_cosine(tau: f64) -> Self {
        Self {
            test: PairTest::new(tau),
            scorer: None,
        }
    }
}

/// Two rows that match.
#[derive(Clone, Copy, Debug)]
pub struct MatchedPair {
    pub a: u32,
    pub b: u32,
    pub similarity: f64,
}

/// A part of the result, by position.
#[derive(Debug, Default)]
pub struct Found {
    /// A pair of two crowded rows may be left out.
    pub pairs: Vec<MatchedPair>,
    /// Rows that have more matches than are listed. When tasks share a join, each knows only some of
    /// them, and the others show in the count of their pairs.
    pub crowded: Vec<u32>,
}
