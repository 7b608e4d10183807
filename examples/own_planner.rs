//! Uses the extension in an application that has a `QueryPlanner` of its own.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::SessionContext;

#[derive(Debug)]
struct AppPlanner;

#[async_trait]
impl QueryPlanner for AppPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        state: &SessionState,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        println!("planned by the application");
        // The application's own extension planners go in this list too.
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![
            datafusion_sieve::extension_planner(),
        ]);
        planner.create_physical_plan(plan, state).await
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let state = SessionStateBuilder::new()
        .with_default_features()
        .with_query_planner(Arc::new(AppPlanner));
    let ctx = SessionContext::from(state.build());
    datafusion_sieve::register_without_planner(&ctx)?;

    let sql =
        "SELECT count(*) AS matches FROM vector_search('data/sample.parquet', embedding, 0.9)";
    ctx.sql(sql).await?.show().await
}
