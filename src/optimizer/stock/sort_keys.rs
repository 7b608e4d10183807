//! Removes the repeated keys of an aggregate's ORDER BY, which is also what DISTINCT ON becomes.
//!
//! DataFusion's operator drops a repeated key from the order, but still expects a column for it
//! (<https://github.com/apache/datafusion/issues/25398>).

use std::collections::HashSet;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

pub(super) fn remove_repeats(
    plan: LogicalPlan,
    stock: &dyn OptimizerRule,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    if !matches!(plan, LogicalPlan::Aggregate(_)) {
        return stock.rewrite(plan, config);
    }
    let names = NamePreserver::new(&plan);
    let repaired = plan.map_expressions(|expr| {
        let name = names.save(&expr);
        let repaired = expr.transform_up(|expr| Ok(without_repeats(expr)))?;
        Ok(repaired.update_data(|expr| name.restore(expr)))
    })?;
    repaired.transform_data(|plan| stock.rewrite(plan, config))
}

/// A later key can decide nothing that an earlier one on the same value has not, in either direction.
fn without_repeats(mut expr: Expr) -> Transformed<Expr> {
    let Expr::AggregateFunction(call) = &mut expr else {
        return Transformed::no(expr);
    };
    let keys = &mut call.params.order_by;
    let count = keys.len();
    let mut seen = HashSet::new();
    keys.retain(|key| seen.insert(key.expr.clone().unalias_nested().data));
    let has_changed = keys.len() < count;
    Transformed::new_transformed(expr, has_changed)
}
