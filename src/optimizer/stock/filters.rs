//! Stops filter pushdown where it would change the rows. No upstream issue is known for either case.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use crate::udtf::node::Call;

pub(super) fn push_down(
    plan: LogicalPlan,
    stock: &dyn OptimizerRule,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let below = under_filters(&plan);
    let is_not_in = matches!(below, LogicalPlan::Join(join) if join.null_aware);
    if !is_not_in && !keeps_filters_above(below) {
        return stock.rewrite(plan, config);
    }
    let LogicalPlan::Filter(filter) = plan else {
        return Ok(Transformed::no(plan));
    };
    match Arc::unwrap_or_clone(filter.input) {
        LogicalPlan::Filter(inner) => {
            let merged = Filter::try_new(inner.predicate.and(filter.predicate), inner.input)?;
            push_down(LogicalPlan::Filter(merged), stock, config)
                .map(|merged| Transformed::yes(merged.data))
        }
        // The stock rule would also filter the subquery, and so hide its nulls from NOT IN.
        LogicalPlan::Join(mut join) => {
            let left = Filter::try_new(filter.predicate, join.left)?;
            join.left = Arc::new(LogicalPlan::Filter(left));
            Ok(Transformed::yes(LogicalPlan::Join(join)))
        }
        input => Filter::try_new(filter.predicate, Arc::new(input))
            .map(|filter| Transformed::no(LogicalPlan::Filter(filter))),
    }
}

fn under_filters(plan: &LogicalPlan) -> &LogicalPlan {
    match plan {
        LogicalPlan::Filter(filter) => under_filters(&filter.input),
        other => other,
    }
}

/// The stock rule moves a predicate that names no column, such as `random() < 0.1` or a test of a
/// subquery, below these nodes. It would then sample the rows that a function searches and not its
/// matches, or leave the row that a profile or a total gives even for no input.
fn keeps_filters_above(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Aggregate(aggregate) => {
            matches!(aggregate.group_expr[..], [] | [Expr::GroupingSet(_)])
        }
        other => Call::of(other).is_some(),
    }
}
