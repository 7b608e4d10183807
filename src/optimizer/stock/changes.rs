//! Guards DELETE and UPDATE.
//!
//! DataFusion does not run their plans. It hands the table whatever filters it finds in the
//! optimized plan, and the table changes every row that passes them. So a condition that has become
//! a join, a limit or an empty relation is lost, and all rows change
//! (<https://github.com/apache/datafusion/issues/24654>). A Lance table's
//! DELETE does not come this way: see `statement::delete`.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{DmlStatement, LogicalPlan, LogicalPlanBuilder, WriteOp, lit};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use crate::formats::LanceTable;

/// Finds the DELETE or UPDATE that `plan` runs.
fn change_in(plan: &LogicalPlan) -> Option<&DmlStatement> {
    match plan {
        LogicalPlan::Dml(change) if matches!(change.op, WriteOp::Delete | WriteOp::Update) => {
            Some(change)
        }
        LogicalPlan::Analyze(analyze) => change_in(&analyze.input),
        _ => None,
    }
}

/// Fails for a change whose rows are chosen by more than a filter.
pub(super) fn check(plan: &LogicalPlan) -> Result<()> {
    let Some(change) = change_in(plan) else {
        return Ok(());
    };
    let target = source_as_provider(&change.target);
    if change.op == WriteOp::Delete
        && target.is_ok_and(|t| t.downcast_ref::<LanceTable>().is_some())
    {
        return plan_err!(
            "a DELETE on a Lance table cannot be prepared, or run by ctx.sql; \
             run it as it is, in Rust with datafusion_sieve::sql"
        );
    }
    let check_node = |node: &LogicalPlan| {
        let clause = match node {
            LogicalPlan::Subquery(_) => "subquery",
            LogicalPlan::Limit(_) => "LIMIT",
            LogicalPlan::Join(_) => "join",
            _ => return Ok(TreeNodeRecursion::Continue),
        };
        plan_err!(
            "{} takes no {clause}; select the rows that you want instead, with \
             CREATE OR REPLACE TABLE {} AS SELECT ...",
            change.op.name().to_uppercase(),
            change.table_name
        )
    };
    change.input.apply_with_subqueries(check_node).map(drop)
}

/// Fails for EXPLAIN of a change, since a table in memory makes the change when it is planned.
pub(crate) fn refuse_explained_change(plan: &LogicalPlan) -> Result<()> {
    match plan {
        LogicalPlan::Explain(explain) if change_in(&explain.plan).is_some() => plan_err!(
            "EXPLAIN would run this DELETE or UPDATE; explain a SELECT with the same WHERE instead"
        ),
        _ => Ok(()),
    }
}

/// Skips a rule that would move part of a change's expressions into columns that the table lacks.
pub(super) fn unless_a_change(
    plan: LogicalPlan,
    stock: &dyn OptimizerRule,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    match change_in(&plan) {
        Some(_) => Ok(Transformed::no(plan)),
        None => stock.rewrite(plan, config),
    }
}

/// After the last stock rule, puts back a condition that was found to hold for no row.
pub(super) fn keep_false_conditions(
    plan: LogicalPlan,
    stock: &dyn OptimizerRule,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let optimized = stock.rewrite(plan, config)?;
    let is_empty = |node: &LogicalPlan| Ok(matches!(node, LogicalPlan::EmptyRelation(_)));
    if change_in(&optimized.data).is_none() || !optimized.data.exists(is_empty)? {
        return Ok(optimized);
    }
    optimized.data.transform_down(|node| {
        let LogicalPlan::Dml(mut change) = node else {
            return Ok(Transformed::no(node));
        };
        let name = change.table_name.clone();
        let table = Arc::clone(&change.target);
        let no_rows = LogicalPlanBuilder::scan(name, table, None)?.filter(lit(false))?;
        change.input = Arc::new(no_rows.build()?);
        Ok(Transformed::yes(LogicalPlan::Dml(change)))
    })
}
