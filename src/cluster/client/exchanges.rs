//! Fits a job to the way that Ballista runs it.
//!
//! Ballista cuts a job into stages at each exchange: a repartition, a coalesce or a merge. Each
//! partition of a stage is then a task, perhaps in a process of its own, and the rows cross an
//! exchange as files.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result, plan_err};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning};

use crate::cluster::opaque::OpaqueExec;
use crate::cluster::task_exec::TaskExec;
use crate::cluster::tasks::Task;

type Plan = Arc<dyn ExecutionPlan>;

fn partitions(plan: &Plan) -> usize {
    plan.output_partitioning().partition_count()
}

fn merges_partitions(plan: &Plan) -> bool {
    plan.is::<CoalescePartitionsExec>() || plan.is::<SortPreservingMergeExec>()
}

/// Rewrites `job` for tasks that share nothing, or fails with the reason that they cannot run it.
pub(super) fn with_independent_tasks(job: Plan) -> Result<Plan> {
    let rewrite = |plan: Plan| {
        if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
            return independent_join(join).map(Transformed::yes);
        }
        // The scheduler may replace an exchange, so its limit becomes an operator.
        if let Some(fetch) = plan.fetch().filter(|_| merges_partitions(&plan))
            && let Some(unlimited) = plan.with_fetch(None)
        {
            let limit = GlobalLimitExec::new(unlimited, 0, Some(fetch));
            return Ok(Transformed::yes(Arc::new(limit) as Plan));
        }
        Ok(Transformed::no(plan))
    };
    let job = job.transform_up(rewrite)?.data;
    as_tasks_see_it(&job).map(|_| job)
}

/// Hides the operators of `job` that the scheduler would change.
pub(super) fn hidden_from_scheduler(job: Plan) -> Result<Plan> {
    let hide = |plan: Plan| {
        let is_limit = plan.is::<GlobalLimitExec>() || plan.fetch().is_some();
        let is_at_risk = is_limit || plan.is::<HashJoinExec>() || plan.is::<SortExec>();
        Ok(if is_at_risk && !plan.children().is_empty() {
            Transformed::yes(Arc::new(OpaqueExec(plan)) as Plan)
        } else {
            Transformed::no(plan)
        })
    };
    Ok(job.transform_up(hide)?.data)
}

fn independent_join(join: &HashJoinExec) -> Result<Plan> {
    let mut left = Arc::clone(join.left());
    let mut right = Arc::clone(join.right());
    let mut mode = *join.partition_mode();
    // Whether a row of the left side has a match is known only when all of the right is seen.
    let follows_right_side = matches!(
        join.join_type(),
        JoinType::Inner
            | JoinType::Right
            | JoinType::RightSemi
            | JoinType::RightAnti
            | JoinType::RightMark
    );
    let tasks = partitions(&right);
    if mode == PartitionMode::CollectLeft && !follows_right_side && tasks > 1 {
        if join.null_aware {
            return plan_err!("its queries come from a NOT IN; COPY them to shared storage");
        }
        let (left_keys, right_keys) = join.on().iter().cloned().unzip();
        left = Arc::new(RepartitionExec::try_new(
            left,
            Partitioning::Hash(left_keys, tasks),
        )?);
        right = Arc::new(RepartitionExec::try_new(
            right,
            Partitioning::Hash(right_keys, tasks),
        )?);
        mode = PartitionMode::Partitioned;
    } else if mode == PartitionMode::CollectLeft && !left.is::<CoalescePartitionsExec>() {
        // As a stage of its own, the left side is computed once, and every task reads all of it.
        left = Arc::new(CoalescePartitionsExec::new(left));
    }
    // The encoding has no field for a join's limit, and reads a list of no columns as all of them.
    let has_columns = !join.schema().fields().is_empty();
    let mut builder = join.builder().reset_state().with_partition_mode(mode);
    if !has_columns {
        builder = builder.with_projection(Some(vec![0]));
    }
    let builder = builder
        .with_fetch(None)
        .with_new_children(vec![left, right])?;
    let mut plan = builder.build_exec()?;
    if !has_columns {
        let no_columns: [ProjectionExpr; 0] = [];
        plan = Arc::new(ProjectionExec::try_new(no_columns, plan)?);
    }
    Ok(match join.fetch() {
        Some(fetch) => Arc::new(LocalLimitExec::new(plan, fetch)),
        None => plan,
    })
}

/// Rebuilds `plan` with nothing known of the rows that cross an exchange. Fails if an operator then loses an
/// order, which those above it may count on.
fn as_tasks_see_it(plan: &Plan) -> Result<Plan> {
    let unknown_rows = |like: &Plan| -> Plan {
        Arc::new(EmptyExec::new(like.schema()).with_partitions(partitions(like)))
    };
    let mut children = Vec::new();
    for child in plan.children() {
        // A repartition of one sorted partition is known to keep its order, which no task of ours uses.
        let needs_no_order = plan.is::<TaskExec<Task>>() && child.is::<RepartitionExec>();
        let seen = if needs_no_order {
            as_tasks_see_it(child.children()[0]).map(|_| unknown_rows(child))?
        } else {
            as_tasks_see_it(child)?
        };
        children.push(if merges_partitions(plan) {
            unknown_rows(child)
        } else {
            seen
        });
    }
    let seen = if children.is_empty() {
        Arc::clone(plan)
    } else if plan.is::<RepartitionExec>() {
        unknown_rows(plan)
    } else {
        Arc::clone(plan).with_new_children(children)?
    };
    match plan.output_ordering() {
        Some(order)
            if !seen
                .equivalence_properties()
                .ordering_satisfy(order.clone())? =>
        {
            plan_err!(
                "its queries' order would be lost in a {}; COPY them to shared storage",
                plan.name()
            )
        }
        _ => Ok(seen),
    }
}
