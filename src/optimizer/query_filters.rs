//! Moves filters on `query_` columns below a search. Queries do not affect each other, so that is
//! sound. A filter on a match does not commute with top-k, and stays above.

use std::any::Any;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Filter, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::physical_plan::Output;
use crate::udtf::column;
use crate::udtf::node::Call;
use crate::udtf::vector_search::SearchFunction;
use crate::udtf::{is_self_contained, replace};

#[derive(Debug)]
pub(super) struct PushQueryFilters;

impl OptimizerRule for PushQueryFilters {
    fn name(&self) -> &str {
        "sieve_push_query_filters"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        if let LogicalPlan::Filter(filter) = &plan
            && let Some(call) = Call::of(&filter.input)
            && let Some(search) = (&*call.operation as &dyn Any).downcast_ref()
            && let Some(pushed) = push(&filter.predicate, call, search)?
        {
            return Ok(Transformed::yes(pushed));
        }
        Ok(Transformed::no(plan))
    }
}

fn push(predicate: &Expr, call: &Call, search: &SearchFunction) -> Result<Option<LogicalPlan>> {
    // A search by wording compares a table's own rows all at once, and gains nothing from fewer queries.
    if search.metric.of_vectors().is_none() && search.sides.first_shard() == 0 {
        return Ok(None);
    }
    let source = |name: &str| {
        search
            .outputs
            .iter()
            .find_map(|(own, output)| match output {
                Output::Query(source) if own == name => Some(source),
                _ => None,
            })
    };
    let can_push = |part: &Expr| {
        !part.is_volatile()
            && is_self_contained(part)
            && part.column_refs().iter().all(|c| source(&c.name).is_some())
    };
    let (below, above): (Vec<Expr>, Vec<Expr>) = split_conjunction(predicate)
        .into_iter()
        .cloned()
        .partition(can_push);
    let Some(below) = conjunction(below) else {
        return Ok(None);
    };
    let mut search = search.clone();
    let mut inputs = call.inputs.clone();
    let own_rows = search.sides.first_shard() == 0;
    let below = replace(below, |expr| {
        let name = source(&expr.try_as_col()?.name)?;
        let qualified = inputs[0]
            .schema()
            .qualified_field_with_unqualified_name(name)
            .ok();
        Some(
            qualified
                .filter(|_| !own_rows)
                .map_or(column(name), |found| Expr::Column(found.into())),
        )
    })?;
    if own_rows {
        // The one input has the searched rows too, so the operator picks its queries itself.
        search.own_filter = conjunction(search.own_filter.take().into_iter().chain([below]));
    } else {
        inputs[0] = LogicalPlan::Filter(Filter::try_new(below, Arc::new(inputs[0].clone()))?);
    }
    let pushed = Call::new(Arc::new(search), inputs, call.constants.clone())?.into();
    Ok(Some(match conjunction(above) {
        Some(above) => LogicalPlan::Filter(Filter::try_new(above, Arc::new(pushed))?),
        None => pushed,
    }))
}
