//! The search as an operator.

mod comparison;
mod exec;
mod spec;
mod stream;

pub(crate) use exec::ThresholdIvfExec;
pub(crate) use spec::SearchSpec;

use serde::{Deserialize, Serialize};

use sieve_engine::index::RowFilter;

/// Where an output column comes from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Output {
    Query(String),
    Match(String),
    Similarity,
    Rank,
    /// The match's position in the table, plus this. It breaks ties between shards.
    Position(u64),
}

/// Which rows come out. The queries are the left side.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
