//! `LATERAL vector_search(...)`, until the optimizer joins it with the rows on its left.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::Field;
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{EmptyRelation, Expr, ExprSchemable, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use sieve_engine::vectors::is_vector;
use sieve_shingles::is_text;

use super::function::SearchFunction;
use super::wording::shard_texts;
use crate::measure::Measure;
use crate::physical_plan::{Output, QuerySource};
use crate::udtf::arguments::Arguments;
use crate::udtf::constants::Constants;
use crate::udtf::node::{Call, Operation, Planning};
use crate::udtf::relation::Relation;
use crate::udtf::search_inputs::{Sides, shard_columns};
use crate::vector_forms::to_vector;

/// The inputs are an empty stand-in for the queries, and the shards. The first constant is the
/// query's vector, which refers to the row on the left.
#[derive(Debug)]
pub(crate) struct LateralSearch(pub SearchFunction);

/// The query's vector, if the call is lateral and it refers to the left.
pub(super) fn outer_vector(
    arguments: &Arguments,
    context: &mut dyn RelationPlannerContext,
) -> Option<Expr> {
    let expr = arguments.peek("query_col").filter(|_| arguments.lateral)?;
    context
        .sql_to_expr(expr.clone(), &DFSchema::empty())
        .ok()
        .filter(Expr::contains_outer)
}

pub(super) fn plan(
    mut vector: Expr,
    metric: Measure,
    mut arguments: Arguments,
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    arguments.required("query_col")?;
    let mut shards = Relation::plan_shards(arguments.required("table")?, context)?;
    let column = arguments.text("column", context)?;
    let vectors = arguments.vector_columns(context)?;
    let name = match &vector {
        Expr::OuterReferenceColumn(_, column) => column.name.clone(),
        _ => "vector".to_owned(),
    };
    let given_type = vector.get_type(&DFSchema::empty())?;
    if metric.of_vectors().is_none() && !is_text(&given_type) {
        return plan_err!(
            "metric '{}' compares texts, and the query is {given_type}",
            metric.name()
        );
    }
    let is_plain = is_vector(&given_type) && vectors.encoding.is_none();
    if metric.of_vectors().is_some() && !is_plain {
        vector = to_vector(vector, vectors.encoding);
    }
    let field = Field::new(&name, vector.get_type(&DFSchema::empty())?, true);
    let field = Arc::new(field);
    let sides = Sides {
        columns: match metric.of_vectors() {
            Some(_) => shard_columns(&mut shards, column.as_deref(), Some(&field), &vectors)?,
            None => shard_texts(metric, &mut shards, column.as_deref(), Some(&name))?,
        },
        queries: QuerySource::Child(name),
    };
    let schema = DFSchema::from_unqualified_fields([field].into(), Default::default())?;
    let stand_in = LogicalPlan::EmptyRelation(EmptyRelation {
        produce_one_row: false,
        schema: Arc::new(schema),
    });
    let tables = shards.into_iter().map(|shard| shard.plan);
    let inputs: Vec<LogicalPlan> = [stand_in].into_iter().chain(tables).collect();
    let mut search = SearchFunction::new(sides, metric, &inputs)?;
    // The row on the left has the query's text already.
    search
        .outputs
        .retain(|(_, output)| !matches!(output, Output::Query(_)));
    let mut constants = arguments.into_constants(&["tau"], context)?;
    if let Some(values) = Constants::evaluate(&constants)? {
        search.check(&values)?;
    }
    constants.insert(0, ("query_col", vector));
    Ok(Call::new(Arc::new(LateralSearch(search)), inputs, constants)?.into())
}

#[async_trait]
impl Operation for LateralSearch {
    fn name(&self) -> &'static str {
        "LateralVectorSearch"
    }

    fn schema(&self, inputs: &[LogicalPlan]) -> Result<DFSchema> {
        self.0.schema(inputs)
    }

    fn needed_columns(&self, input: usize, outputs: &[&str]) -> Vec<String> {
        self.0.needed_columns(input, outputs)
    }

    fn check(&self, constants: &Constants) -> Result<()> {
        self.0.check(constants)
    }

    async fn plan(&self, _: Planning<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        plan_err!(
            "LATERAL vector_search must directly follow its queries, after a comma, JOIN or LEFT JOIN"
        )
    }
}
