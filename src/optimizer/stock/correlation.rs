//! Refuses the correlated subqueries that DataFusion turns into a join with another meaning.
//!
//! It moves a condition on the outer row up to the top of the subquery, past whatever lies between:
//!
//! - OFFSET: <https://github.com/apache/datafusion/issues/25283>
//! - an outer join: <https://github.com/apache/datafusion/issues/25507>
//! - a grouping set: <https://github.com/apache/datafusion/issues/25519>
//! - an aggregate with no GROUP BY: <https://github.com/apache/datafusion/issues/24960>
//! - a window function, for which no upstream issue is known.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinType, Result, ScalarValue, plan_err};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, SkipType};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

use crate::udtf::replace;

/// Whether `plan` reads a row from outside it. A LATERAL inside it reads only its own left side.
pub(in crate::optimizer) fn is_correlated(plan: &LogicalPlan) -> bool {
    !matches!(plan, LogicalPlan::Subquery(_))
        && (plan.contains_outer_reference() || plan.inputs().into_iter().any(is_correlated))
}

/// Fails if `plan` is a subquery whose conditions cannot be moved to its top.
pub(super) fn check(plan: &LogicalPlan) -> Result<()> {
    let LogicalPlan::Subquery(subquery) = plan else {
        return Ok(());
    };
    let check_node = |node: &LogicalPlan| {
        let (barrier, inputs) = match node {
            LogicalPlan::Window(window) => ("a window function", vec![&window.input]),
            LogicalPlan::Limit(limit)
                if !matches!(limit.get_skip_type()?, SkipType::Literal(0)) =>
            {
                ("OFFSET", vec![&limit.input])
            }
            LogicalPlan::Aggregate(aggregate)
                if matches!(aggregate.group_expr[..], [Expr::GroupingSet(_)]) =>
            {
                ("ROLLUP, CUBE or GROUPING SETS", vec![&aggregate.input])
            }
            LogicalPlan::Join(join) => {
                let optional = match join.join_type {
                    JoinType::Left | JoinType::LeftAnti => vec![&join.right],
                    JoinType::Right | JoinType::RightAnti => vec![&join.left],
                    JoinType::Full => vec![&join.left, &join.right],
                    _ => Vec::new(),
                };
                ("an outer join", optional)
            }
            _ => return Ok(TreeNodeRecursion::Continue),
        };
        if inputs.into_iter().any(|input| is_correlated(input)) {
            plan_err!(
                "a subquery cannot refer to the outer row below {barrier}; write it as a join"
            )
        } else {
            Ok(TreeNodeRecursion::Continue)
        }
    };
    subquery.subquery.apply(check_node).map(drop)
}

/// Fails if the subquery of EXISTS or IN has a total, such as `count(*)`, that matters even when it
/// is of no rows. As a join, it would give no row then. `null_is_no_row` says that the caller cannot
/// tell a row of NULL from none.
pub(super) fn check_totals(plan: &LogicalPlan, null_is_no_row: bool) -> Result<()> {
    let is_harmless = match plan {
        LogicalPlan::Filter(having) => correlated_total(&having.input).map(|total| {
            of_no_rows(&having.predicate, total)
                .is_some_and(|verdict| verdict != ScalarValue::Boolean(Some(true)))
        }),
        LogicalPlan::Projection(select) => correlated_total(&select.input).map(|total| {
            let first = select.expr.first().and_then(|expr| of_no_rows(expr, total));
            null_is_no_row && first.is_some_and(|value| value.is_null())
        }),
        other => correlated_total(other).map(|_| false),
    };
    match is_harmless {
        Some(true) => Ok(()),
        Some(false) => plan_err!(
            "EXISTS and IN cannot take a correlated aggregate that has no GROUP BY; \
             compare with its value instead, as in (SELECT count(*) FROM ...) = 0"
        ),
        None => (plan.inputs().into_iter()).try_for_each(|input| check_totals(input, false)),
    }
}

fn correlated_total(plan: &LogicalPlan) -> Option<&Aggregate> {
    match plan {
        LogicalPlan::Aggregate(total) if total.group_expr.is_empty() && is_correlated(plan) => {
            Some(total)
        }
        _ => None,
    }
}

/// Computes the value of `expr`, which reads the columns of `total`, when that has no input.
fn of_no_rows(expr: &Expr, total: &Aggregate) -> Option<ScalarValue> {
    let empty_value = |expr: &Expr| {
        let at = total.schema.maybe_index_of_column(expr.try_as_col()?)?;
        let Expr::AggregateFunction(call) = total.aggr_expr[at].clone().unalias_nested().data
        else {
            return None;
        };
        let value = call.func.default_value(total.schema.field(at).data_type());
        Some(Expr::Literal(value.ok()?, None))
    };
    let constant = replace(expr.clone().unalias_nested().data, empty_value).ok()?;
    let simplifier = ExprSimplifier::new(SimplifyContext::default());
    simplifier.simplify(constant).ok()?.as_literal().cloned()
}
