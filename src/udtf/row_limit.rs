//! Refuses tables that have too many rows for one search before any is read, where opening them has shown that.

use datafusion::common::Result;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::LogicalPlan;
use sieve_runtime::check_row_count;

use crate::formats::known_rows;

/// Counts the rows that `tables` are sure to have. The others are counted as they are read.
pub(crate) async fn check_known_rows(tables: &[LogicalPlan]) -> Result<()> {
    let mut rows = 0_usize;
    let mut unseen = Vec::from_iter(tables);
    while let Some(plan) = unseen.pop() {
        match plan {
            LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => {
                unseen.extend(plan.inputs());
            }
            LogicalPlan::TableScan(scan) if scan.filters.is_empty() && scan.fetch.is_none() => {
                if let Ok(table) = source_as_provider(&scan.source) {
                    rows = rows.saturating_add(known_rows(&*table).await?.unwrap_or(0));
                }
            }
            _ => {}
        }
    }
    check_row_count(rows).map(drop)
}
