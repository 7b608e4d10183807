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
    /// Whether it is a `min` or a `max`: the first row's first key.
    pub is_total: bool,
}

impl Ranked {
    /// Gives `None` unless the order depends on the outer row.
    pub fn of(subquery: &LogicalPlan) -> Result<Option<Self>> {
        let mut outputs = columns_of(subquery);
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
            LogicalPlan::Aggregate(total) if total.group_expr.is_empty() => {
                let Some(key) = extreme(&total.aggr_expr) else {
                    return Ok(None);
                };
                for output in &mut outputs {
                    let marked = |expr: &Expr| expr.try_as_col().map(|_| column(VALUE));
                    *output = replace(std::mem::take(output), marked)?;
                }
                (&total.input, vec![key], None, None)
            }
            _ => return Ok(None),
        };
        let mut ranked = Self {
            rows: LogicalPlan::clone(rows),
            conditions: Vec::new(),
            order,
            skip,
            is_total: fetch.is_none(),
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
        keys.chain(&mut self.conditions).chain(&mut self.outputs)
    }

    pub fn has_one_row_at_most(&self) -> bool {
        self.skip.is_none() && number(&self.fetch) == Some(1.0)
    }
}

/// Gives the order in which the only one of `aggregates` takes the first value, if it does.
fn extreme(aggregates: &[Expr]) -> Option<SortExpr> {
    let [only] = aggregates else {
        return None;
    };
    let Expr::AggregateFunction(call) = only.clone().unalias_nested().data else {
        return None;
    };
    match (call.func.name(), &call.params.args[..], &call.params.filter) {
        (name @ ("min" | "max"), [value], None) => Some(value.clone().sort(name == "min", false)),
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
