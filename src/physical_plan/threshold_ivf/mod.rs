//! The search as an operator.

mod exec;
mod stream;

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::physical_expr::PhysicalExpr;

pub(crate) use exec::ThresholdIvfExec;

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
    pub predicate: Arc<dyn PhysicalExpr>,
    pub columns: Vec<Output>,
    pub schema: SchemaRef,
}
