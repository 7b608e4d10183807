//! A table's first rows, read while its statement is planned.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::streaming::StreamingTableExec;
use datafusion::physical_plan::work_table::WorkTableExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use futures::TryStreamExt;
use sieve_runtime::{keep_local, used_bytes};

/// This many rows are enough to get past a stretch that has no vectors.
const ROWS: usize = 512;
/// Fewer rows are read if they are as large as this, as pictures may be.
const BYTES: usize = 64 << 20;

/// Returns whether the first rows of `table` come without reading all of it.
pub(super) fn is_quick(table: &LogicalPlan) -> bool {
    matches!(
        table,
        LogicalPlan::TableScan(_)
            | LogicalPlan::Values(_)
            | LogicalPlan::EmptyRelation(_)
            | LogicalPlan::Projection(_)
            | LogicalPlan::Filter(_)
            | LogicalPlan::Limit(_)
            | LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Union(_)
    ) && table.inputs().into_iter().all(is_quick)
}

/// Returns whether `plan` gives its rows again when it is run again. A stream does not, nor does a
/// round of a recursive CTE.
pub fn can_be_read_twice(plan: &Arc<dyn ExecutionPlan>) -> bool {
    !(plan.is::<StreamingTableExec>()
        || plan.is::<WorkTableExec>()
        || plan.boundedness().is_unbounded())
        && plan.children().into_iter().all(can_be_read_twice)
}

/// Evaluates each of `exprs` on the first rows, in batches. Returns `None` if the table cannot be
/// read yet, or can be read only once.
pub(super) async fn first_values(
    state: &SessionState,
    table: &LogicalPlan,
    exprs: Vec<Expr>,
) -> Result<Option<Vec<Vec<ArrayRef>>>> {
    if !table.get_parameter_names()?.is_empty() || !table.all_out_ref_exprs().is_empty() {
        return Ok(None);
    }
    let mut values = vec![Vec::new(); exprs.len()];
    let named = (exprs.into_iter().enumerate()).map(|(at, expr)| expr.alias(format!("value_{at}")));
    let rows = LogicalPlanBuilder::from(table.clone()).project(named)?;
    // One thread reads the rows, so that they are the same each time.
    let mut state = state.clone();
    let options = state.config_mut().options_mut();
    options.execution.target_partitions = 1;
    options.execution.batch_size = ROWS;
    keep_local(options);
    let plan = (state.create_physical_plan(&rows.limit(0, Some(ROWS))?.build()?)).await?;
    if !can_be_read_twice(&plan) {
        return Ok(None);
    }
    let mut batches = execute_stream(plan, state.task_ctx())?;
    let mut bytes = 0;
    while bytes < BYTES
        && let Some(batch) = batches.try_next().await?
    {
        bytes += used_bytes(&batch);
        for (own, column) in values.iter_mut().zip(batch.columns()) {
            own.push(ArrayRef::clone(column));
        }
    }
    Ok(Some(values))
}
