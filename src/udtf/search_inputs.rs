//! The `table`, `query_col` and `column` arguments that the searching functions share.

use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::sqlparser::ast::{Expr as SqlExpr, Ident};

use super::arguments::{Arguments, string_literal};
use super::node::Planning;
use super::relation::{Relation, check_same_length, name_parts, single_vector};
use crate::physical_plan::{QuerySource, SearchInputs};

/// The inputs are the query relation, if there is one, and then the shards.
#[derive(Clone, Debug)]
pub(crate) struct Sides {
    pub queries: QuerySource,
    /// Each shard's vector column.
    pub columns: Vec<String>,
}

impl Sides {
    pub(super) fn plan(
        arguments: &mut Arguments,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<(Self, Vec<LogicalPlan>)> {
        let shards = Relation::plan_shards(arguments.required("table")?, context)?;
        let column = arguments.text("column", context)?;
        let (other, name) = query_side(arguments.required("query_col")?, &shards, context)?;
        Self::resolve(shards, column, other, name)
    }

    /// `other` has the queries, in its column `name`, unless they are the shards' own rows.
    pub fn resolve(
        shards: Vec<Relation>,
        column: Option<String>,
        other: Option<Relation>,
        name: Option<String>,
    ) -> Result<(Self, Vec<LogicalPlan>)> {
        let relation = other.as_ref().unwrap_or(&shards[0]);
        relation.check_names()?;
        let query_field = relation.vector_column(name.as_deref(), column.as_deref())?;
        let query_column = query_field.name().clone();
        // A self-search is of the column it names, whatever others there are.
        let column = column.or_else(|| other.is_none().then(|| query_column.clone()));
        let columns = shard_columns(&shards, column.as_deref(), Some(query_field))?;
        let queries = match other {
            Some(_) => QuerySource::Child(query_column),
            None if query_column == columns[0] => QuerySource::Own,
            None => QuerySource::OwnColumn(Arc::clone(query_field)),
        };
        let inputs = other
            .into_iter()
            .chain(shards)
            .map(|relation| relation.plan);
        Ok((Self { queries, columns }, inputs.collect()))
    }

    pub fn first_shard(&self) -> usize {
        usize::from(matches!(self.queries, QuerySource::Child(_)))
    }

    pub fn query_column(&self) -> &str {
        match &self.queries {
            QuerySource::Child(column) => column,
            QuerySource::Own => &self.columns[0],
            QuerySource::OwnColumn(field) => field.name(),
        }
    }

    /// The vector columns that the search reads from input number `input`.
    pub fn vector_columns(&self, input: usize) -> Vec<String> {
        match (input.checked_sub(self.first_shard()), &self.queries) {
            (None, _) => vec![self.query_column().to_owned()],
            (Some(shard), QuerySource::OwnColumn(field)) => {
                vec![self.columns[shard].clone(), field.name().clone()]
            }
            (Some(shard), _) => vec![self.columns[shard].clone()],
        }
    }

    pub(super) async fn physical(
        &self,
        call: &Planning<'_>,
    ) -> Result<(SearchInputs, Vec<Arc<dyn ExecutionPlan>>)> {
        // Queries from another column are read by position, which knows of no filter.
        let prefilter = !matches!(self.queries, QuerySource::OwnColumn(_));
        let (corpus, tables) = call
            .corpus(self.first_shard(), &self.columns, prefilter)
            .await?;
        let children = call.physical_inputs[..self.first_shard()]
            .iter()
            .cloned()
            .chain(tables);
        let queries = self.queries.clone();
        Ok((
            SearchInputs {
                queries,
                corpus,
                own_filter: None,
            },
            children.collect(),
        ))
    }
}

/// Each shard's vector column, checked against the queries' if there are any.
pub(super) fn shard_columns(
    shards: &[Relation],
    column: Option<&str>,
    queries: Option<&FieldRef>,
) -> Result<Vec<String>> {
    let resolve = |shard: &Relation| {
        shard.check_names()?;
        let field = shard.vector_column(column, queries.map(|field| field.name().as_str()))?;
        if let Some(queries) = queries {
            check_same_length(queries, field, ["the query column", "the searched column"])?;
        }
        Ok(field.name().clone())
    };
    shards.iter().map(resolve).collect()
}

/// The relation of the queries, or `None` for a self-search, and their column if it is named.
fn query_side(
    expr: SqlExpr,
    shards: &[Relation],
    context: &mut dyn RelationPlannerContext,
) -> Result<(Option<Relation>, Option<String>)> {
    let (table, column): (Vec<Ident>, String) = match expr {
        SqlExpr::Identifier(column) => (Vec::new(), context.normalize_ident(column)),
        SqlExpr::CompoundIdentifier(mut parts) => {
            let column = parts.pop().map(|last| context.normalize_ident(last));
            (parts, column.unwrap_or_default())
        }
        SqlExpr::Subquery(_) => return Ok((Some(Relation::plan(expr, context)?), None)),
        other => match string_literal(&other) {
            None => return Ok((Some(single_vector(other, context)?), None)),
            Some(text) => match text
                .rsplit_once('.')
                .filter(|_| shards[0].column(text).is_err())
            {
                Some((table, column)) => (name_parts(table), column.to_owned()),
                None => (Vec::new(), text.to_owned()),
            },
        },
    };
    if table.is_empty() || matches!(shards, [only] if only.is_named(&table, context)) {
        return Ok((None, Some(column)));
    }
    Ok((Some(Relation::named(table, context)?), Some(column)))
}
