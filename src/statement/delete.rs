//! `DELETE` on a Lance table: a query for the rows' positions in one version, and then one commit.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use datafusion::common::cast::as_uint64_array;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, internal_err, plan_err};
use datafusion::dataframe::DataFrame;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, WriteOp};
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::{DFParser, Statement};
use datafusion::sql::sqlparser::ast::{
    Delete, FromTable, LimitClause, SetExpr, Statement as SqlStatement, TableFactor,
};
use futures::TryStreamExt;
use roaring::RoaringTreemap;

use crate::formats::{LanceTable, NumberedRows};

/// Plans any statement. Of a DELETE's table, DataFusion 54 reads only the name, so its alias is
/// planned here and its other clauses are refused.
pub(super) async fn plan(state: &SessionState, mut statement: Statement) -> Result<LogicalPlan> {
    let Some(delete) = find_delete(&mut statement) else {
        return state.statement_to_plan(statement).await;
    };
    let (FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from)) = &delete.from;
    let Some(table @ TableFactor::Table { name, alias, .. }) = from.first().map(|t| &t.relation)
    else {
        return state.statement_to_plan(statement).await;
    };
    // Comparing the text also catches whatever clauses a later parser adds.
    let plain = match alias {
        Some(alias) if alias.explicit => format!("{name} AS {}", alias.name),
        Some(alias) => format!("{name} {}", alias.name),
        None => name.to_string(),
    };
    if table.to_string() != plain {
        return plan_err!(
            "DELETE takes only a table's name and an alias, not `{table}`; choose the rows with WHERE"
        );
    }
    if alias.is_none() {
        return state.statement_to_plan(statement).await;
    }
    let query = take_query(delete)?;
    let rows = match state.statement_to_plan(query).await? {
        LogicalPlan::Limit(mut limit) => {
            limit.input = Arc::new(limit.input.inputs()[0].clone());
            LogicalPlan::Limit(limit)
        }
        projection => projection.inputs()[0].clone(),
    };
    let choose = |plan| match plan {
        LogicalPlan::Dml(mut change) => {
            change.input = Arc::new(rows.clone());
            Ok(Transformed::yes(LogicalPlan::Dml(change)))
        }
        other => Ok(Transformed::no(other)),
    };
    let plan = state.statement_to_plan(statement).await?;
    Ok(plan.transform_up(choose)?.data)
}

fn find_delete(statement: &mut Statement) -> Option<&mut Delete> {
    match statement {
        Statement::Explain(explain) => find_delete(&mut explain.statement),
        Statement::Statement(inner) => match &mut **inner {
            SqlStatement::Delete(delete) => Some(delete),
            _ => None,
        },
        _ => None,
    }
}

/// Moves the WHERE and LIMIT of `delete` into a `SELECT *` from its table.
fn take_query(delete: &mut Delete) -> Result<Statement> {
    if let Some(Statement::Statement(mut statement)) = DFParser::parse_sql("SELECT *")?.pop_front()
        && let SqlStatement::Query(query) = &mut *statement
        && let SetExpr::Select(select) = &mut *query.body
    {
        let (FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from)) = &delete.from;
        select.from.clone_from(from);
        select.selection = delete.selection.take();
        query.limit_clause = delete.limit.take().map(|limit| LimitClause::LimitOffset {
            limit: Some(limit),
            offset: None,
            limit_by: Vec::new(),
        });
        return Ok(Statement::Statement(statement));
    }
    internal_err!("a SELECT was parsed as something else")
}

/// Runs `plan` and returns the count of rows, if it is such a statement.
pub(super) async fn from_lance(
    ctx: &SessionContext,
    plan: &LogicalPlan,
) -> Result<Option<DataFrame>> {
    let LogicalPlan::Dml(change) = plan else {
        return Ok(None);
    };
    let provider = source_as_provider(&change.target).ok();
    let table = provider
        .as_ref()
        .and_then(|p| p.downcast_ref::<LanceTable>());
    let Some(table) = table.filter(|_| change.op == WriteOp::Delete) else {
        return Ok(None);
    };
    // Taken before any subquery reads the table, so that the commit notices every change since.
    let dataset = table.writable().await?;
    let rows = over(&change.input, NumberedRows::new(dataset.clone()))?;
    let position = rows.schema().columns().pop();
    let positions = LogicalPlanBuilder::from(rows).project(position.map(Expr::Column))?;
    let frame = DataFrame::new(ctx.state(), positions.build()?);
    let mut batches = frame.execute_stream().await?;
    let mut deleted = RoaringTreemap::new();
    while let Some(batch) = batches.try_next().await? {
        deleted.extend(as_uint64_array(batch.column(0))?.values());
    }
    let count: ArrayRef = Arc::new(UInt64Array::from(vec![deleted.len()]));
    if !deleted.is_empty() {
        dataset.delete(deleted).await?;
    }
    ctx.read_batch(RecordBatch::try_from_iter([("count", count)])?)
        .map(Some)
}

/// Returns the rows that a DELETE chooses, from `table` in place of its own.
fn over(chosen: &LogicalPlan, table: NumberedRows) -> Result<LogicalPlan> {
    match chosen {
        LogicalPlan::TableScan(scan) => {
            let source = provider_as_source(Arc::new(table));
            LogicalPlanBuilder::scan(scan.table_name.clone(), source, None)?.build()
        }
        LogicalPlan::Filter(_) | LogicalPlan::Limit(_) | LogicalPlan::SubqueryAlias(_) => {
            let input = over(chosen.inputs()[0], table)?;
            chosen.with_new_exprs(chosen.expressions(), vec![input])
        }
        other => internal_err!("a DELETE was planned with {}", other.display()),
    }
}
