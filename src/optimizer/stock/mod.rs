//! Works round the wrong answers that DataFusion 54 gives in silence, or refuses the statement.
//!
//! Each repair wraps the stock rule that needs it and keeps that rule's name and place.
//! `tests/integration/upstream.rs` fails when DataFusion no longer needs one.

mod changes;
mod correlation;
mod filters;
mod in_lists;
mod in_subqueries;
mod ordered_lists;
mod sort_keys;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, RecursiveQuery, SubqueryAlias,
};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

pub(crate) use self::changes::refuse_explained_change;
pub(super) use self::correlation::is_correlated;
pub(crate) use self::ordered_lists::repaired_aggregates;
use super::SharedRule;
use crate::udtf::fence::Fence;
use crate::udtf::sorted::is_sorted;

/// Rewrites a plan in place of the given stock rule, which it may call.
type Repair =
    fn(LogicalPlan, &dyn OptimizerRule, &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>>;

/// Wraps `stock` in its repair, if it needs one.
pub(super) fn repaired(stock: &SharedRule) -> SharedRule {
    let repair: Repair = match stock.name() {
        "rewrite_set_comparison" => before_all_rules,
        "decorrelate_predicate_subquery" => in_subqueries::decorrelate,
        "eliminate_duplicated_expr" => sort_keys::remove_repeats,
        "push_down_filter" => filters::push_down,
        "common_sub_expression_eliminate" => changes::unless_a_change,
        "optimize_projections" => changes::keep_false_conditions,
        _ => return Arc::clone(stock),
    };
    Arc::new(Repaired {
        stock: Arc::clone(stock),
        repair,
    })
}

/// Turns off the optimizations that cannot be repaired from outside.
pub(crate) fn disable_unsound_options(options: &mut ConfigOptions) {
    // It reorders a projection's columns under an alias, which then names the wrong ones.
    options.optimizer.enable_leaf_expression_pushdown = false;
    // It reaches into a table function's arguments, where ORDER BY gives rows their positions.
    options.sql_parser.enable_subquery_sort_elimination = false;
}

#[derive(Debug)]
struct Repaired {
    stock: SharedRule,
    repair: Repair,
}

impl OptimizerRule for Repaired {
    fn name(&self) -> &str {
        self.stock.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.stock.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        (self.repair)(plan, &*self.stock, config)
    }
}

/// Runs ahead of the first stock rule, while the plan is still as it was written.
fn before_all_rules(
    plan: LogicalPlan,
    stock: &dyn OptimizerRule,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let prepare = |plan: LogicalPlan| {
        changes::check(&plan)?;
        correlation::check(&plan)?;
        match plan {
            LogicalPlan::RecursiveQuery(recursion) => keep_all_columns(recursion),
            other => keep_sorts_under_offsets(other)?
                .transform_data(in_lists::lift_nulls)?
                .transform_data(in_subqueries::prepare_set_comparisons),
        }
    };
    plan.transform_up_with_subqueries(prepare)?
        .transform_data(|plan| stock.rewrite(plan, config))
}

/// Inside a statement, the sort of `ORDER BY x OFFSET 5` is removed as needless unless there is a
/// LIMIT. Planned by itself, it is kept.
/// See <https://github.com/apache/datafusion/issues/23534>.
fn keep_sorts_under_offsets(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let is_exposed = |input: &LogicalPlan| {
        matches!(input, LogicalPlan::Limit(limit)
            if limit.skip.is_some() && limit.fetch.is_none() && is_sorted(&limit.input))
    };
    if Fence::is_at(&plan) || !plan.inputs().into_iter().any(is_exposed) {
        return Ok(Transformed::no(plan));
    }
    plan.map_children(|input| {
        if !is_exposed(&input) {
            return Ok(Transformed::no(input));
        }
        let columns = input.schema().columns().into_iter().map(Expr::Column);
        let fenced = LogicalPlanBuilder::from(Fence::Opaque.around(input)?);
        fenced.project(columns)?.build().map(Transformed::yes)
    })
}

/// Column pruning drops the columns that only the next round of a recursion reads, unless it meets
/// an alias inside. So one is put there.
/// See <https://github.com/apache/datafusion/issues/22249>.
fn keep_all_columns(mut recursion: RecursiveQuery) -> Result<Transformed<LogicalPlan>> {
    const ALIAS: &str = "__sieve_first_round";
    let has_alias = matches!(
        &*recursion.static_term,
        LogicalPlan::SubqueryAlias(alias) if alias.alias.table() == ALIAS
    );
    if !has_alias {
        let aliased = SubqueryAlias::try_new(recursion.static_term, ALIAS)?;
        recursion.static_term = Arc::new(LogicalPlan::SubqueryAlias(aliased));
    }
    Ok(Transformed::new_transformed(
        LogicalPlan::RecursiveQuery(recursion),
        !has_alias,
    ))
}
