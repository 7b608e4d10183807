//! The client's side: which parts of a plan go to the cluster, and how they are run there.

mod connection;
mod exec;
mod failure;
mod job;
mod pairs;
mod placement;
mod results;
mod stages;

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::common::{Result, plan_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use sieve_lance::{BuiltSegment, Dataset};

pub(super) use self::connection::Connection;
use self::placement::Placement;
use super::Address;
use super::codec::EncodedPlan;
use super::tasks::Task;
use super::tasks::segments::{self, SegmentsTask};
use crate::config::{Settings, Split};
use crate::formats::origin::DatasetVersion;
use crate::lance_index::Recipe;
use crate::session::rebuilder;

/// Has the statements of `ctx` use the cluster whose scheduler is at `url`, such as
/// `df://localhost:50050`. Fails if the scheduler does not answer.
///
/// Calls [`register`](crate::register), unless that or its like has been called.
pub fn connect<'a>(ctx: &'a SessionContext, url: &'a str) -> BoxFuture<'a, Result<()>> {
    Box::pin(async move {
        if ctx.copied_config().get_extension::<Connection>().is_some() {
            return plan_err!("the session already has a cluster; make a new session for another");
        }
        let connection = Arc::new(Connection::open(&Address::parse(url)?).await?);
        crate::register(ctx)?;
        let shared = ctx.state_ref();
        let mut state = shared.write();
        let config = state.config_mut();
        config.set_extension(Arc::clone(&connection));
        // These need operators to share memory, or rows to share buffers.
        for key in [
            "optimizer.enable_round_robin_repartition",
            "optimizer.enable_dynamic_filter_pushdown",
            "execution.parquet.schema_force_view_types",
        ] {
            config
                .options_mut()
                .set(&format!("datafusion.{key}"), "false")?;
        }
        *state = rebuilder(&state)
            .with_physical_optimizer_rule(Arc::new(Placement(connection)))
            .build();
        Ok(())
    })
}

/// The segments of a new index, each of whole fragments. `None` if the session has no cluster.
pub(crate) async fn build_segments(
    context: &Arc<TaskContext>,
    dataset: &Dataset,
    recipe: &Recipe,
) -> Result<Option<Vec<BuiltSegment>>> {
    let (config, settings) = (
        context.session_config(),
        Settings::of(context.session_config().options()),
    );
    let Some(connection) = config
        .get_extension::<Connection>()
        .filter(|_| settings.split != Split::None)
    else {
        return Ok(None);
    };
    let all: Vec<u32> = dataset.fragments().into_iter().collect();
    let fragments: Vec<Vec<u32>> = all
        .chunks(all.len().div_ceil(settings.tasks).max(1))
        .map(<[_]>::to_vec)
        .collect();
    let tasks = fragments.len();
    let task = SegmentsTask {
        dataset: DatasetVersion::of(dataset)?,
        recipe: recipe.clone(),
        fragments,
    };
    let plan = Task::Segments(Box::new(task)).times(tasks, &segments::schema(), Vec::new())?;
    let mut batches = job::run(
        &connection,
        &EncodedPlan::of(&plan)?,
        context,
        &ExecutionPlanMetricsSet::new(),
    )
    .await?;
    let mut built = Vec::new();
    while let Some(batch) = batches.try_next().await? {
        for bytes in batch.column(0).as_binary::<i32>().iter().flatten() {
            built.push(BuiltSegment::from_bytes(bytes)?);
        }
    }
    Ok(Some(built))
}
