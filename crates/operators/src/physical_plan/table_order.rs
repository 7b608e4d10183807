//! Reads a relation in an order that does not depend on the number of threads.
//!
//! Ties go to the earlier row, so a searched table needs an order, and DataFusion's optimizer is
//! free to shuffle rows. So the relation is planned for one thread, its file scans are cut into
//! consecutive ranges, and the result is hidden from the optimizer until it has finished. Reading
//! the partitions one after another then gives the table's order.

use std::any::Any;
use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DataFusionError, Result};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileScanConfigBuilder};
use datafusion::datasource::source::{DataSource, DataSourceExec};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
    Statistics,
};
use datafusion::physical_planner::PhysicalPlanner;
use futures::{StreamExt, TryStreamExt, stream};
use sieve_runtime::keep_local;

use super::Batches;
use sieve_io::formats::{ScanExec, file_order};

/// Plans a relation with the session's own planner, which may be an application's.
pub struct SessionPlanner;

#[async_trait]
impl PhysicalPlanner for SessionPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        state: &SessionState,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        state
            .query_planner()
            .create_physical_plan(plan, state)
            .await
    }

    fn create_physical_expr(
        &self,
        expr: &Expr,
        schema: &DFSchema,
        state: &SessionState,
    ) -> Result<Arc<dyn PhysicalExpr>> {
        state.create_physical_expr(expr.clone(), schema)
    }
}

/// `table` with at least those of the columns `names` that it has.
pub fn with_columns(table: LogicalPlan, names: &[String]) -> Result<LogicalPlan> {
    /// DataFusion plans a projection in the square of its length, so a longer one is left out.
    const MOST_PROJECTED: usize = 1024;
    let names: HashSet<&String> = names.iter().collect();
    let mut columns = table.schema().columns();
    columns.retain(|column| names.contains(&column.name));
    if columns.len() > MOST_PROJECTED {
        return Ok(table);
    }
    let columns = columns.into_iter().map(Expr::Column);
    LogicalPlanBuilder::from(table).project(columns)?.build()
}

/// How file scans are cut into partitions.
#[derive(Clone, Copy)]
struct Split<'a> {
    options: &'a ConfigOptions,
    /// Whether there are many short partitions, and not one for each core.
    is_short: bool,
}

/// The stored bytes of a short partition, and the most partitions of a scan.
const SHORT_BYTES: u64 = 16 << 20;
const MOST_PARTITIONS: usize = 1 << 14;

/// Plans `relation` so that its partitions, one after another, give its rows in order.
pub async fn plan_in_table_order(
    planner: &dyn PhysicalPlanner,
    state: &SessionState,
    relation: &LogicalPlan,
) -> Result<Arc<dyn ExecutionPlan>> {
    plan_split(planner, state, relation, false).await
}

/// Likewise, for a reader that takes the rows in order. Cores can read only a little ahead of such a reader, so they are
/// all busy only if the partitions are short.
pub async fn plan_in_short_partitions(
    state: &SessionState,
    relation: &LogicalPlan,
) -> Result<Arc<dyn ExecutionPlan>> {
    plan_split(&SessionPlanner, state, relation, true).await
}

async fn plan_split(
    planner: &dyn PhysicalPlanner,
    state: &SessionState,
    relation: &LogicalPlan,
    is_short: bool,
) -> Result<Arc<dyn ExecutionPlan>> {
    let mut one_thread = state.clone();
    let options = one_thread.config_mut().options_mut();
    options.execution.target_partitions = 1;
    keep_local(options);
    let plan = planner.create_physical_plan(relation, &one_thread).await?;
    let split = Split {
        options: state.config_options(),
        is_short,
    };
    Ok(Arc::new(SealedExec(order_scans(plan, Some(split))?)))
}

/// `relation`, optimized by itself and hidden from the optimizer of the plan around it.
pub async fn plan_sealed(
    planner: &dyn PhysicalPlanner,
    state: &SessionState,
    relation: &LogicalPlan,
) -> Result<Arc<dyn ExecutionPlan>> {
    let mut local = state.clone();
    keep_local(local.config_mut().options_mut());
    let plan = planner.create_physical_plan(relation, &local).await?;
    Ok(Arc::new(SealedExec(plan)))
}

/// Streams all of `plan`, which must have been planned in table order: a stream for each partition.
pub fn partitions_in_order(
    plan: &Arc<dyn ExecutionPlan>,
    context: &Arc<TaskContext>,
) -> Vec<Batches> {
    let partition = |at| {
        let context = Arc::clone(context);
        let source = Arc::clone(plan);
        let plan = Arc::clone(plan);
        stream::once(async move { plan.execute(at, context) })
            .try_flatten()
            .map_err(move |error| name_files(error, &*source, at))
            .boxed()
    };
    (0..plan.output_partitioning().partition_count())
        .map(partition)
        .collect()
}

/// Splits scans if given `parallel`, which reaches only through operators that work row by row.
fn order_scans(
    plan: Arc<dyn ExecutionPlan>,
    parallel: Option<Split>,
) -> Result<Arc<dyn ExecutionPlan>> {
    if let Some(scan) = plan.downcast_ref::<ScanExec>()
        && parallel.is_some_and(|split| split.is_short)
    {
        return Ok(scan.in_partitions(MOST_PARTITIONS));
    }
    if let Some(config) = file_scan(&*plan) {
        // A scan that promises a sort order, or stops at a limit, is as it must be.
        if config.limit.is_some() || config.preserve_order {
            return Ok(plan);
        }
        return order_files(config, parallel);
    }
    let row_by_row = plan.is::<ProjectionExec>()
        || plan.is::<FilterExec>()
        || plan.is::<CooperativeExec>()
        || plan.is::<UnionExec>();
    let parallel = parallel.filter(|_| row_by_row && plan.fetch().is_none());
    Ok(plan
        .map_children(|child| order_scans(child, parallel).map(Transformed::yes))?
        .data)
}

fn order_files(config: &FileScanConfig, parallel: Option<Split>) -> Result<Arc<dyn ExecutionPlan>> {
    let mut files: Vec<PartitionedFile> = config
        .file_groups
        .iter()
        .flat_map(FileGroup::iter)
        .cloned()
        .collect();
    files.sort_by_cached_key(|file| (file_order(file), file.range().0));
    let bytes: u64 = files.iter().map(PartitionedFile::effective_size).sum();
    // The same number of partitions, since the operators above may count on it.
    let mut groups = vec![FileGroup::default(); config.file_groups.len().max(1)];
    let group_size = files.len().div_ceil(groups.len());
    (files.into_iter().enumerate()).for_each(|(at, file)| groups[at / group_size].push(file));
    // Without `preserve_order`, a partition that is done takes files from the others.
    let builder = FileScanConfigBuilder::from(config.clone()).with_file_groups(groups);
    let ordered = builder.with_preserve_order(true).build();
    if let Some(Split { options, is_short }) = parallel {
        let mut partitions = options.execution.target_partitions;
        if is_short {
            partitions = partitions.max(MOST_PARTITIONS.min((bytes / SHORT_BYTES) as usize));
        }
        let least = options.optimizer.repartition_file_min_size;
        if let Some(split) = ordered.repartitioned(partitions, least, None)? {
            return Ok(Arc::new(DataSourceExec::new(split)));
        }
    }
    Ok(DataSourceExec::from_data_source(ordered))
}

/// Says which files partition `at` of `plan` reads, since a decoder's error does not.
fn name_files(error: DataFusionError, plan: &dyn ExecutionPlan, at: usize) -> DataFusionError {
    use DataFusionError::{ArrowError, External, ParquetError};
    if let [child] = plan.children()[..] {
        return name_files(error, child.as_ref(), at);
    }
    let group = file_scan(plan).and_then(|config| config.file_groups.get(at));
    match (error.find_root(), group.map(FileGroup::files)) {
        (ParquetError(_) | ArrowError(..) | External(_), Some([only])) => {
            error.context(format!("reading {}", only.path()))
        }
        (ParquetError(_) | ArrowError(..) | External(_), Some([first, .., last])) => {
            error.context(format!(
                "reading one of the files from {} to {}",
                first.path(),
                last.path()
            ))
        }
        _ => error,
    }
}

pub fn file_scan(plan: &dyn ExecutionPlan) -> Option<&FileScanConfig> {
    plan.downcast_ref::<DataSourceExec>()?
        .data_source()
        .downcast_ref()
}

/// A plan that shows the optimizer no children.
#[derive(Debug)]
struct SealedExec(Arc<dyn ExecutionPlan>);

impl DisplayAs for SealedExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt_as(format, f)
    }
}

impl ExecutionPlan for SealedExec {
    fn name(&self) -> &str {
        "SealedExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    /// Lets a recursive CTE reach the scan of its last round.
    fn with_new_state(&self, state: Arc<dyn Any + Send + Sync>) -> Option<Arc<dyn ExecutionPlan>> {
        let offer = |plan: Arc<dyn ExecutionPlan>| match plan.with_new_state(Arc::clone(&state)) {
            Some(taken) => Ok(Transformed::yes(taken)),
            None => Ok(Transformed::no(plan)),
        };
        let inner = Arc::clone(&self.0).transform_down(offer).ok()?;
        inner.transformed.then(|| Arc::new(Self(inner.data)) as _)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        self.0.execute(partition, context)
    }

    fn partition_statistics(&self, partition: Option<usize>) -> Result<Arc<Statistics>> {
        self.0.partition_statistics(partition)
    }
}

/// The last optimizer rule: shows sealed plans to EXPLAIN and to whatever collects metrics.
#[derive(Debug)]
pub struct Unseal;

impl PhysicalOptimizerRule for Unseal {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let unseal = |plan: Arc<dyn ExecutionPlan>| match plan.downcast_ref::<SealedExec>() {
            Some(sealed) => Ok(Transformed::yes(Arc::clone(&sealed.0))),
            None => Ok(Transformed::no(plan)),
        };
        Ok(plan.transform_up(unseal)?.data)
    }

    fn name(&self) -> &str {
        "sieve_unseal"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
