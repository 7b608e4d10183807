//! A relation with an ORDER BY, which gives its rows their positions.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Sort};

use super::exprs::column;

const POSITION: &str = "__sieve_unsorted_position";

/// Whether `plan` passes its input's rows on in their order.
fn keeps_order(plan: &LogicalPlan) -> bool {
    matches!(
        plan,
        LogicalPlan::Projection(_)
            | LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Filter(_)
            | LogicalPlan::Limit(_)
    )
}

/// Whether an ORDER BY decides the order of the rows of `plan`.
pub(crate) fn is_sorted(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Sort(_)) || keeps_order(plan) && is_sorted(plan.inputs()[0])
}

/// `plan`, in which rows that its ORDER BY finds equal stay in the order that they had. DataFusion's
/// sort leaves them in one that depends on the batch size and on memory.
pub(super) fn with_stable_sort(plan: LogicalPlan) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::Sort(sort) => stable(sort),
        other if is_sorted(&other) => Ok(other
            .map_children(|input| with_stable_sort(input).map(Transformed::yes))?
            .data),
        other => Ok(other),
    }
}

fn stable(mut sort: Sort) -> Result<LogicalPlan> {
    let columns = sort.input.schema().columns();
    let numbered = LogicalPlanBuilder::from(sort.input).window([row_number().alias(POSITION)])?;
    sort.input = Arc::new(numbered.build()?);
    sort.expr.push(column(POSITION).sort(true, false));
    LogicalPlanBuilder::from(LogicalPlan::Sort(sort))
        .project(columns.into_iter().map(Expr::Column))?
        .build()
}
