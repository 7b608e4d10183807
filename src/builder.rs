//! `vector_search` for Rust, with no SQL text.

use datafusion::common::{Result, ScalarValue};
use datafusion::dataframe::DataFrame;
use datafusion::logical_expr::{Expr, lit};

use sieve_runtime::messages::in_sql;

use crate::metric::Metric;
use crate::udtf::node::Call;
use crate::udtf::relation::Relation;
use crate::udtf::search_inputs::{QueryArgument, Sides};
use crate::udtf::vector_columns::{SessionSource, VectorColumns};
use crate::udtf::vector_search;

/// How far each query searches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Window {
    /// Until this many partitions in a row give no match.
    Partitions(u32),
    /// As far as a sample of the queries shows to be needed.
    Auto,
    /// All `nprobe` nearest partitions.
    Full,
    /// Everywhere: the same rows as brute force.
    Exact,
}

/// Builds a [`DataFrame`] with the arguments, defaults and output of the SQL function
/// `vector_search`. The table's session must have been through [`register`](crate::register).
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// # let ctx = datafusion::prelude::SessionContext::new();
/// use datafusion_sieve::{VectorSearch, Window};
///
/// datafusion_sieve::register(&ctx)?;
/// let docs = ctx.sql("VALUES ([1.0, 0.0]), ([9.0, 1.0]), ([0.0, 1.0])").await?;
/// let matches = VectorSearch::new(docs, "column1", 0.9).window(Window::Exact).build()?;
/// // The first two rows each match the other.
/// assert_eq!(matches.count().await?, 2);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct VectorSearch {
    table: DataFrame,
    column: String,
    queries: Option<(DataFrame, String)>,
    constants: Vec<(&'static str, Expr)>,
}

impl VectorSearch {
    /// A search of `column` of `table` for similarities of `tau` or more. It is a self-search
    /// unless [`VectorSearch::queries`] is called.
    pub fn new(table: DataFrame, column: impl Into<String>, tau: f64) -> Self {
        Self {
            table,
            column: column.into(),
            queries: None,
            constants: vec![("tau", lit(tau))],
        }
    }

    /// Makes each row of `queries` a query. It may be an unbounded stream.
    pub fn queries(self, queries: DataFrame, column: impl Into<String>) -> Self {
        Self {
            queries: Some((queries, column.into())),
            ..self
        }
    }

    /// The most matches of a query, or `None` for all.
    pub fn k(self, k: Option<u32>) -> Self {
        self.with("k", lit(ScalarValue::UInt32(k)))
    }

    /// How far each query searches.
    pub fn window(self, window: Window) -> Self {
        let value = match window {
            Window::Partitions(count) => lit(count),
            Window::Auto => lit("auto"),
            Window::Full => lit("full"),
            Window::Exact => lit("exact"),
        };
        self.with("window", value)
    }

    /// The most partitions that a query visits in each index segment.
    pub fn nprobe(self, nprobe: u32) -> Self {
        self.with("nprobe", lit(nprobe))
    }

    /// The share of matches that [`Window::Auto`] may lose.
    pub fn loss(self, loss: f64) -> Self {
        self.with("loss", lit(loss))
    }

    /// Checks the arguments and plans the search. Nothing runs until the result is executed.
    pub fn build(self) -> Result<DataFrame> {
        let (state, table) = self.table.into_parts();
        let queries = match self.queries {
            Some((queries, column)) => QueryArgument {
                relation: Some(Relation::unnamed(queries.into_unoptimized_plan())),
                column: Some(column),
            },
            None => QueryArgument {
                relation: None,
                column: Some(self.column.clone()),
            },
        };
        let vectors = VectorColumns {
            session: SessionSource::State(&state),
            encoding: None,
            keeps_stored: false,
        };
        let shards = vec![Relation::unnamed(table)];
        let (sides, inputs) =
            Sides::resolve(shards, Some(self.column), queries, &vectors).map_err(in_sql)?;
        let search = vector_search::SearchFunction::new(sides, Metric::Cosine.into(), &inputs)?;
        Ok(DataFrame::new(
            state,
            Call::plan(search, inputs, self.constants)?,
        ))
    }

    fn with(mut self, name: &'static str, value: Expr) -> Self {
        self.constants.retain(|(other, _)| *other != name);
        self.constants.push((name, value));
        self
    }
}
