//! Runs the statements that DataFusion parses but cannot plan, and prepares the others.

mod delete;
mod dictionary_keys;
mod ignored_clauses;
mod index_ddl;
mod nearest;
mod nesting;
mod pgvector;
mod set_operations;
mod show_functions;
mod vacuum;

use std::collections::{HashMap, VecDeque};
use std::ops::ControlFlow;

use datafusion::common::config::SqlParserOptions;
use datafusion::common::{Result, ScalarValue, not_impl_err, plan_datafusion_err, plan_err};
use datafusion::dataframe::DataFrame;
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::{CopyToSource, DFParserBuilder, Statement};
use datafusion::sql::sqlparser::ast::{Statement as SqlStatement, Value, VisitMut, VisitorMut};
use datafusion::sql::sqlparser::dialect::dialect_from_str;
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::Tokenizer;
use futures::future::BoxFuture;

pub(crate) use self::index_ddl::{RemoteBuilder, SegmentBuilder};
use crate::formats::stores;
use crate::udtf::field_access::FieldsOfItems;
use crate::udtf::help;

/// Runs one statement as [`SessionContext::sql`] does, and also `CREATE INDEX`, `DROP INDEX`,
/// `OPTIMIZE TABLE`, `VACUUM`, `DELETE` on a Lance table, `JOIN ... NEAREST`, pgvector's `<->`, `<#>` and `::vector`, and
/// object store options such as `'aws.region'`.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// # let ctx = datafusion::prelude::SessionContext::new();
/// datafusion_sieve::register(&ctx)?;
/// let near = datafusion_sieve::sql(&ctx, "SELECT 1 WHERE '[1, 2]'::vector <-> '[4, 6]' = 5").await?;
/// assert_eq!(near.count().await?, 1);
/// # Ok(())
/// # }
/// ```
pub async fn sql(ctx: &SessionContext, sql: &str) -> Result<DataFrame> {
    sql_with_parameters(ctx, sql, HashMap::new()).await
}

/// Runs a statement as [`sql`] does, with values for its placeholders, named without the `$`, as `1` or `tau`. They are
/// bound before a statement such as `CREATE TABLE AS` runs.
#[inline(never)]
pub fn sql_with_parameters<'a>(
    ctx: &'a SessionContext,
    sql: &'a str,
    parameters: HashMap<String, ScalarValue>,
) -> BoxFuture<'a, Result<DataFrame>> {
    Box::pin(async move {
        let mut statements = parse(sql, &ctx.copied_config().options().sql_parser)?;
        match statements.pop_front() {
            Some(only) if statements.is_empty() => execute(ctx, only, parameters).await,
            Some(_) => not_impl_err!("The context currently only supports a single SQL statement"),
            None => plan_err!("No SQL statements were provided in the query string"),
        }
    })
}

pub(crate) fn parse(sql: &str, options: &SqlParserOptions) -> Result<VecDeque<Statement>> {
    let dialect = dialect_from_str(options.dialect)
        .ok_or_else(|| plan_datafusion_err!("unknown dialect {}", options.dialect))?;
    let tokens = Tokenizer::new(&*dialect, sql).tokenize_with_location();
    let tokens = pgvector::join_operators(tokens.map_err(ParserError::from)?);
    let mut tokens = nearest::respell(tokens);
    vacuum::respell_retention(&mut tokens);
    nesting::check(&tokens)?;
    let lacks_parentheses = help::call_with_bare_subquery(&tokens);
    let reworded = nearest::rewording(&tokens);
    let parser = DFParserBuilder::new(tokens).with_dialect(&*dialect);
    let parser = parser.with_recursion_limit(options.recursion_limit);
    let mut statements = match (parser.build()?.parse_statements(), lacks_parentheses) {
        (Err(_), Some(function)) => plan_err!(
            "a subquery needs parentheses of its own inside the call, as in {function}((SELECT ...))"
        ),
        (statements, _) => statements.map_err(reworded),
    }?;
    statements.iter_mut().try_for_each(nearest::plan_joins)?;
    Ok(statements)
}

/// Takes `visitor` through the queries and expressions of `statement`.
fn visit<V: VisitorMut>(statement: &mut Statement, visitor: &mut V) -> ControlFlow<V::Break> {
    match statement {
        Statement::Statement(inner) => inner.visit(visitor),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => query.visit(visitor),
            CopyToSource::Relation(_) => ControlFlow::Continue(()),
        },
        Statement::Explain(explain) => visit(&mut explain.statement, visitor),
        Statement::CreateExternalTable(_) | Statement::Reset(_) => ControlFlow::Continue(()),
    }
}

/// Runs a statement that is already parsed, as [`sql`] does.
// The future is boxed here, or each crate that called it would compile all the code that it can reach.
#[inline(never)]
pub fn execute_statement(
    ctx: &SessionContext,
    statement: Statement,
) -> BoxFuture<'_, Result<DataFrame>> {
    Box::pin(execute(ctx, statement, HashMap::new()))
}

async fn execute(
    ctx: &SessionContext,
    mut statement: Statement,
    parameters: HashMap<String, ScalarValue>,
) -> Result<DataFrame> {
    if let Statement::Statement(inner) = &statement
        && let Some(outcome) = index_ddl::run(ctx, inner).await
    {
        return outcome.and_then(|()| ctx.read_batches([]));
    }
    if let Statement::Statement(inner) = &statement
        && let SqlStatement::Vacuum(vacuum) = &**inner
    {
        return vacuum::run(ctx, vacuum).await;
    }
    if let Statement::Statement(inner) = &statement
        && let SqlStatement::ShowFunctions { filter } = &**inner
    {
        return show_functions::run(ctx, filter.as_ref()).await;
    }
    take_store_options(ctx, &mut statement)?;
    let state = ctx.state();
    sieve_io::statements::complete_paths(ctx, &mut statement);
    ignored_clauses::check(&state, &statement)?;
    pgvector::plan_casts(&mut statement);
    let _ = visit(&mut statement, &mut FieldsOfItems);
    let planned = delete::plan(&state, statement).await;
    let mut plan = planned.map_err(|error| help::explain_call(error, &state))?;
    if !parameters.is_empty() {
        plan = plan.with_param_values(parameters)?;
    }
    let plan = set_operations::count_repeated_rows(plan)?;
    let plan = dictionary_keys::widen_for_grouping(plan)?;
    match delete::from_lance(ctx, &plan).await? {
        Some(count) => Ok(count),
        None => ctx.execute_logical_plan(plan).await,
    }
}

/// Sets up the store that a statement names, and removes its options, so that no plan holds a secret.
fn take_store_options(ctx: &SessionContext, statement: &mut Statement) -> Result<()> {
    let (location, options): (&str, &mut Vec<(String, Value)>) = match statement {
        Statement::CreateExternalTable(create) => (&create.location, &mut create.options),
        Statement::CopyTo(copy) => (&copy.target, &mut copy.options),
        Statement::Explain(explain) => return take_store_options(ctx, &mut explain.statement),
        _ => return Ok(()),
    };
    let mut taken = HashMap::new();
    options.retain(|(key, value)| {
        let text = value
            .clone()
            .into_string()
            .unwrap_or_else(|| value.to_string());
        stores::client_key(key)
            .map(|key| taken.insert(key, text))
            .is_none()
    });
    match stores::remote_url(location) {
        _ if taken.is_empty() => stores::ensure(&ctx.state(), location),
        Some(url) => stores::configure(&ctx.state(), &url, taken),
        None => plan_err!("'{location}' is a local path, so it takes no object store options"),
    }
}
