//! Makes EXCEPT ALL and INTERSECT ALL count repeated rows.
//!
//! DataFusion 54 plans them as an anti or a semi join, in which one row on the right stands for any
//! number. So each side's copies of a row are numbered, and the number is one more key.
//! See <https://github.com/apache/datafusion/issues/12955> and
//! <https://github.com/apache/datafusion/issues/12956>.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Expr, ExprFunctionExt, Join, LogicalPlan, LogicalPlanBuilder};

use crate::udtf::column;

const LEFT_COPY: &str = "__sieve_left_copy";
const RIGHT_COPY: &str = "__sieve_right_copy";

/// `plan` must not be optimized yet, since other joins then come to look the same.
pub(super) fn count_repeated_rows(plan: LogicalPlan) -> Result<LogicalPlan> {
    let repair = |plan| match plan {
        LogicalPlan::Join(join) if ignores_copies(&join) => {
            with_copy_numbers(join).map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    };
    Ok(plan.transform_up_with_subqueries(repair)?.data)
}

fn ignores_copies(join: &Join) -> bool {
    matches!(join.join_type, JoinType::LeftAnti | JoinType::LeftSemi)
        && join.null_equality == NullEquality::NullEqualsNull
        && join.filter.is_none()
        && join.on.len() == join.left.schema().fields().len()
        && !matches!(*join.left, LogicalPlan::Distinct(_))
        // A view's plan has been here before.
        && !join.left.schema().has_column_with_unqualified_name(LEFT_COPY)
}

fn with_copy_numbers(mut join: Join) -> Result<LogicalPlan> {
    let columns = |plan: &LogicalPlan| -> Vec<Expr> {
        (plan.schema().columns().into_iter().map(Expr::Column)).collect()
    };
    let numbered = |side: Arc<LogicalPlan>, name: &str| -> Result<_> {
        let number = row_number().partition_by(columns(&side)).build()?;
        let window = LogicalPlanBuilder::from(side).window([number.alias(name)])?;
        window.build().map(Arc::new)
    };
    let output = columns(&join.left);
    join.on.push((column(LEFT_COPY), column(RIGHT_COPY)));
    let counted = Join::try_new(
        numbered(join.left, LEFT_COPY)?,
        numbered(join.right, RIGHT_COPY)?,
        join.on,
        None,
        join.join_type,
        join.join_constraint,
        join.null_equality,
        false,
    )?;
    LogicalPlanBuilder::from(LogicalPlan::Join(counted))
        .project(output)?
        .build()
}
