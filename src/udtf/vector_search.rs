//! `vector_search(table, query_col, tau, k, window)`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{DFSchema, Result, not_impl_err, plan_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::physical_plan::ExecutionPlan;

use super::Function;
use super::arguments::Arguments;
use super::constants::Constants;
use super::node::{Call, Operation, Planning};
use super::relation::common_type;
use super::search_inputs::Sides;
use crate::config::Settings;
use crate::physical_plan::{Output, ThresholdIvfExec};
use crate::scheduler::calibration::DEFAULT_WINDOW;

pub(super) const FUNCTION: Function = Function {
    name: "vector_search",
    positional: &["table", "query_col", "tau", "k", "window"],
    named: &["nprobe", "column", "loss"],
    plan,
};

fn plan(mut arguments: Arguments, context: &mut dyn RelationPlannerContext) -> Result<LogicalPlan> {
    if arguments.lateral {
        return not_impl_err!(
            "LATERAL vector_search; name the queries' table, as in vector_search(corpus, arrivals.embedding, 0.9)"
        );
    }
    let (sides, inputs) = Sides::plan(&mut arguments, context)?;
    let constants = arguments.into_constants(&["tau"], context)?;
    Call::plan(VectorSearch::new(sides, &inputs)?, inputs, constants)
}

#[derive(Clone, Debug)]
pub(crate) struct VectorSearch {
    pub sides: Sides,
    /// Each output column's name and origin.
    pub outputs: Vec<(String, Output)>,
}

impl VectorSearch {
    /// With the output of the SQL function.
    pub fn new(sides: Sides, inputs: &[LogicalPlan]) -> Result<Self> {
        let others = |input: usize, vector: &str| -> Vec<String> {
            let names = inputs[input]
                .schema()
                .fields()
                .iter()
                .map(|field| field.name());
            names.filter(|name| *name != vector).cloned().collect()
        };
        let matched = others(sides.first_shard(), &sides.columns[0]);
        for (shard, column) in sides.columns.iter().enumerate() {
            let own = others(sides.first_shard() + shard, column);
            if own.len() != matched.len() || own.iter().any(|name| !matched.contains(name)) {
                return plan_err!(
                    "shards must have the same columns, but the first has ({}) and number {} has ({}); \
                     pass subqueries that select the same ones",
                    matched.join(", "),
                    shard + 1,
                    own.join(", ")
                );
            }
        }
        let queried = others(0, sides.query_column()).into_iter();
        let outputs = (queried.map(|name| (format!("query_{name}"), Output::Query(name))))
            .chain(
                matched
                    .into_iter()
                    .map(|name| (format!("match_{name}"), Output::Match(name))),
            )
            .chain([
                ("similarity".to_owned(), Output::Similarity),
                ("rank".to_owned(), Output::Rank),
            ]);
        Ok(Self {
            outputs: outputs.collect(),
            sides,
        })
    }

    /// Whether `output` is read from input number `input`, and from which column.
    fn origin<'a>(&self, output: &'a Output, input: usize) -> Option<&'a String> {
        let first_shard = self.sides.first_shard();
        match output {
            Output::Query(name) if first_shard == 0 || input == 0 => Some(name),
            Output::Match(name) if input >= first_shard => Some(name),
            _ => None,
        }
    }

    /// `None` once the column has been pruned from an input.
    fn field(&self, name: &str, output: &Output, inputs: &[LogicalPlan]) -> Result<Option<Field>> {
        let mut merged = match output {
            Output::Similarity => Some(Field::new(name, DataType::Float64, false)),
            Output::Rank => Some(Field::new(name, DataType::Int64, false)),
            Output::Query(_) | Output::Match(_) => None,
        };
        for (input, plan) in inputs.iter().enumerate() {
            let Some(column) = self.origin(output, input) else {
                continue;
            };
            let Some((_, field)) = plan.schema().fields().find(column) else {
                return Ok(None);
            };
            let before = merged.unwrap_or_else(|| Field::clone(field).with_name(name));
            let Some(data_type) = common_type(before.data_type(), field.data_type()) else {
                return plan_err!(
                    "column '{column}' is {} in one shard and {} in another; cast it in a subquery",
                    before.data_type(),
                    field.data_type()
                );
            };
            let nullable = before.is_nullable() || field.is_nullable();
            merged = Some(before.with_data_type(data_type).with_nullable(nullable));
        }
        Ok(merged)
    }
}

#[async_trait]
impl Operation for VectorSearch {
    fn name(&self) -> &'static str {
        "VectorSearch"
    }

    fn schema(&self, inputs: &[LogicalPlan]) -> Result<DFSchema> {
        let fields = self
            .outputs
            .iter()
            .filter_map(|(name, output)| self.field(name, output, inputs).transpose());
        DFSchema::from_unqualified_fields(
            fields.collect::<Result<Vec<_>>>()?.into(),
            Default::default(),
        )
    }

    fn needed_columns(&self, input: usize, outputs: &[&str]) -> Vec<String> {
        let used = self
            .outputs
            .iter()
            .filter(|(name, _)| outputs.contains(&name.as_str()));
        let columns = used
            .filter_map(|(_, output)| self.origin(output, input))
            .cloned();
        columns.chain(self.sides.vector_columns(input)).collect()
    }

    fn check(&self, constants: &Constants) -> Result<()> {
        constants.search_params(Some(DEFAULT_WINDOW)).map(drop)
    }

    async fn plan(&self, call: Planning<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let params = call.constants.search_params(Some(DEFAULT_WINDOW))?;
        let (inputs, children) = self.sides.physical(&call).await?;
        let present = self
            .outputs
            .iter()
            .filter(|(name, _)| call.schema.fields().find(name).is_some());
        let outputs = present.map(|(_, output)| output.clone()).collect();
        let settings = Settings::of(call.state.config_options());
        Ok(Arc::new(ThresholdIvfExec::new(
            inputs,
            children,
            params,
            outputs,
            call.schema,
            settings,
        )?))
    }
}
