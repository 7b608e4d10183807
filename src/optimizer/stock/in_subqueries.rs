//! Gives IN, ANY and ALL over a subquery their meaning when there are nulls.
//!
//! `x IN (subquery)` is NULL, and not false, when no value equals `x` but one of the comparisons is
//! NULL. DataFusion's joins tell the two apart only for an uncorrelated NOT IN that is a whole
//! condition of WHERE (<https://github.com/apache/datafusion/issues/25347>,
//! <https://github.com/apache/datafusion/issues/25336>).

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, ExprSchema, Result, ScalarValue};
use datafusion::functions_aggregate::expr_fn::max;
use datafusion::logical_expr::expr::{InSubquery, SetQuantifier};
use datafusion::logical_expr::utils::can_hash;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Filter, LogicalPlan, LogicalPlanBuilder, Operator, Subquery,
    binary_expr, exists, in_subquery, lit, not_exists, not_in_subquery, scalar_subquery, when,
};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::correlation::{check_totals, is_correlated};
use crate::udtf::fence::Fence;
use crate::udtf::{column, replace};

/// The name given to a subquery's one column, which may otherwise be that of an outer column.
const VALUE: &str = "__sieve_value";

/// Where in a filter's predicate an expression stands.
#[derive(Clone, Copy, PartialEq, Eq)]
enum PredicatePart {
    /// It is joined to the rest by AND alone.
    Conjunct,
    /// It is under AND and OR alone, where NULL has the effect of false.
    Alternative,
    /// It is anywhere else, so NULL must be told from false.
    Operand,
}

/// Rewrites `= ANY` and `<> ALL` as IN and NOT IN. The other comparisons get a renamed column, since
/// the stock rule compares `t.x` with itself in `t.x > ALL (SELECT x FROM t)`.
pub(super) fn prepare_set_comparisons(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let prepare = |expr: Expr| {
        let Expr::SetComparison(mut comparison) = expr else {
            return Ok(Transformed::no(expr));
        };
        let values = Arc::new(renamed(&comparison.subquery.subquery)?.build()?);
        Ok(Transformed::yes(
            match (comparison.op, &comparison.quantifier) {
                (Operator::Eq, SetQuantifier::Any) => in_subquery(*comparison.expr, values),
                (Operator::NotEq, SetQuantifier::All) => not_in_subquery(*comparison.expr, values),
                _ => {
                    comparison.subquery.subquery = values;
                    Expr::SetComparison(comparison)
                }
            },
        ))
    };
    match plan {
        LogicalPlan::Filter(_) => plan.map_expressions(|expr| expr.transform_up(prepare)),
        other => Ok(Transformed::no(other)),
    }
}

pub(super) fn decorrelate(
    plan: LogicalPlan,
    stock: &dyn OptimizerRule,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    // The stock rule would go through the inner subqueries without this repair.
    let inner = |subquery: LogicalPlan| subquery.transform_down(|p| decorrelate(p, stock, config));
    let plan = match plan.map_subqueries(inner)?.data {
        LogicalPlan::Filter(filter) if filter.predicate.exists(|e| Ok(is_subquery_test(e)))? => {
            let rewriter = NullAwareIn {
                outer: filter.input.schema(),
                has_hash_joins: config.options().optimizer.prefer_hash_join,
            };
            let predicate = rewriter.rewrite(filter.predicate, PredicatePart::Conjunct)?;
            LogicalPlan::Filter(Filter::try_new(predicate, filter.input)?)
        }
        other => other,
    };
    stock.rewrite(plan, config)
}

fn is_subquery_test(expr: &Expr) -> bool {
    matches!(expr, Expr::InSubquery(_) | Expr::Exists(_))
}

struct NullAwareIn<'a> {
    /// The schema of the rows that are filtered.
    outer: &'a DFSchema,
    /// A sort-merge join ignores the nulls of NOT IN.
    has_hash_joins: bool,
}

impl NullAwareIn<'_> {
    fn rewrite(&self, expr: Expr, place: PredicatePart) -> Result<Expr> {
        let inner_place = match &expr {
            Expr::BinaryExpr(BinaryExpr { op, .. }) if *op == Operator::And => place,
            Expr::BinaryExpr(BinaryExpr { op, .. })
                if *op == Operator::Or && place != PredicatePart::Operand =>
            {
                PredicatePart::Alternative
            }
            _ => PredicatePart::Operand,
        };
        match expr {
            Expr::InSubquery(test) => self.rewrite_in(test, place),
            Expr::Exists(test) => {
                check_totals(&test.subquery.subquery, false).map(|()| Expr::Exists(test))
            }
            other => Ok(other
                .map_children(|child| self.rewrite(child, inner_place).map(Transformed::yes))?
                .data),
        }
    }

    fn rewrite_in(&self, test: InSubquery, place: PredicatePart) -> Result<Expr> {
        let needle = &*test.expr;
        let values = &test.subquery.subquery;
        let null_is_false = !test.negated && place != PredicatePart::Operand;
        check_totals(values, null_is_false)?;
        let has_nulls = needle.nullable(self.outer)? || values.schema().field(0).is_nullable();
        let is_correlated = is_correlated(values);
        if null_is_false || !(has_nulls || is_correlated) {
            return Ok(Expr::InSubquery(test));
        }
        let equals = self.as_outer(needle)?.eq(column(VALUE));
        let values_where = |predicate: Expr| -> Result<Arc<LogicalPlan>> {
            Ok(Arc::new(renamed(values)?.filter(predicate)?.build()?))
        };
        if is_correlated && place != PredicatePart::Operand {
            return Ok(not_exists(values_where(if has_nulls {
                equals.is_not_false()
            } else {
                equals
            })?));
        }
        let has_key = needle.any_column_refs() && can_hash(&needle.get_type(self.outer)?);
        if place == PredicatePart::Conjunct && has_key && self.has_hash_joins {
            // The join is right, so long as it does not push a filter on its keys into the subquery.
            let fenced = Fence::Opaque.around(renamed(values)?.build()?)?;
            return Ok(not_in_subquery(
                needle.clone(),
                Arc::new(renamed(&fenced)?.build()?),
            ));
        }
        let some_comparison_is_null = if is_correlated {
            exists(values_where(equals.is_null())?)
        } else {
            meets_a_null(needle, &test.subquery)?
        };
        let is_found = in_subquery(needle.clone(), Arc::clone(values));
        let null = lit(ScalarValue::Boolean(None));
        let verdict = is_found.or(null.and(some_comparison_is_null));
        Ok(if test.negated {
            Expr::Not(Box::new(verdict))
        } else {
            verdict
        })
    }

    /// Rewrites `expr` as a subquery sees it.
    fn as_outer(&self, expr: &Expr) -> Result<Expr> {
        replace(expr.clone(), |expr| {
            let name = expr.try_as_col()?;
            let field = self.outer.field_from_column(name).ok()?;
            Some(Expr::OuterReferenceColumn(Arc::clone(field), name.clone()))
        })
    }
}

/// Whether the uncorrelated `values` hold a NULL, or `needle` is NULL and they hold anything.
fn meets_a_null(needle: &Expr, values: &Subquery) -> Result<Expr> {
    let one_if_null = |value: Expr| when(value.is_null(), lit(1)).otherwise(lit(0));
    let worst = max(one_if_null(column(VALUE))?).alias("__sieve_has_null");
    let summary = renamed(&values.subquery)?.aggregate(Vec::<Expr>::new(), [worst])?;
    // The summary is NULL when there are no values.
    let nulls = scalar_subquery(Arc::new(summary.build()?)) + one_if_null(needle.clone())?;
    Ok(binary_expr(nulls, Operator::Gt, lit(0)).is_true())
}

/// Selects the first column of `values`, as [`VALUE`].
fn renamed(values: &LogicalPlan) -> Result<LogicalPlanBuilder> {
    let first = Column::from(values.schema().qualified_field(0));
    LogicalPlanBuilder::from(values.clone()).project([Expr::Column(first).alias(VALUE)])
}
