//! Above a join that runs as a search, reads the search's score in place of computing it again,
//! which would carry both vectors of every pair through whatever lies between.

use std::any::Any;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, SubqueryAlias};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::rewrite::without_lossless_casts;
use crate::udtf::layers::{columns_of, inline};
use crate::udtf::node::Call;
use crate::udtf::vector_search::SearchFunction;
use crate::udtf::{replace, score_in};

#[derive(Debug)]
pub(super) struct ReuseScores;

impl OptimizerRule for ReuseScores {
    fn name(&self) -> &str {
        "sieve_reuse_scores"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let passes_columns = match &plan {
            LogicalPlan::Projection(_) => false,
            // The expressions of ROLLUP and its kin cannot be given their old names back.
            LogicalPlan::Aggregate(own)
                if !matches!(own.group_expr[..], [Expr::GroupingSet(_)]) =>
            {
                false
            }
            LogicalPlan::Filter(_) | LogicalPlan::Sort(_) | LogicalPlan::Window(_) => true,
            _ => return Ok(Transformed::no(plan)),
        };
        let mut input = None;
        let mut reused = Vec::new();
        for call in score_calls(&plan)? {
            let name = config.alias_generator().next("__sieve_score");
            let so_far = input.as_ref().unwrap_or(plan.inputs()[0]);
            if let Some((wider, score)) = expose(so_far, &call, &name)? {
                input = Some(wider);
                reused.push((call, Expr::Column(score)));
            }
        }
        let Some(input) = input else {
            return Ok(Transformed::no(plan));
        };
        let names = NamePreserver::new(&plan);
        let score_for = |expr: &Expr| Some(reused.iter().find(|own| own.0 == *expr)?.1.clone());
        let reuse = |expr: Expr| Ok(names.save(&expr).restore(replace(expr, score_for)?));
        let exprs = plan.expressions().into_iter().map(reuse);
        let rewritten = plan.with_new_exprs(exprs.collect::<Result<_>>()?, vec![input])?;
        Ok(Transformed::yes(if passes_columns {
            project(columns_of(&plan), rewritten)?
        } else {
            rewritten
        }))
    }
}

fn score_calls(plan: &LogicalPlan) -> Result<Vec<Expr>> {
    let mut calls = Vec::new();
    plan.apply_expressions(|expr| {
        expr.apply(|expr| {
            if score_in(expr).is_some() && !calls.contains(expr) {
                calls.push(expr.clone());
            }
            Ok(TreeNodeRecursion::Continue)
        })
    })?;
    Ok(calls)
}

fn project(exprs: Vec<Expr>, input: LogicalPlan) -> Result<LogicalPlan> {
    Projection::try_new(exprs, Arc::new(input)).map(LogicalPlan::Projection)
}

/// `plan` with a column that has the value of `call`, and that column, if a search under it has.
fn expose(plan: &LogicalPlan, call: &Expr, name: &str) -> Result<Option<(LogicalPlan, Column)>> {
    let inner_call = match plan {
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => inline(plan, call.clone())?,
        LogicalPlan::Filter(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Window(_) => call.clone(),
        other => return Ok(own_score(other, call).map(|score| (other.clone(), score))),
    };
    let Some((input, score)) = expose(plan.inputs()[0], &inner_call, name)? else {
        return Ok(None);
    };
    Ok(Some(match plan {
        LogicalPlan::Projection(own) => {
            let exprs = own
                .expr
                .iter()
                .cloned()
                .chain([Expr::Column(score).alias(name)]);
            (
                project(exprs.collect(), input)?,
                Column::new_unqualified(name),
            )
        }
        LogicalPlan::SubqueryAlias(own) => {
            let at = input.schema().index_of_column(&score)?;
            let aliased = SubqueryAlias::try_new(Arc::new(input), own.alias.clone())?;
            let score = aliased.schema.qualified_field(at).into();
            (LogicalPlan::SubqueryAlias(aliased), score)
        }
        _ => (plan.with_new_exprs(plan.expressions(), vec![input])?, score),
    }))
}

/// The column of `plan`, if it is a search, that has the value of `call`.
fn own_score(plan: &LogicalPlan, call: &Expr) -> Option<Column> {
    let search: &SearchFunction = (&*Call::of(plan)?.operation as &dyn Any).downcast_ref()?;
    let (metric, vectors) = score_in(call)?;
    let [a, b] = vectors.map(|vector| without_lossless_casts(vector.clone(), plan.schema()));
    let [left, right] = search.joined.scored_vectors.as_ref()?;
    let is_swapped = metric.is_symmetric() && (right, left) == (&a, &b);
    let is_same = metric == search.metric && ((left, right) == (&a, &b) || is_swapped);
    search
        .value_column()?
        .try_as_col()
        .cloned()
        .filter(|_| is_same)
}
