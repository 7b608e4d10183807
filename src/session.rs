//! Adds everything to a session.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::DynamicFileCatalog;
use datafusion::common::{Result, plan_err};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::logical_expr::{DdlStatement, LogicalPlan, ScalarUDF};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};
use datafusion::prelude::SessionContext;

use crate::config::Settings;
use crate::formats::stores::StoreOptions;
use crate::formats::{
    LanceFormatFactory, LanceTableFactory, PathTables, register_file_tables, with_parquet_rules,
};
use crate::optimizer::{
    Unslice, disable_unsound_options, refuse_explained_change, repaired_aggregates, with_our_rules,
};
use crate::physical_plan::Unseal;
use crate::udtf::extreme_by::ExtremeBy;
use crate::udtf::node::CallPlanner;
use crate::udtf::{
    DistanceOperators, FunctionPlanner, ScoreFunction, TableLookup, WordingFunction,
};
use crate::vector_forms::{PathStep, ToVector};
use crate::writers::FaithfulSinks;
use sieve_runtime::Cache;

/// Adds the functions, optimizer rules, settings and Lance support to `ctx`, and replaces its
/// [`QueryPlanner`]. Tables stay registered, but statements prepared before are forgotten.
///
/// The functions take paths as well as names, so SQL can then read any file that the process can.
pub fn register(ctx: &SessionContext) -> Result<()> {
    install(ctx, Some(Arc::new(Planner)))
}

/// As [`register`], for an application with a [`QueryPlanner`] of its own. That planner must be
/// given [`extension_planner`], as in `examples/own_planner.rs`.
pub fn register_without_planner(ctx: &SessionContext) -> Result<()> {
    install(ctx, None)
}

/// Turns this crate's logical nodes into operators.
pub fn extension_planner() -> Arc<dyn ExtensionPlanner + Send + Sync> {
    Arc::new(CallPlanner)
}

/// Lets a quoted path or URL stand for a table anywhere, as in `SELECT * FROM 'docs.lance'`.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// # let ctx = datafusion::prelude::SessionContext::new();
/// datafusion_sieve::register(&ctx)?;
/// datafusion_sieve::enable_path_tables(&ctx);
/// assert_eq!(ctx.sql("SELECT * FROM 'data/articles'").await?.count().await?, 14);
/// # Ok(())
/// # }
/// ```
pub fn enable_path_tables(ctx: &SessionContext) {
    let catalogs = Arc::clone(ctx.state().catalog_list());
    let paths = Arc::new(PathTables(ctx.state_weak_ref()));
    ctx.register_catalog_list(Arc::new(DynamicFileCatalog::new(catalogs, paths)));
}

/// The functions that a plan may call, here or on an executor.
pub(crate) fn scalar_functions() -> impl Iterator<Item = ScalarUDF> {
    [
        Unslice::default().into(),
        #[cfg(feature = "embed")]
        crate::text::Embed::new(sieve_embed::Medium::Texts).into(),
        #[cfg(feature = "embed")]
        crate::text::Embed::new(sieve_embed::Medium::Pictures).into(),
        sieve_io::picture_forms::PictureCells::default().into(),
        sieve_io::picture_forms::PictureSize::default().into(),
        ToVector::default().into(),
        PathStep::default().into(),
        sieve_io::text_forms::Conformed::default().into(),
        sieve_io::text_forms::ConversationText::default().into(),
    ]
    .into_iter()
    .chain(ScoreFunction::all())
    .chain(WordingFunction::all())
}

fn install(
    ctx: &SessionContext,
    planner: Option<Arc<dyn QueryPlanner + Send + Sync>>,
) -> Result<()> {
    if ctx
        .state()
        .table_functions()
        .contains_key(TableLookup::NAME)
    {
        return Ok(());
    }
    scalar_functions().for_each(|function| ctx.register_udf(function));
    #[cfg(feature = "embed")]
    crate::text::show_downloads(ctx);
    (repaired_aggregates().into_iter()).for_each(|function| ctx.register_udaf(function));
    for function in ExtremeBy::all() {
        // An application may have its own, such as that of datafusion-functions-extra.
        if ctx.udaf(function.name()).is_err() {
            ctx.register_udaf(function);
        }
    }
    ctx.register_udtf(TableLookup::NAME, Arc::new(TableLookup));
    ctx.register_relation_planner(Arc::new(FunctionPlanner))?;
    let shared = ctx.state_ref();
    let mut state = shared.write();
    state.register_file_format(Arc::new(LanceFormatFactory), true)?;
    state
        .table_factories_mut()
        .insert("LANCE".to_owned(), Arc::new(LanceTableFactory));
    state.register_expr_planner(Arc::new(DistanceOperators))?;
    register_file_tables(&mut state);
    let config = state.config_mut();
    disable_unsound_options(config.options_mut());
    config.options_mut().extensions.insert(Settings::default());
    config.set_extension(Arc::new(Cache::default()));
    config.set_extension(Arc::new(StoreOptions::default()));
    let mut builder = rebuilder(&state)
        .with_optimizer_rules(with_our_rules(state.optimizers()))
        .with_physical_optimizer_rules(with_parquet_rules(state.physical_optimizers()))
        .with_physical_optimizer_rule(Arc::new(FaithfulSinks))
        .with_physical_optimizer_rule(Arc::new(Unseal));
    if let Some(planner) = planner {
        builder = builder.with_query_planner(planner);
    }
    *state = builder.build();
    Ok(())
}

/// A live session has no setter for its planner or for the order of its rules, so it is built again.
pub(crate) fn rebuilder(state: &SessionState) -> SessionStateBuilder {
    SessionStateBuilder::new_from_existing(state.clone())
        .with_session_id(state.session_id().to_owned())
}

#[derive(Debug)]
struct Planner;

#[async_trait]
impl QueryPlanner for Planner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        state: &SessionState,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if let LogicalPlan::Ddl(DdlStatement::CreateIndex(_)) = plan {
            return plan_err!(
                "run CREATE INDEX with datafusion_sieve::sql, since ctx.sql drops its options"
            );
        }
        refuse_explained_change(plan)?;
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![extension_planner()]);
        planner.create_physical_plan(plan, state).await
    }
}
