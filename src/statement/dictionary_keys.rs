//! Lets GROUP BY and DISTINCT take a dictionary whose values differ between files.
//!
//! DataFusion gives the groups the type of their column, and fails if together they are more than
//! its 8-bit or 16-bit keys can number, as the pandas categories of several files may be. So the
//! keys are widened first. That changes the plan's schema, which an optimizer rule may not do.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, cast};

/// `plan` must not be analyzed yet, so that the expressions above are still free to take the new types.
pub(super) fn widen_for_grouping(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut is_fixed = false;
    plan.apply_with_subqueries(|node| {
        // These have recorded the types of their inputs, and would not follow a change.
        is_fixed |= node.contains_outer_reference()
            || matches!(
                node,
                LogicalPlan::Dml(_) | LogicalPlan::RecursiveQuery(_) | LogicalPlan::Union(_)
            );
        Ok(TreeNodeRecursion::Continue)
    })?;
    if is_fixed {
        return Ok(plan);
    }
    // A table function has likewise recorded the types of its arguments, so they are passed over.
    let enter = |node: LogicalPlan| {
        let next = match node {
            LogicalPlan::Extension(_) => TreeNodeRecursion::Jump,
            _ => TreeNodeRecursion::Continue,
        };
        Ok(Transformed::new(node, false, next))
    };
    let mut has_changed = false;
    let leave = |mut node: LogicalPlan| {
        if matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Distinct(_)) {
            let widened = node.map_children(widen_columns)?;
            has_changed |= widened.transformed;
            node = widened.data;
        }
        if has_changed {
            node.recompute_schema().map(Transformed::yes)
        } else {
            Ok(Transformed::no(node))
        }
    };
    Ok(plan.transform_down_up(enter, leave)?.data)
}

fn widen_columns(input: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let mut exprs = Vec::new();
    let mut is_widened = false;
    for (table, field) in input.schema().iter() {
        let column = Expr::Column((table, field).into());
        match field.data_type() {
            DataType::Dictionary(keys, values) if keys.primitive_width() < Some(4) => {
                let wide = DataType::Dictionary(Box::new(DataType::Int32), values.clone());
                exprs.push(cast(column, wide).alias_qualified(table.cloned(), field.name()));
                is_widened = true;
            }
            _ => exprs.push(column),
        }
    }
    if !is_widened {
        return Ok(Transformed::no(input));
    }
    let widened = Projection::try_new(exprs, Arc::new(input))?;
    Ok(Transformed::yes(LogicalPlan::Projection(widened)))
}
