//! Rewrites a local plan as a job. Ballista cuts it into stages at each repartition and coalesce.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, plan_err};
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning};

use crate::cluster::task_exec::Work;
use crate::cluster::tasks::merge::{self, MergeTask};
use crate::cluster::tasks::search::{SearchShare, SearchTask};
use crate::cluster::tasks::{SentRelation, Task, check_source, is_repeatable, scan};
use crate::config::{Settings, Split};
use crate::formats::ScanExec;
use crate::physical_plan::{
    GroupEdges, JoinMode, Output, QuerySource, SearchSpec, ThresholdIvfExec, WholeInputExec,
};
use sieve_engine::search::Keep;

type Plan = Arc<dyn ExecutionPlan>;

/// Whether each partition of `plan` can be computed from its children's partitions in a process of
/// its own. `exchanges` arranges that for a join, and the encoding is checked afterwards.
fn runs_in_tasks(plan: &dyn ExecutionPlan) -> bool {
    if let Some(repartition) = plan.downcast_ref::<RepartitionExec>() {
        // Ballista drops any other.
        return matches!(repartition.partitioning(), Partitioning::Hash(..));
    }
    is_repeatable(plan)
        || plan.is::<AggregateExec>()
        || plan.is::<BoundedWindowAggExec>()
        || plan.is::<CoalescePartitionsExec>()
        || plan.is::<HashJoinExec>()
        || plan.is::<SortExec>()
        || plan.is::<SortPreservingMergeExec>()
        || plan.is::<WindowAggExec>()
}

/// The same rows in the same partitions, or else the reason that executors cannot give them.
pub(super) fn of(plan: &Plan, settings: &Settings) -> Result<Plan> {
    if let Some(own) = plan.downcast_ref::<ScanExec>() {
        return scan::tasks(own, Task::Scan);
    }
    if let Some(search) = plan.downcast_ref::<ThresholdIvfExec>() {
        let children: Vec<Plan> = plan.children().into_iter().cloned().collect();
        return split(&search.spec, &children, settings).map(coalesce);
    }
    if let Some(narrowed) = project_before_limit(plan)? {
        return of(&narrowed, settings);
    }
    if WholeInputExec::job::<GroupEdges>(&**plan).is_some() {
        return groups(spread(of(plan.children()[0], settings)?)?, &plan.schema());
    }
    if !runs_in_tasks(&**plan) {
        return plan_err!(
            "its queries come from a {}, which runs only here; COPY them to shared storage",
            plan.name()
        );
    }
    check_source(&**plan)?;
    limit_each_task(
        Arc::clone(plan)
            .map_children(|child| of(&child, settings).map(Transformed::yes))?
            .data,
    )
}

/// DataFusion leaves a projection above a limit, where a search cannot see that its ranks are not
/// wanted. Ranks need a merge, which no limit can stop.
fn project_before_limit(plan: &Plan) -> Result<Option<Plan>> {
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>()
        && let Some(limit) = projection.input().downcast_ref::<GlobalLimitExec>()
        && limit.input().is::<ThresholdIvfExec>()
    {
        let below = ProjectionExec::try_new(projection.expr().to_vec(), Arc::clone(limit.input()))?;
        let narrowed = limit.input().try_swapping_with_projection(&below)?;
        return Ok(narrowed.map(|search| {
            Arc::new(GlobalLimitExec::new(search, limit.skip(), limit.fetch())) as Plan
        }));
    }
    Ok(None)
}

/// A stage runs to its end before the next begins, so a LIMIT must stop the tasks below it too.
fn limit_each_task(plan: Plan) -> Result<Plan> {
    let works_row_by_row =
        plan.is::<FilterExec>() || plan.is::<GlobalLimitExec>() || plan.is::<LocalLimitExec>();
    let Some(fetch) = plan.fetch().filter(|_| works_row_by_row) else {
        return Ok(plan);
    };
    let input = spread(Arc::clone(plan.children()[0]))?;
    if input.output_partitioning().partition_count() == plan.output_partitioning().partition_count()
    {
        return Ok(plan);
    }
    let (skip, each): (_, Plan) = match plan.downcast_ref::<GlobalLimitExec>() {
        Some(limit) => (
            limit.skip(),
            Arc::new(LocalLimitExec::new(
                input,
                limit.skip().saturating_add(fetch),
            )),
        ),
        None => (0, plan.with_new_children(vec![input])?),
    };
    Ok(Arc::new(GlobalLimitExec::new(
        coalesce(each),
        skip,
        Some(fetch),
    )))
}

/// The same rows in any partitions: without a last coalesce, if only row-by-row operators follow it.
pub(super) fn spread(plan: Plan) -> Result<Plan> {
    let works_row_by_row =
        plan.is::<CooperativeExec>() || plan.is::<FilterExec>() || plan.is::<ProjectionExec>();
    match plan.fetch() {
        None if plan.is::<CoalescePartitionsExec>() => Ok(Arc::clone(plan.children()[0])),
        None if works_row_by_row => Ok(plan
            .map_children(|child| spread(child).map(Transformed::yes))?
            .data),
        _ => Ok(plan),
    }
}

fn coalesce(plan: Plan) -> Plan {
    Arc::new(CoalescePartitionsExec::new(plan))
}

pub(super) fn repartition(plan: Plan, column: &str, tasks: usize) -> Result<Plan> {
    let by_hash = Partitioning::Hash(vec![col(column, &plan.schema())?], tasks);
    Ok(Arc::new(RepartitionExec::try_new(plan, by_hash)?))
}

fn split(spec: &SearchSpec, children: &[Plan], settings: &Settings) -> Result<Plan> {
    match (settings.split, spec.inputs.corpus.shards.len()) {
        (Split::Shards, _) => by_shards(spec, children, settings),
        (Split::Auto, 2..) => {
            by_shards(spec, children, settings).or_else(|_| by_queries(spec, children, settings))
        }
        _ => by_queries(spec, children, settings),
    }
}

fn explain(split: Split, spec: &SearchSpec) -> Vec<(&'static str, String)> {
    [vec![("split", split.name().to_owned())], spec.explain()].concat()
}

fn by_queries(spec: &SearchSpec, children: &[Plan], settings: &Settings) -> Result<Plan> {
    let (queries, tables) = spec.inputs.split(children);
    let task = Task::Search(SearchTask::new(spec, tables, SearchShare::Queries)?);
    let explain = explain(Split::Queries, spec);
    let QuerySource::Child(column) = &spec.inputs.queries else {
        return task.times(settings.tasks, &spec.schema, explain);
    };
    let mut queries = spread(of(&queries[0], settings)?)?;
    if queries.output_partitioning().partition_count() < settings.tasks {
        queries = repartition(queries, column, settings.tasks)?;
    }
    task.over(queries, &spec.schema, explain)
}

fn by_shards(spec: &SearchSpec, children: &[Plan], settings: &Settings) -> Result<Plan> {
    let is_top_k_join = !spec.ranked && spec.params.keep != Keep::All;
    if spec.mode != JoinMode::Inner || spec.condition.is_some() || is_top_k_join {
        return plan_err!(
            "it is a join with a condition, or a top-k, outer or semi join; SET sieve.split = auto"
        );
    }
    let (queries, tables) = spec.inputs.split(children);
    let share = SearchShare::Shard(queries.first().map(SentRelation::of).transpose()?);
    let task = Task::Search(SearchTask::new(spec, tables, share)?);
    let shards = task.times(
        spec.inputs.corpus.shards.len(),
        &merge::with_keys(&spec.schema),
        explain(Split::Shards, spec),
    )?;
    if spec.params.keep == Keep::All && !spec.outputs.contains(&Output::Rank) {
        // There is nothing to merge.
        let own = spec
            .schema
            .fields()
            .iter()
            .map(|field| Ok((col(field.name(), &spec.schema)?, field.name().clone())));
        return Ok(Arc::new(ProjectionExec::try_new(
            own.collect::<Result<Vec<_>>>()?,
            shards,
        )?));
    }
    let by_query = repartition(shards, merge::QUERY_KEY, settings.tasks)?;
    Task::Merge(MergeTask::new(spec)).over(by_query, &spec.schema, Vec::new())
}

/// Each partition's edges are first cut down to one for each id: that to the least of its group.
fn groups(mut edges: Plan, schema: &Schema) -> Result<Plan> {
    if edges.output_partitioning().partition_count() > 1 {
        let names = GroupEdges::ENDS.into_iter().chain(["size"]);
        let fields = schema
            .fields()
            .iter()
            .zip(names)
            .map(|(field, name)| Field::clone(field).with_name(name));
        let reduced = Task::Groups.over(
            edges,
            &Schema::new(fields.collect::<Vec<_>>()),
            vec![("mode", "partial".to_owned())],
        )?;
        edges = coalesce(reduced);
    }
    Task::Groups.over(edges, schema, vec![("mode", "final".to_owned())])
}
