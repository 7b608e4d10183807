//! What is different when a search compares wording: its columns are texts, and it has an operator of its own.

use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::sqlparser::ast::Expr as SqlExpr;
use sieve_engine::search::{Keep, SearchParams};
use sieve_io::text_forms::is_readable;

use super::function::SearchFunction;
use crate::measure::Measure;
use crate::physical_plan::{
    QuerySource, WholeInputExec, WordingQueries, WordingSearch, recall_under,
};
use crate::spec::Spec;
use crate::udtf::arguments::Arguments;
use crate::udtf::constants::Constants;
use crate::udtf::deduplicate::compared_columns;
use crate::udtf::exprs::string_literal;
use crate::udtf::node::Planning;
use crate::udtf::relation::Relation;
use crate::udtf::search_inputs::{Sides, query_side};
use crate::vector_forms::ColumnPath;

/// Fails on the arguments that cannot go with `metric`, if that is one of wording.
pub(super) fn check_arguments(metric: Measure, arguments: &Arguments) -> Result<()> {
    if metric == Measure::Wording(sieve_shingles::Measure::Identical) {
        return plan_err!(
            "vector_search has no metric 'identical'; join the tables on =, or use deduplicate"
        );
    }
    if metric.of_vectors().is_none() && arguments.peek("encoding").is_some() {
        return plan_err!(
            "metric '{}' reads no vectors, so leave out `encoding`",
            metric.name()
        );
    }
    Ok(())
}

/// As [`Sides::plan`], for columns of text.
pub(super) fn sides(
    metric: Measure,
    arguments: &mut Arguments,
    context: &mut dyn RelationPlannerContext,
) -> Result<(Sides, Vec<LogicalPlan>)> {
    let mut shards = Relation::plan_shards(arguments.required("table")?, context)?;
    let column = arguments.text("column", context)?;
    let query = arguments.required("query_col")?;
    let is_name = matches!(
        query,
        SqlExpr::Identifier(_) | SqlExpr::CompoundIdentifier(_)
    );
    if !is_name && !matches!(query, SqlExpr::Subquery(_)) && string_literal(&query).is_none() {
        return plan_err!(
            "under metric '{}', query_col must be a column or a subquery, such as (SELECT {query} AS text)",
            metric.name()
        );
    }
    let queries = query_side(query, &shards, context)?;
    let name = queries.column.as_deref();
    let Some(mut other) = queries.relation else {
        let spelled = |path: &str| {
            Some(
                ColumnPath::resolve(shards[0].plan.schema(), path)
                    .ok()?
                    .name,
            )
        };
        if let Some(name) = name.filter(|name| spelled(name).is_none()) {
            return plan_err!(
                "{} has no column '{name}'; to search for one text, give (SELECT '...' AS text)",
                shards[0].describe()
            );
        }
        let is_another =
            (column.as_deref()).is_some_and(|column| spelled(column) != name.and_then(spelled));
        if is_another || !metric.is_symmetric() {
            return plan_err!(
                "under metric '{}', give these queries as another table's column or as a (subquery)",
                metric.name()
            );
        }
        let sides = Sides {
            queries: QuerySource::Own,
            columns: shard_texts(metric, &mut shards, name, None)?,
        };
        return Ok((sides, shards.into_iter().map(|shard| shard.plan).collect()));
    };
    let query_text = text_column(metric, &mut other, name)?;
    let sides = Sides {
        columns: shard_texts(
            metric,
            &mut shards,
            column.as_deref(),
            name.or(Some(&query_text)),
        )?,
        queries: QuerySource::Child(query_text),
    };
    let inputs = [other].into_iter().chain(shards);
    Ok((sides, inputs.map(|relation| relation.plan).collect()))
}

/// Each shard's text: `column`, or else the one named `hint`, or else its only one.
pub(super) fn shard_texts(
    metric: Measure,
    shards: &mut [Relation],
    column: Option<&str>,
    hint: Option<&str>,
) -> Result<Vec<String>> {
    let text = |shard: &mut Relation| {
        let is_text = |hint: &&str| {
            ColumnPath::resolve(shard.plan.schema(), hint)
                .is_ok_and(|path| is_readable(&path.data_type))
        };
        let name = column.or(hint.filter(is_text));
        text_column(metric, shard, name)
    };
    shards.iter_mut().map(text).collect()
}

/// The column of `relation` that has the text at the path `name`. One is added for a part of a column or a conversation.
fn text_column(metric: Measure, relation: &mut Relation, name: Option<&str>) -> Result<String> {
    relation.check_names()?;
    let fields = relation.plan.schema().fields().iter();
    let texts = fields.filter(|field| field.name() != "id" && is_readable(field.data_type()));
    let column = match (name, &Vec::from_iter(texts)[..]) {
        (Some(name), _) => name.to_owned(),
        (None, [only]) => only.name().clone(),
        (None, _) => {
            return plan_err!(
                "{} must have just one column of text, or else name one: the queries' as table.column, and the table's with column =>",
                relation.describe()
            );
        }
    };
    let spec = Spec {
        metric,
        column: Some(column),
        ..Spec::default()
    };
    Ok(compared_columns(&spec, &mut [relation])?
        .remove(0)
        .remove(0))
}

impl SearchFunction {
    pub(super) fn wording_params(&self, constants: &Constants) -> Result<SearchParams> {
        let params = constants.params_under(self.metric, None)?;
        let spec = Spec {
            metric: self.metric,
            self_match: false,
            window: params.window,
            nprobe: params.nprobe,
            ..Spec::default()
        };
        spec.check(true).map(|()| params)
    }

    pub(super) async fn wording_operator(
        &self,
        call: &Planning<'_>,
        measure: sieve_shingles::Measure,
        params: SearchParams,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut children = Vec::new();
        let mut texts = Vec::new();
        for (at, input) in call.inputs.iter().enumerate() {
            children.push(call.ordered(input).await?);
            texts.extend(self.sides.vector_columns(at));
        }
        let search = WordingSearch {
            measure,
            tau: params.tau,
            recall: recall_under(params.window),
            k: match params.keep {
                Keep::Best(k) => Some(k),
                _ => None,
            },
            warns_at_k: self.feeds_groups,
            queries: match self.sides.first_shard() {
                0 => WordingQueries::Own,
                _ if self.joined.queries_are_references => WordingQueries::FirstAsReferences,
                _ => WordingQueries::First,
            },
            texts,
            outputs: self.origins(&call.schema),
            mode: self.joined.mode,
            condition: self.condition(call)?,
        };
        WholeInputExec::plan(search, children, Arc::clone(&call.schema))
    }
}
