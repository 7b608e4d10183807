//! The search as an operator.

mod comparison;
mod exec;
mod stream;

pub(crate) use exec::ThresholdIvfExec;

use crate::index::RowFilter;

/// Where an output column comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Output {
    Query(String),
    Match(String),
    Similarity,
    Rank,
}

/// Which rows come out. The queries are the left side.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum JoinMode {
    /// A row a match.
    #[default]
    Inner,
    /// Those, and a row of nulls for each query with none.
    Left,
    /// Each query that has a match.
    Semi,
    /// Each query that has none.
    Anti,
}

/// A further test that a match must pass.
#[derive(Clone, Debug)]
pub(crate) struct PairCondition {
    pub filter: RowFilter,
    /// The origin of each column that it reads.
    pub columns: Vec<Output>,
}
