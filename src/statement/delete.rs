//! `DELETE` on a Lance table: a query for the rows' positions in one version, and then one commit.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use datafusion::common::cast::as_uint64_array;
use datafusion::common::{Result, internal_err};
use datafusion::dataframe::DataFrame;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, WriteOp};
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use roaring::RoaringTreemap;

use crate::formats::{LanceTable, NumberedRows};

/// Runs `plan` and returns the count of rows, if it is such a statement.
pub(super) async fn from_lance(
    ctx: &SessionContext,
    plan: &LogicalPlan,
) -> Result<Option<DataFrame>> {
    let LogicalPlan::Dml(change) = plan else {
        return Ok(None);
    };
    let provider = source_as_provider(&change.target).ok();
    let table = provider
        .as_ref()
        .and_then(|p| p.downcast_ref::<LanceTable>());
    let Some(table) = table.filter(|_| change.op == WriteOp::Delete) else {
        return Ok(None);
    };
    // Taken before any subquery reads the table, so that the commit notices every change since.
    let dataset = table.writable().await?;
    let rows = over(&change.input, NumberedRows::new(dataset.clone()))?;
    let position = rows.schema().columns().pop();
    let positions = LogicalPlanBuilder::from(rows).project(position.map(Expr::Column))?;
    let frame = DataFrame::new(ctx.state(), positions.build()?);
    let (mut batches, mut deleted) = (frame.execute_stream().await?, RoaringTreemap::new());
    while let Some(batch) = batches.try_next().await? {
        deleted.extend(as_uint64_array(batch.column(0))?.values());
    }
    let count: ArrayRef = Arc::new(UInt64Array::from(vec![deleted.len()]));
    if !deleted.is_empty() {
        dataset.delete(deleted).await?;
    }
    ctx.read_batch(RecordBatch::try_from_iter([("count", count)])?)
        .map(Some)
}

/// The rows that a DELETE chooses, from `table` in place of its own.
fn over(chosen: &LogicalPlan, table: NumberedRows) -> Result<LogicalPlan> {
    match chosen {
        LogicalPlan::TableScan(scan) => {
            let source = provider_as_source(Arc::new(table));
            LogicalPlanBuilder::scan(scan.table_name.clone(), source, None)?.build()
        }
        LogicalPlan::Filter(_) | LogicalPlan::Limit(_) => {
            let input = over(chosen.inputs()[0], table)?;
            chosen.with_new_exprs(chosen.expressions(), vec![input])
        }
        other => internal_err!("a DELETE was planned with {}", other.display()),
    }
}
