//! The search as an operator.

mod comparison;
mod exec;
mod k_limit;
mod pilot;
mod spec;
mod stream;
mod unscored;

pub use comparison::is_comparable;
pub use exec::ThresholdIvfExec;
pub use k_limit::KLimit;
pub use spec::SearchSpec;
pub use unscored::Unscored;

use serde::{Deserialize, Serialize};

use crate::measure::Measure;
use sieve_engine::index::RowFilter;

/// Where an output column comes from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Output {
    Query(String),
    Match(String),
    /// The engine's score.
    Similarity,
    /// Its negative.
    Distance,
    Rank,
    /// The match's position in the table, plus this. It breaks ties between shards.
    Position(u64),
}

impl Output {
    /// The value of `metric` for the pair.
    pub fn value_of(metric: Measure) -> Self {
        if metric.is_distance() {
            Self::Distance
        } else {
            Self::Similarity
        }
    }
}

/// Which rows come out. The queries are the left side.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum JoinMode {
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
pub struct PairCondition {
    pub filter: RowFilter,
    /// The origin of each column that it reads.
    pub columns: Vec<Output>,
}
