//! Takes NULL out of the lists of IN.
//!
//! The simplifier merges two lists on one column as sets, in which NULL is just another value. So
//! `x IN (1, 2) AND x NOT IN (2, NULL)`, which is never true, becomes `x = 1`
//! (<https://github.com/apache/datafusion/pull/24258>).

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};

pub(super) fn lift_nulls(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    // Their expressions cannot take the alias that would keep a name.
    if matches!(plan, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_)) {
        return Ok(Transformed::no(plan));
    }
    let names = NamePreserver::new(&plan);
    plan.map_expressions(|expr| {
        if !expr.exists(|expr| Ok(mixes_in_null(expr)))? {
            return Ok(Transformed::no(expr));
        }
        let name = names.save(&expr);
        Ok(expr.transform_up(lift)?.update_data(|e| name.restore(e)))
    })
}

fn lift(expr: Expr) -> Result<Transformed<Expr>> {
    Ok(match (mixes_in_null(&expr), expr) {
        (true, Expr::InList(mut test)) => {
            test.list.retain(|item| !is_null(item));
            let null = lit(ScalarValue::Boolean(None));
            Transformed::yes(if test.negated {
                Expr::InList(test).and(null)
            } else {
                Expr::InList(test).or(null)
            })
        }
        (_, other) => Transformed::no(other),
    })
}

fn mixes_in_null(expr: &Expr) -> bool {
    matches!(expr, Expr::InList(test) if test.list.iter().any(is_null) && !test.list.iter().all(is_null))
}

fn is_null(expr: &Expr) -> bool {
    match expr {
        Expr::Cast(cast) => is_null(&cast.expr),
        other => other.as_literal().is_some_and(ScalarValue::is_null),
    }
}
