//! Finds the tables that a statement names only as arguments.
//!
//! DataFusion fetches the tables in FROM positions before it plans, and planning is synchronous
//! and has no catalog. A table function is the one thing there that is handed the session.

use std::sync::{Arc, LazyLock, mpsc};
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, TableReference, plan_datafusion_err, plan_err};
use datafusion::datasource::source_as_provider;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableType, lit};
use datafusion::physical_plan::ExecutionPlan;
use futures::FutureExt;
use tokio::runtime::{Builder, Handle, Runtime, RuntimeFlavor};

use crate::formats;

#[derive(Debug)]
pub(crate) struct TableLookup;

impl TableLookup {
    pub const NAME: &'static str = "sieve_table_lookup";

    /// A scan of the catalog's table `name`, or else of the files at `path`.
    pub(super) fn scan(
        context: &dyn RelationPlannerContext,
        name: TableReference,
        path: &str,
    ) -> Result<LogicalPlan> {
        let arguments = vec![lit(name.to_quoted_string()), lit(path)];
        let source = context
            .context_provider()
            .get_table_function_source(Self::NAME, arguments)?;
        LogicalPlanBuilder::scan(name, source, None)?.build()
    }

    /// The session in which the statement is being planned.
    pub(super) fn session(context: &dyn RelationPlannerContext) -> Result<SessionState> {
        let source = context
            .context_provider()
            .get_table_function_source(Self::NAME, Vec::new())?;
        match source_as_provider(&source)?.downcast_ref::<SessionCarrier>() {
            Some(carrier) => Ok(carrier.0.clone()),
            None => plan_err!("{} has been replaced by another function", Self::NAME),
        }
    }
}

impl TableFunctionImpl for TableLookup {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let text = |at: usize| {
            Some(
                args.exprs()
                    .get(at)?
                    .as_literal()?
                    .try_as_str()??
                    .to_owned(),
            )
        };
        let state = args.session().as_any().downcast_ref::<SessionState>();
        if let ([], Some(state)) = (args.exprs(), state) {
            return Ok(Arc::new(SessionCarrier(state.clone())));
        }
        let (Some(name), Some(path), Some(state)) = (text(0), text(1), state) else {
            return plan_err!("{} is internal; select from the table itself", Self::NAME);
        };
        let name = TableReference::parse_str(&name);
        let schema = state.schema_for_ref(name.clone()).ok();
        if let Some(schema) = schema
            .as_ref()
            .filter(|schema| schema.table_exist(name.table()))
            && let Some(Ok(Some(table))) = schema.table(name.table()).now_or_never()
        {
            return Ok(table);
        }
        let state = state.clone();
        wait_for(async move {
            if let Some(schema) = &schema
                && let Some(table) = schema.table(name.table()).await?
            {
                return Ok(table);
            }
            formats::open(&state, &path).await?.ok_or_else(|| {
                let known = schema
                    .map(|schema| schema.table_names())
                    .unwrap_or_default();
                if known.is_empty() {
                    plan_datafusion_err!(
                        "table '{path}' not found; register it, or quote the path of a file"
                    )
                } else {
                    plan_datafusion_err!(
                        "table '{path}' not found; the tables are {}",
                        known.join(", ")
                    )
                }
            })
        })
    }
}

/// A table only in name, since a table function can return nothing else.
#[derive(Debug)]
struct SessionCarrier(SessionState);

#[async_trait]
impl TableProvider for SessionCarrier {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::empty())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan_err!(
            "{} is internal; select from the table itself",
            TableLookup::NAME
        )
    }
}

/// Runs `future` on another thread. If the caller's runtime has none, a spare runtime does, which
/// lives on because connections that the future opens are tied to it.
pub(super) fn wait_for<T: Send + 'static>(
    future: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    /// A catalog that needs the caller's only thread would otherwise wait for ever.
    const PATIENCE: Duration = Duration::from_secs(1800);
    static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
        Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("sieve-lookup")
            .enable_all()
            .build()
    });
    let (sender, receiver) = mpsc::channel();
    let task = async move { sender.send(future.await).ok() };
    let wait = || receiver.recv_timeout(PATIENCE);
    let outcome = match Handle::try_current() {
        Ok(handle) if handle.runtime_flavor() == RuntimeFlavor::MultiThread => {
            handle.spawn(task);
            tokio::task::block_in_place(wait)
        }
        _ => {
            RUNTIME
                .as_ref()
                .map_err(|error| plan_datafusion_err!("{error}"))?
                .spawn(task);
            wait()
        }
    };
    outcome.map_err(|_| {
        plan_datafusion_err!("the table could not be looked up; pass it as (SELECT * FROM ...)")
    })?
}
