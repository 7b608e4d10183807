//! Reads expressions through the nodes that only rename or compute columns.

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::{is_self_contained, replace};

/// Gives the input of `plan`, if `plan` has a row for each of its rows, made from that row alone.
pub(crate) fn under_layer(plan: &LogicalPlan) -> Option<&LogicalPlan> {
    match plan {
        LogicalPlan::Projection(projection) => Some(&projection.input),
        LogicalPlan::SubqueryAlias(alias) => Some(&alias.input),
        LogicalPlan::Subquery(subquery) => Some(&subquery.subquery),
        _ => None,
    }
}

/// Rewrites `expr`, which is over the columns of `layer`, over those of its input.
pub(crate) fn inline(layer: &LogicalPlan, expr: Expr) -> Result<Expr> {
    replace(expr, |expr| {
        let at = layer.schema().maybe_index_of_column(expr.try_as_col()?)?;
        Some(match layer {
            LogicalPlan::Projection(projection) => {
                projection.expr[at].clone().unalias_nested().data
            }
            _ => Expr::Column(under_layer(layer)?.schema().qualified_field(at).into()),
        })
    })
}

pub(crate) fn inline_all(layer: &LogicalPlan, exprs: &mut [Expr]) -> Result<()> {
    for expr in exprs {
        *expr = inline(layer, std::mem::take(expr))?;
    }
    Ok(())
}

/// Finds the first node from `plan` down that is no such layer. `exprs` are rewritten over its columns.
pub(crate) fn under_layers<'a>(
    mut plan: &'a LogicalPlan,
    exprs: &mut [Expr],
) -> Result<&'a LogicalPlan> {
    while let Some(input) = under_layer(plan) {
        inline_all(plan, exprs)?;
        plan = input;
    }
    Ok(plan)
}

/// Rebuilds `plan` with `new` in place of `old`, which has the same columns. Only nodes with one input may
/// lie between the two.
pub(crate) fn with_node(
    plan: &LogicalPlan,
    old: &LogicalPlan,
    new: &LogicalPlan,
) -> Result<LogicalPlan> {
    if std::ptr::eq(plan, old) {
        return Ok(new.clone());
    }
    let input = with_node(plan.inputs()[0], old, new)?;
    let rebuilt = (plan.clone()).map_children(|_| Ok(Transformed::yes(input.clone())))?;
    Ok(rebuilt.data)
}

pub(crate) fn columns_of(plan: &LogicalPlan) -> Vec<Expr> {
    let columns = plan.schema().columns();
    columns.into_iter().map(Expr::Column).collect()
}

/// Whether a row of `plan` is all that `expr` depends on.
pub(crate) fn depends_only_on(expr: &Expr, plan: &LogicalPlan) -> bool {
    let has = |column: &&_| plan.schema().has_column(column);
    !expr.is_volatile() && is_self_contained(expr) && expr.column_refs().iter().all(has)
}
