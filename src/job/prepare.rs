//! The step between opening a job's tables and planning its search.

use datafusion::prelude::SessionContext;

use super::error::Result;
use super::options::Options;
use super::relations::Relations;

/// Starts the name of a column that the job adds for its own use. No output has such a column.
pub(super) const HIDDEN_PREFIX: &str = "__sieve_";

/// May add hidden columns to the tables, and fill in options. It runs once in a job, and each
/// table's vectors are then read once.
pub(super) async fn prepare(
    _ctx: &SessionContext,
    _tables: &mut Relations,
    _options: &mut Options,
) -> Result<()> {
    Ok(())
}
