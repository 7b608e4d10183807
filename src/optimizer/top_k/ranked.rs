//! Reads a correlated subquery as the first rows of a relation that is not correlated.

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr, lit};

use crate::optimizer::stock::is_correlated;
use crate::optimizer::threshold::number;
use crate::udtf::layers::{columns_of, inline, under_layer, under_layers};
use crate::udtf::{column, replace};

/// In the outputs of a total, this column stands for it.
pub(super) const VALUE: &str = "__sieve_total";

/// The expressions are over `rows` and the outer row.
pub(super) struct Ranked {
    pub rows: LogicalPlan,
    pub conditions: Vec<Expr>,
    pub order: Vec<SortExpr>,
    pub skip: Option<Expr>,
    pub fetch: Expr,
    pub outputs: Vec<Expr>,
    /// If it is an aggregate such as `min` or `min_by`, what that takes from the first row.
    pub total: Option<Expr>,
}

impl Ranked {
    /// Gives `None` unless the order depends on the outer row.
    pub fn of(subquery: &LogicalPlan) -> Result<Option<Self>> {
        let mut outputs = columns_of(subquery);
        let mut conditions = Vec::new();
        let mut total = None;
        let (rows, order, skip, fetch) = match under_layers(subquery, &mut outputs)? {
            LogicalPlan::Limit(limit) => {
                let (LogicalPlan::Sort(sort), Some(fetch)) =
                    (under_layers(&limit.input, &mut outputs)?, &limit.fetch)
                else {
                    return Ok(None);
                };
                let skip = limit
                    .skip
                    .as_deref()
                    .filter(|skip| number(skip) != Some(0.0));
                (
                    &sort.input,
                    sort.expr.clone(),
                    skip.cloned(),
                    Some(Expr::clone(fetch)),
                )
            }
            LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => {
                let Some((value, key, filter)) = extreme(&aggregate.aggr_expr) else {
                    return Ok(None);
                };
                total = Some(value);
                conditions.extend(filter);
                for output in &mut outputs {
                    let marked = |expr: &Expr| expr.try_as_col().map(|_| column(VALUE));
                    *output = replace(std::mem::take(output), marked)?;
                }
                (&aggregate.input, vec![key], None, None)
            }
            _ => return Ok(None),
        };
        let mut ranked = Self {
            rows: LogicalPlan::clone(rows),
            conditions,
            order,
            skip,
            total,
            fetch: fetch.unwrap_or(lit(1)),
            outputs,
        };
        while is_correlated(&ranked.rows) {
            let layer = ranked.rows.clone();
            ranked.rows = match (&layer, under_layer(&layer)) {
                (LogicalPlan::Filter(filter), _) => {
                    ranked.conditions.push(filter.predicate.clone());
                    LogicalPlan::clone(&filter.input)
                }
                (_, Some(input)) => {
                    for expr in ranked.exprs_mut() {
                        *expr = inline(&layer, std::mem::take(expr))?;
                    }
                    input.clone()
                }
                (_, None) => return Ok(None),
            };
        }
        let is_ranked = ranked.order.iter().any(|key| key.expr.contains_outer());
        let can_move = ranked.exprs_mut().all(|expr| can_move(expr));
        Ok((is_ranked && can_move).then_some(ranked))
    }

    pub fn exprs_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let keys = self.order.iter_mut().map(|key| &mut key.expr);
        let values = self.outputs.iter_mut().chain(&mut self.total);
        keys.chain(&mut self.conditions).chain(values)
    }

    pub fn has_one_row_at_most(&self) -> bool {
        self.skip.is_none() && number(&self.fetch) == Some(1.0)
    }
}

/// If the only one of `aggregates` takes a value from the first row in some order, gives that value, the order, and any
/// condition on the rows.
fn extreme(aggregates: &[Expr]) -> Option<(Expr, SortExpr, Option<Expr>)> {
    let [only] = aggregates else {
        return None;
    };
    let Expr::AggregateFunction(call) = only.clone().unalias_nested().data else {
        return None;
    };
    let params = call.params;
    if params.filter.is_some() {
        return None;
    }
    match (call.func.name(), &params.args[..], &params.order_by[..]) {
        (name @ ("min" | "max"), [value], _) => Some((
            value.clone(),
            value.clone().sort(name == "min", false),
            None,
        )),
        (name @ ("min_by" | "max_by"), [value, key], []) => {
            let order = key.clone().sort(name == "min_by", false);
            Some((value.clone(), order, Some(key.clone().is_not_null())))
        }
        _ => None,
    }
}

/// A volatile expression must not be copied, and a subquery would still name the old columns.
fn can_move(expr: &Expr) -> bool {
    let is_subquery = |expr: &Expr| {
        Ok(matches!(
            expr,
            Expr::ScalarSubquery(_)
                | Expr::InSubquery(_)
                | Expr::Exists(_)
                | Expr::SetComparison(_)
        ))
    };
    !expr.is_volatile() && !expr.exists(is_subquery).unwrap_or(true)
}
