//! Decides which rows of a table to keep, and which kept row stands for each dropped one.
//!
//! ```text
//!  Similarity ─▶ pairs that pass the PairTest ─▶ graph of edges ─▶ Rule ─▶ Verdicts
//! ```
//!
//! The crate knows neither vectors nor text. A [`Similarity`] finds and scores pairs of rows, and a [`PairTest`] says
//! which of them match. Outside the crate a row is known by its *position* in its table. Inside, it is known by its
//! *rank* in the order of preference, where the row of rank 0 is ahead of all others.
//!
//! A list of all matching pairs would cost a dense cluster its square, and a top-k list would leave kept rows that
//! match each other. So a similarity lists the pairs of each row that has few, and gives up on a row that has many.
//! Those rows are the *crowd*, and each rule compares them with each other directly, in the way that is cheap for it.
//!
//! Its interfaces serve the `datafusion-sieve` crate, and may change in any release.

#![forbid(unsafe_code)]

mod condition;
mod crowd;
mod deduplication;
mod divided;
mod encoded_keys;
mod graph;
mod links;
mod pair_test;
mod ranking;
mod references;
mod relisting;
mod replay;
mod rows;
mod rules;
mod scans;
mod similarity;
#[cfg(test)]
mod tests;
mod union_find;
mod verdicts;

pub use condition::Predicate;
pub use deduplication::Deduplication;
pub use divided::{DividedSearch, Slice};
pub use pair_test::PairTest;
pub use replay::Replayed;
pub use rows::{Keys, Row, Side};
pub use rules::Rule;
pub use similarity::{Blocks, Crowd, MAX_LISTED, Pair, Pairs, Scale, Similarity};
pub use union_find::UnionFind;
pub use verdicts::{Duplicate, IdColumn, Verdicts};
