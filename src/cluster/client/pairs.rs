//! The searches of a deduplication, as jobs. The client reads the table too, and applies the rule.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, plan_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::col;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::projection_pushdown::ProjectionPushdown;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::projection::ProjectionExec;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::connection::Connection;
use super::{job, join_parts};
use crate::cluster::codec::EncodedPlan;
use crate::cluster::schema::EncodedSchema;
use crate::cluster::task_exec::Work;
use crate::cluster::tasks::pairs::{PairsTask, decode, schema};
use crate::cluster::tasks::{SentRelation, Shards, Task};
use crate::config::{Settings, Split};
use crate::formats::ScannedFiles;
use crate::physical_plan::{Deduplicate, PairFinder};
use crate::resources::task_resources;
use sieve_dedup::{Pair, PairTest, Pairs, Side};
use sieve_engine::metric::Metric;
use sieve_engine::scheduler::calibration::{MIN_QUERIES, WindowHistogram};
use sieve_engine::search::{Pass, StopRule};
use sieve_engine::similarity::{TableSearch, TracedPair};

#[derive(Debug)]
pub(super) struct ClusterPairs {
    connection: Arc<Connection>,
    /// Each search fills in its threshold, side and passes.
    task: PairsTask,
    files: ScannedFiles,
    tasks: usize,
    /// Whether the reference table is split by shards, and not by queries.
    by_shards: bool,
    /// The schema of the task's table, if its join with itself is split by partitions.
    by_partitions: Option<SchemaRef>,
}

/// Pairs with the index of their pass, which is their shard when there are several.
type PartPairs = Vec<(usize, TracedPair)>;

impl ClusterPairs {
    pub fn new(
        connection: &Arc<Connection>,
        job: &Deduplicate,
        children: &[Arc<dyn ExecutionPlan>],
        options: &ConfigOptions,
    ) -> Result<Self> {
        let Deduplicate { spec, columns, .. } = job;
        let settings = Settings::of(options);
        let Some(metric) = spec.metric.of_vectors() else {
            return plan_err!(
                "executors compare only vectors, and not by '{}'",
                spec.metric.name()
            );
        };
        // Stand-ins depend on all the rows, so under the other metrics every task needs every table.
        let may_split_rows = metric == Metric::Cosine && settings.split != Split::Queries;
        let used = [columns.vector()]
            .into_iter()
            .chain(columns.within.as_ref().map(|field| field.name()));
        let used = used.map(|name| Ok((col(name, &children[0].schema())?, name.clone())));
        let table = Arc::new(ProjectionExec::try_new(
            used.collect::<Result<Vec<_>>>()?,
            Arc::clone(&children[0]),
        )?);
        let is_clustered = spec.self_match && matches!(spec.window, StopRule::Auto { .. });
        let by_partitions = (is_clustered && may_split_rows).then(|| table.schema());
        let task = PairsTask {
            id: rand::random(),
            table: SentRelation::of(&ProjectionPushdown::new().optimize(table, options)?)?,
            column: columns.vector().clone(),
            within: columns
                .within
                .as_ref()
                .map(EncodedSchema::of_field)
                .transpose()?,
            against: Shards::of(&job.against, &children[1..])?,
            spec: spec.clone(),
            side: Side::Own,
            passes: Vec::new(),
        };
        let by_shards = task.against.count() > 1 && may_split_rows;
        Ok(Self {
            connection: Arc::clone(connection),
            task,
            files: ScannedFiles::of(children),
            tasks: settings.tasks,
            by_shards,
            by_partitions,
        })
    }

    async fn run(
        &self,
        task: PairsTask,
        context: &TaskContext,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<BoxStream<'static, Result<PartPairs>>> {
        let tasks = Some(task.passes.len())
            .filter(|&shards| shards > 1)
            .unwrap_or(self.tasks);
        let plan = Task::Pairs(Box::new(task)).times(tasks, &schema(), Vec::new())?;
        self.submit(&plan, context, metrics).await
    }

    async fn submit(
        &self,
        plan: &Arc<dyn ExecutionPlan>,
        context: &TaskContext,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<BoxStream<'static, Result<PartPairs>>> {
        let batches = job::run(
            &self.connection,
            &EncodedPlan::of::<Task>(plan)?,
            context,
            metrics,
        )
        .await;
        self.files.check_unchanged(&context.runtime_env()).await?;
        Ok(batches?.map_ok(|batch| decode(&batch).collect()).boxed())
    }
}

#[async_trait]
impl PairFinder for ClusterPairs {
    fn explain(&self) -> Vec<(&'static str, String)> {
        let split = if self.by_partitions.is_some() {
            "partitions"
        } else {
            "queries"
        };
        let mut items = vec![
            ("cluster", self.connection.address.to_string()),
            ("split", split.to_owned()),
            ("tasks", self.tasks.to_string()),
        ];
        items.extend(
            self.by_shards
                .then(|| ("against_split", "shards".to_owned())),
        );
        items
    }

    async fn find(
        &self,
        context: &Arc<TaskContext>,
        local: &TableSearch,
        side: Side,
        test: &PairTest,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Pairs> {
        if let (Side::Own, Some(schema)) = (side, &self.by_partitions) {
            let resources = task_resources(context);
            let table = (&self.task.table, &**schema);
            let plan = join_parts::plan(&resources, local, test, table, self.tasks);
            if let Some(plan) = plan.await? {
                let found = self.submit(&plan, context, metrics).await?;
                return Ok(found
                    .map_ok(|pairs| pairs.into_iter().map(|own| own.1.pair).collect())
                    .boxed());
            }
        }
        let parts = if side == Side::Reference && self.by_shards {
            self.task.against.count()
        } else {
            1
        };
        let mut task = PairsTask {
            side,
            passes: vec![Pass::Whole; parts],
            ..self.task.clone()
        };
        task.spec.tau = Some(task.spec.metric.oriented(test.tau()));
        let tables = &local.tables;
        let mut sample = Vec::new();
        // The join of the table with itself calibrates in each process, and all come to the same result.
        if matches!(local.window, StopRule::Auto { .. })
            && side == Side::Reference
            && tables.own.staged.usable >= MIN_QUERIES
        {
            let sampling = PairsTask {
                passes: vec![Pass::Sample; parts],
                ..task.clone()
            };
            sample = self
                .run(sampling, context, metrics)
                .await?
                .try_concat()
                .await?;
            keep_best(&mut sample);
            task.passes = (0..parts)
                .map(|part| Pass::Rest(histograms(&sample, part)))
                .collect();
        }
        let rows = tables
            .reference
            .indexes
            .iter()
            .map(|index| index.rows as u32);
        let first_rows: Vec<u32> = rows
            .scan(0, |end, rows| Some(std::mem::replace(end, *end + rows)))
            .collect();
        let across_shards = move |(part, TracedPair { pair, .. }): (usize, TracedPair)| Pair {
            row: pair.row.map(|row| row + first_rows.get(part).unwrap_or(&0)),
            ..pair
        };
        let all = stream::iter([Ok(sample)]).chain(self.run(task, context, metrics).await?);
        Ok(all
            .map_ok(move |pairs| pairs.into_iter().map(&across_shards).collect())
            .boxed())
    }
}

/// Leaves each query the best of its shards' matches.
fn keep_best(pairs: &mut PartPairs) {
    pairs.sort_by(|(a_part, a), (b_part, b)| {
        (a.pair.query.cmp(&b.pair.query))
            .then(b.pair.score.total_cmp(&a.pair.score))
            .then(a_part.cmp(b_part))
    });
    pairs.dedup_by_key(|(_, traced)| traced.pair.query);
}

/// Counts the sample's matches on each route of one part, as a search in one process would.
fn histograms(sample: &PartPairs, part: usize) -> Vec<WindowHistogram> {
    let mut histograms = Vec::new();
    for (_, pair) in sample.iter().filter(|(own, _)| *own == part) {
        let route = pair.route as usize;
        histograms.resize_with(histograms.len().max(route + 1), WindowHistogram::default);
        histograms[route].add(pair.window);
    }
    histograms
}
