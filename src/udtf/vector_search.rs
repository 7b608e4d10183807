//! `vector_search(table, query_col, tau, k, window)`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema};
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;

use super::arguments::Arguments;
use super::constants::Constants;
use super::joined::Joined;
use super::node::{Call, Operation, Planning};
use super::relation::common_type;
use super::search_inputs::Sides;
use super::{Function, lateral};
use crate::config::Settings;
use crate::physical_plan::{JoinMode, Output, PairCondition, SearchSpec, ThresholdIvfExec};
use sieve_engine::scheduler::calibration::DEFAULT_WINDOW;
use sieve_engine::search::SearchParams;

pub(super) const FUNCTION: Function = Function {
    name: "vector_search",
    positional: &["table", "query_col", "tau", "k", "window"],
    named: &["nprobe", "column", "loss"],
    plan,
};

fn plan(mut arguments: Arguments, context: &mut dyn RelationPlannerContext) -> Result<LogicalPlan> {
    if let Some(vector) = lateral::outer_vector(&arguments, context) {
        return lateral::plan(vector, arguments, context);
    }
    let (sides, inputs) = Sides::plan(&mut arguments, context)?;
    let constants = arguments.into_constants(&["tau"], context)?;
    Call::plan(SearchFunction::new(sides, &inputs)?, inputs, constants)
}

#[derive(Clone, Debug)]
pub(crate) struct SearchFunction {
    pub sides: Sides,
    /// Each output column's name and origin.
    pub outputs: Vec<(String, Output)>,
    /// Which of the table's own rows are queries, over the table's columns.
    pub own_filter: Option<Expr>,
    pub joined: Joined,
}

impl SearchFunction {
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
            own_filter: None,
            joined: Joined::default(),
        })
    }

    /// Whether `output` is read from input number `input`, and from which column.
    pub(super) fn origin<'a>(&self, output: &'a Output, input: usize) -> Option<&'a String> {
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
            Output::Query(_) | Output::Match(_) | Output::Position(_) => None,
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
        let is_padded = self.joined.mode == JoinMode::Left && !matches!(output, Output::Query(_));
        Ok(merged.map(|field| {
            if is_padded {
                field.with_nullable(true)
            } else {
                field
            }
        }))
    }

    /// Those of `outputs` that `inputs` still provide.
    fn fields<'a>(
        &self,
        outputs: impl Iterator<Item = &'a (String, Output)>,
        inputs: &[LogicalPlan],
    ) -> Result<Fields> {
        outputs
            .filter_map(|(name, output)| self.field(name, output, inputs).transpose())
            .collect()
    }

    fn origins(&self, schema: &Schema) -> Vec<Output> {
        let present = self
            .outputs
            .iter()
            .filter(|(name, _)| schema.fields().find(name).is_some());
        present.map(|(_, output)| output.clone()).collect()
    }

    async fn operator(
        &self,
        call: &Planning<'_>,
        params: SearchParams,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (mut inputs, children) = self.sides.physical(call).await?;
        if let Some(predicate) = self.own_filter.clone() {
            let of_table = |(_, output): &(String, Output)| match output {
                Output::Query(column) => Some((column.clone(), output.clone())),
                _ => None,
            };
            let columns: Vec<_> = self.outputs.iter().filter_map(of_table).collect();
            inputs.own_filter =
                Some(call.row_filter(predicate, &self.fields(columns.iter(), call.inputs)?)?);
        }
        let condition = |predicate: Expr| -> Result<PairCondition> {
            let filter =
                call.row_filter(predicate, &self.fields(self.outputs.iter(), call.inputs)?)?;
            Ok(PairCondition {
                columns: self.origins(&filter.schema),
                filter,
            })
        };
        let condition = self.joined.condition.clone().map(condition).transpose()?;
        let spec = SearchSpec {
            inputs,
            params,
            outputs: self.origins(&call.schema),
            schema: Arc::clone(&call.schema),
            mode: self.joined.mode,
            ranked: self
                .outputs
                .iter()
                .any(|(_, output)| *output == Output::Rank),
            condition,
        };
        ThresholdIvfExec::plan(spec, children, Settings::of(call.state.config_options()))
    }
}

#[async_trait]
impl Operation for SearchFunction {
    fn name(&self) -> &'static str {
        "VectorSearch"
    }

    fn schema(&self, inputs: &[LogicalPlan]) -> Result<DFSchema> {
        let has_matches = matches!(self.joined.mode, JoinMode::Inner | JoinMode::Left);
        let emitted = self
            .outputs
            .iter()
            .filter(|(_, output)| has_matches || matches!(output, Output::Query(_)));
        DFSchema::from_unqualified_fields(self.fields(emitted, inputs)?, Default::default())
    }

    fn needed_columns(&self, input: usize, outputs: &[&str]) -> Vec<String> {
        let names_in = |expr: &Option<Expr>| -> Vec<String> {
            expr.iter()
                .flat_map(Expr::column_refs)
                .map(|column| column.name.clone())
                .collect()
        };
        let tested = names_in(&self.joined.condition);
        let used = self
            .outputs
            .iter()
            .filter(|(name, _)| outputs.contains(&name.as_str()) || tested.contains(name));
        let columns = used
            .filter_map(|(_, output)| self.origin(output, input))
            .cloned();
        columns
            .chain(self.sides.vector_columns(input))
            .chain(names_in(&self.own_filter))
            .collect()
    }

    fn check(&self, constants: &Constants) -> Result<()> {
        constants.search_params(Some(DEFAULT_WINDOW)).map(drop)
    }

    async fn plan(&self, call: Planning<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let params = call.constants.search_params(Some(DEFAULT_WINDOW))?;
        if self.prefers_hash_join(&call).await? {
            return self.hash_join(&call, params.tau).await;
        }
        if !self.prefers_swap(&call).await? {
            return self.operator(&call, params).await;
        }
        let inputs: Vec<_> = call.inputs.iter().rev().cloned().collect();
        let physical_inputs: Vec<_> = call.physical_inputs.iter().rev().cloned().collect();
        let call = Planning {
            inputs: &inputs,
            physical_inputs: &physical_inputs,
            ..call
        };
        self.swapped().operator(&call, params).await
    }
}
