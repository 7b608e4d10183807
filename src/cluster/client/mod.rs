//! The client's side: which parts of a plan go to the cluster, and how they are run there.

mod connection;
mod deduplicate;
mod exchanges;
mod exec;
mod failure;
mod job;
mod kept;
mod placement;
mod results;
mod segments;
mod shards;
mod stages;
mod submitted;
mod surveys;
#[cfg(feature = "embed")]
mod texts;

use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use datafusion::prelude::SessionContext;
use futures::future::BoxFuture;

pub(super) use self::connection::Connection;
use self::placement::Placement;
pub(crate) use self::submitted::end_dropped_jobs;
use self::surveys::ClusterSurveyors;
use super::Address;
use crate::formats::RemoteSurveyors;
use crate::physical_plan::remote::Cluster;
use crate::session::rebuilder;
use crate::statement::RemoteBuilder;

/// Has the statements of `ctx` use the cluster whose scheduler is at `url`, such as
/// `df://localhost:50050`. Fails if the scheduler does not answer.
///
/// Calls [`register`](crate::register), unless that or its like has been called.
///
/// ```no_run
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// # let ctx = datafusion::prelude::SessionContext::new();
/// datafusion_sieve::cluster::connect(&ctx, "df://localhost:50050").await?;
/// let statement = "SELECT id FROM deduplicate('s3://bucket/docs/', embedding, 0.95) WHERE keep";
/// datafusion_sieve::sql(&ctx, statement).await?.show().await?;
/// # Ok(())
/// # }
/// ```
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
        config.set_extension(Arc::new(RemoteBuilder(Arc::clone(&connection) as _)));
        let surveyors = ClusterSurveyors(connection.address.clone());
        config.set_extension(Arc::new(RemoteSurveyors(Arc::new(surveyors))));
        let placement = Arc::new(Placement::new(&connection));
        config.set_extension(Arc::new(Cluster(Arc::clone(&placement) as _)));
        // The first two need operators to share memory, and views would send whole buffers.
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
            .with_physical_optimizer_rule(placement)
            .build();
        Ok(())
    })
}
