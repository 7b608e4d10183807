//! Fuses `left, LATERAL vector_search(...)` into one search whose queries are the left rows.

use std::any::Any;
use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinType, Result, plan_err};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::rewrite::{JoinInput, Renaming};
use crate::physical_plan::{JoinMode, Output, QuerySource};
use crate::udtf::node::Call;
use crate::udtf::vector_search::LateralSearch;
use crate::udtf::{is_self_contained, replace};

#[derive(Debug)]
pub(super) struct LateralSearches;

impl OptimizerRule for LateralSearches {
    fn name(&self) -> &str {
        "sieve_lateral_searches"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Join(join) = &plan else {
            return Ok(Transformed::no(plan));
        };
        let Some((call, lateral)) = lateral_call(&join.right) else {
            return Ok(Transformed::no(plan));
        };
        let keys = join
            .on
            .iter()
            .map(|(left, right)| left.clone().eq(right.clone()));
        let on = conjunction(keys.chain(join.filter.clone())).filter(|on| *on != lit(true));
        let mode = match join.join_type {
            JoinType::Inner => JoinMode::Inner,
            JoinType::Left if on.as_ref().is_none_or(is_self_contained) => JoinMode::Left,
            JoinType::Left => {
                return plan_err!(
                    "the ON of a LEFT JOIN LATERAL vector_search takes no subquery or placeholder"
                );
            }
            other => {
                return plan_err!(
                    "LATERAL vector_search takes a comma, JOIN or LEFT JOIN, not a {other} join"
                );
            }
        };
        let vector = replace(call.constants[0].1.clone().unalias(), |expr| match expr {
            Expr::OuterReferenceColumn(_, column) => Some(Expr::Column(column.clone())),
            _ => None,
        })?;
        let queries = JoinInput::new(&join.left, vector)?;
        let mut renaming = Renaming::default();
        renaming.add_side(&queries, Output::Query);
        for (own, (name, origin)) in join
            .right
            .schema()
            .columns()
            .into_iter()
            .zip(&lateral.0.outputs)
        {
            renaming.add(Some(own), name, origin.clone());
        }
        let mut search = lateral.0.clone();
        search.sides.queries = QuerySource::Child(queries.vector);
        search.outputs = renaming.outputs.clone();
        search.joined.mode = mode;
        let (inside, above) = if mode == JoinMode::Left {
            (on, None)
        } else {
            (None, on)
        };
        search.joined.condition = inside
            .map(|on| renaming.apply(on, &join.schema))
            .transpose()?;
        let inputs = [queries.plan]
            .into_iter()
            .chain(call.inputs[1..].iter().cloned());
        let search = Call::new(
            Arc::new(search),
            inputs.collect(),
            call.constants[1..].to_vec(),
        )?;
        let fused = renaming.restore(search.into(), &join.schema)?;
        Ok(Transformed::yes(match above {
            Some(on) => LogicalPlanBuilder::from(fused).filter(on)?.build()?,
            None => fused,
        }))
    }
}

/// The call under `plan`, if only aliases lie between.
fn lateral_call(plan: &LogicalPlan) -> Option<(&Call, &LateralSearch)> {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => lateral_call(&alias.input),
        LogicalPlan::Subquery(subquery) => lateral_call(&subquery.subquery),
        // A list of column aliases, which renames every column in place.
        LogicalPlan::Projection(projection) => {
            let renamed = projection.expr.iter().map(|expr| expr.clone().unalias());
            let in_place = renamed.eq(projection
                .input
                .schema()
                .columns()
                .into_iter()
                .map(Expr::Column));
            lateral_call(&projection.input).filter(|_| in_place)
        }
        other => Call::of(other)
            .and_then(|call| Some((call, (&*call.operation as &dyn Any).downcast_ref()?))),
    }
}
