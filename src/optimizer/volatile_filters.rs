//! Keeps a filter such as `random() < 0.1` above our functions.
//!
//! DataFusion pushes any predicate that names no column into every input of an extension node. That
//! would sample the rows searched and not the matches. No filter passes a LIMIT, so one that limits
//! nothing is put in the way.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::udtf::node::Call;

#[derive(Debug)]
pub(super) struct PinVolatileFilters;

impl OptimizerRule for PinVolatileFilters {
    fn name(&self) -> &str {
        "sieve_pin_volatile_filters"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let filters = matches!(plan, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
        if !filters || !plan.expressions().iter().any(|expr| expr.is_volatile()) {
            return Ok(Transformed::no(plan));
        }
        plan.map_children(|child| child.transform_down(shield))
            .map(|mut pinned| {
                pinned.tnr = TreeNodeRecursion::Continue;
                pinned
            })
    }
}

fn shield(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let is_ours = Call::of(&plan).is_some();
    let next = match is_ours || matches!(plan, LogicalPlan::Limit(_)) {
        true => TreeNodeRecursion::Jump,
        false => TreeNodeRecursion::Continue,
    };
    let plan = match is_ours {
        true => LogicalPlanBuilder::from(Arc::new(plan))
            .limit(0, Some(i64::MAX as usize))?
            .build()?,
        false => plan,
    };
    Ok(Transformed::new(plan, is_ours, next))
}
