//! Which rows to keep. Rows are known here by *rank*: the row of rank 0 is ahead of all others.
//!
//! A list of all matching pairs would cost a dense cluster its square, and a top-k list would
//! leave kept rows that match each other. So the search lists the pairs of each row that has few,
//! and gives up on a row that has many. Those rows are the *crowd*, and each rule compares them
//! with each other directly, in the way that is cheap for it.

mod crowd;
mod deduplication;
mod graph;
mod keys;
mod pairs;
mod relisting;
mod rules;
mod union_find;
mod verdicts;

use std::sync::Arc;

use crowd::Crowd;
pub use deduplication::Deduplication;
pub use pairs::{Matching, Pair, Pairs, Share, Side, Table, Tables};
use rules::keep_better;
pub use union_find::UnionFind;
pub use verdicts::{Duplicate, IdColumn, KeptRow, Verdicts};

/// A row with more matches than this is in the crowd.
pub const MAX_LISTED: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// Drop a row if a kept row ahead of it matches.
    Greedy,
    /// Drop a row if any row ahead of it matches.
    Earlier,
    /// Keep the first row of each connected component.
    Components,
}

impl Rule {
    pub const NAMED: [(&str, Self); 3] = [
        ("greedy", Self::Greedy),
        ("earlier", Self::Earlier),
        ("components", Self::Components),
    ];
}

/// A row that another can be dropped in favour of. Every reference row is ahead of every own row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Keeper {
    /// By position in the reference table.
    Reference(u32),
    /// By rank.
    Own(u32),
}

#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub keeper: Keeper,
    /// NaN if the two have not been compared.
    pub similarity: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Edge {
    pub ahead: u32,
    pub behind: u32,
    pub similarity: f64,
}

/// All that the rules need to know of the matches at some threshold, or at any higher one.
pub struct Graph {
    pub rows: usize,
    /// Each row's most similar reference row. Empty when there is no reference table.
    pub references: Vec<Option<Link>>,
    /// Every pair with a row outside the crowd, sorted.
    pub edges: Vec<Edge>,
    pub crowd: Option<Arc<Crowd>>,
}
