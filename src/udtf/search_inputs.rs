//! The `table`, `query_col` and `column` arguments that the searching functions share.

use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::sqlparser::ast::{Expr as SqlExpr, Ident};

use super::arguments::Arguments;
use super::exprs::string_literal;
use super::node::Planning;
use super::relation::{Relation, check_same_length, name_parts, single_vector};
use super::vector_columns::{VectorColumns, stored_name};
use crate::metric::Metric;
use crate::physical_plan::{QuerySource, SearchInputs};

/// What `query_col` says.
pub(crate) struct QueryArgument {
    /// `None` for a self-search.
    pub relation: Option<Relation>,
    /// The queries' column, if it is named.
    pub column: Option<String>,
}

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
        let queries = query_side(arguments.required("query_col")?, &shards, context)?;
        Self::resolve(shards, column, queries, &arguments.vector_columns(context)?)
    }

    /// `column` is the vector column of the shards, if it was named.
    pub fn resolve(
        mut shards: Vec<Relation>,
        column: Option<String>,
        queries: QueryArgument,
        vectors: &VectorColumns,
    ) -> Result<(Self, Vec<LogicalPlan>)> {
        let name = queries.column.as_deref();
        let column = column.as_deref();
        let Some(mut other) = queries.relation else {
            return Self::resolve_own(shards, column, name, vectors);
        };
        other.check_names()?;
        let query_field = vectors.of(&mut other, name, column)?;
        let sides = Self {
            columns: shard_columns(&mut shards, column, Some(&query_field), vectors)?,
            queries: QuerySource::Child(query_field.name().clone()),
        };
        let inputs = [other].into_iter().chain(shards);
        Ok((sides, inputs.map(|relation| relation.plan).collect()))
    }

    /// A self-search, whose queries are in the shards' column `name`.
    fn resolve_own(
        mut shards: Vec<Relation>,
        column: Option<&str>,
        name: Option<&str>,
        vectors: &VectorColumns,
    ) -> Result<(Self, Vec<LogicalPlan>)> {
        shards[0].check_names()?;
        let queried = vectors.find(&shards[0], name, column)?.name;
        let is_searched = match column {
            Some(column) => vectors.find(&shards[0], Some(column), None)?.name == queried,
            None => true,
        };
        let mut columns = shard_columns(&mut shards, name.or(Some(&queried)), None, vectors)?;
        let field = Arc::clone(shards[0].column(&columns[0])?);
        let queries = if is_searched {
            QuerySource::Own
        } else {
            columns = shard_columns(&mut shards, column, Some(&field), vectors)?;
            QuerySource::OwnColumn(field)
        };
        let inputs = shards.into_iter().map(|relation| relation.plan);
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
        metric: Metric,
    ) -> Result<(SearchInputs, Vec<Arc<dyn ExecutionPlan>>)> {
        // Queries from another column are read by position, which knows of no filter.
        let prefilter = !matches!(self.queries, QuerySource::OwnColumn(_));
        if !prefilter && metric != Metric::Cosine {
            return plan_err!(
                "under metric '{}', give another column of the table as a (subquery) of queries",
                metric.name()
            );
        }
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
                metric,
            },
            children.collect(),
        ))
    }
}

/// Each shard's vector column, checked against the queries' or else the first shard's.
pub(super) fn shard_columns(
    shards: &mut [Relation],
    column: Option<&str>,
    queries: Option<&FieldRef>,
    vectors: &VectorColumns,
) -> Result<Vec<String>> {
    let mut like = queries.cloned();
    let mut columns = Vec::new();
    for shard in shards {
        shard.check_names()?;
        let hint = like.as_ref().map(|field| stored_name(field.name()));
        let field = vectors.of(shard, column, hint)?;
        let like = like.get_or_insert_with(|| Arc::clone(&field));
        check_same_length(like, &field, ["the query column", "the searched column"])?;
        columns.push(field.name().clone());
    }
    Ok(columns)
}

pub(super) fn query_side(
    expr: SqlExpr,
    shards: &[Relation],
    context: &mut dyn RelationPlannerContext,
) -> Result<QueryArgument> {
    let whole = |relation| QueryArgument {
        relation: Some(relation),
        column: None,
    };
    let (table, column): (Vec<Ident>, String) = match expr {
        SqlExpr::Identifier(column) => (Vec::new(), context.normalize_ident(column)),
        SqlExpr::CompoundIdentifier(mut parts) => {
            let column = parts.pop().map(|last| context.normalize_ident(last));
            (parts, column.unwrap_or_default())
        }
        SqlExpr::Subquery(_) => return Relation::plan(expr, context).map(whole),
        other => match string_literal(&other) {
            None => return single_vector(other, context).map(whole),
            Some(text) => match text.rsplit_once('.').filter(|_| !shards[0].has_path(text)) {
                Some((table, column)) => (name_parts(table), column.to_owned()),
                None => (Vec::new(), text.to_owned()),
            },
        },
    };
    let is_own = table.is_empty() || matches!(shards, [only] if only.is_named(&table, context));
    Ok(QueryArgument {
        relation: (!is_own)
            .then(|| Relation::named(table, context))
            .transpose()?,
        column: Some(column),
    })
}
