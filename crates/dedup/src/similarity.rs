//! What the keep rules need from a measure of likeness.

use std::ops::ControlFlow;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion_common::Result;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};
use sieve_runtime::Resources;

use crate::{PairTest, Row, Side};

/// A row with more matches than this in its own table is in the crowd.
pub const MAX_LISTED: usize = 32;

/// What a search found for one row of the table that is being deduplicated.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pair {
    /// The position of the row that was searched for.
    pub query: u32,
    /// The position of a row that it matches, or `None` if it has too many matches to list.
    pub row: Option<u32>,
    pub score: f64,
}

/// The pairs of a search, in batches and in any order.
pub type Pairs = BoxStream<'static, Result<Vec<Pair>>>;

/// A way to find and score similar rows, over a table and its reference tables.
///
/// A higher score is a better one, so a distance is negated. Every score is exact, and is the same whichever method
/// gives it. A search may miss a pair, which costs a duplicate, but it must never report one that fails the test.
///
/// [`Deduplication::search`](crate::Deduplication::search) calls [`pairs`](Self::pairs) for the reference tables and
/// then for the table itself, and [`crowd`](Self::crowd) once if any row has many matches. After that,
/// [`scores`](Self::scores) is called each time that verdicts are drawn.
#[async_trait]
pub trait Similarity: Send + Sync {
    /// The range of its scores over these rows.
    fn scale(&self) -> Scale;

    /// Searches `side` for the pairs that pass `test`.
    ///
    /// In the reference tables, each row's best match is enough, and of equals that is the first. In the table itself, a row must either have all its
    /// matches listed or be known to have more than [`MAX_LISTED`], which a pair with no `row` or the number of its
    /// pairs may show. A pair may come twice, and with its rows either way round.
    async fn pairs(&self, resources: &Resources, side: Side, test: &PairTest) -> Result<Pairs>;

    /// Every match in the reference tables of the table's rows at `positions`, which ascend. It is asked for when the
    /// test's second condition has refused their best ones.
    async fn reference_matches(
        &self,
        resources: &Resources,
        positions: Vec<u32>,
        test: &PairTest,
    ) -> Result<Pairs>;

    /// Makes the table's rows at `positions` ready to be compared with each other.
    async fn crowd(&self, resources: &Resources, positions: Vec<u32>) -> Result<Arc<dyn Crowd>>;

    /// The score of each pair of a position in the table and another row, whether or not they match.
    async fn scores(&self, resources: &Resources, pairs: &[(u32, Row)]) -> Result<Vec<f64>>;
}

/// Some rows that have many matches. A *member* is an index into the positions that they were given by.
#[async_trait]
pub trait Crowd: Send + Sync {
    /// Makes a block of each list of members, for finding the pairs that pass `test`.
    async fn blocks(
        self: Arc<Self>,
        resources: &Resources,
        test: &PairTest,
        members: Vec<Vec<usize>>,
    ) -> Result<Arc<dyn Blocks>>;

    /// The score of two members.
    fn score(&self, a: usize, b: usize) -> Result<f64>;
}

/// The members of a crowd in blocks, which can rule out most pairs without scoring them.
pub trait Blocks: Send + Sync {
    /// Proposes the pairs of `rows` of block `own` and all rows of block `other` that may reach the threshold.
    ///
    /// It calls `visit` with a row of each, as its place in its block. For each of `rows`, the other block's rows come
    /// in order, until `visit` breaks. No pair that reaches the threshold may be left out.
    fn candidates(
        &self,
        own: usize,
        rows: &[usize],
        other: usize,
        visit: &mut dyn FnMut(usize, usize) -> ControlFlow<()>,
    );

    /// The first block, from number `from` on, that may hold a candidate for `row` of block `own`, or `None` if none
    /// does. A number past the last block means the same.
    ///
    /// The rules pass over the blocks between, so with this many separate clusters cost no more than their rows.
    fn next_block(&self, _own: usize, _row: usize, from: usize) -> Option<usize> {
        Some(from)
    }
}

/// Where the scores of a similarity lie, for choosing a threshold and for drawing a report.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scale {
    /// No pair scores more than this.
    pub highest: f64,
    /// Thresholds to try when none is given, from strict to loose. A looser one costs more to search, and the last lets
    /// every pair match.
    pub guesses: Vec<f64>,
}
