//! A search as a plan holds it: its inputs, its output columns, and the operator that runs it.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use sieve_engine::search::SearchParams;
use sieve_runtime::messages::{HIDDEN_PREFIX, column_list};

use crate::config::Settings;
use crate::measure::Measure;
use crate::metric::Metric;
use crate::physical_plan::{
    JoinMode, Output, PairCondition, SearchSpec, ThresholdIvfExec, Unscored,
};
use crate::udtf::node::Planning;
use crate::udtf::relation::common_type;
use crate::udtf::search_inputs::Sides;

/// What a search that stands for a join adds to `vector_search`.
#[derive(Clone, Debug, Default)]
pub(crate) struct Joined {
    /// Whether it replaces a join, and not a call of the function.
    pub is_rewrite: bool,
    pub mode: JoinMode,
    /// What a match must also pass, over the search's output columns.
    pub condition: Option<Expr>,
    /// For each input, its side of the equalities in `condition`, over the output columns.
    pub keys: [Vec<Expr>; 2],
    /// Whether a NULL key equals another.
    pub nulls_are_equal: bool,
    /// Two vectors or texts, over the output columns, whose score in every row is the search's.
    pub scored_vectors: Option<[Expr; 2]>,
    pub top_k: Option<TopK>,
    /// Under containment, whether the queries are the texts that are looked for inside the table's.
    pub queries_are_references: bool,
}

/// The pairs of a join that an ORDER BY on their score may put among a query's first `k`. The sort
/// stays above the search, and picks from them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TopK {
    pub k: usize,
    /// Whether more than the score decides, so that any pair that ties with the last may be wanted.
    pub with_ties: bool,
    pub nulls_first: bool,
    /// Whether the pairs whose score is NULL pass the join's conditions.
    pub keeps_unscored: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct SearchFunction {
    pub sides: Sides,
    pub metric: Measure,
    /// Each output column's name and origin.
    pub outputs: Vec<(String, Output)>,
    /// Which of the table's own rows are queries, over the table's columns.
    pub own_filter: Option<Expr>,
    pub joined: Joined,
    /// Whether the matches go to `duplicate_groups`, where one that k leaves out can split a group.
    pub feeds_groups: bool,
}

impl SearchFunction {
    /// Makes a search with the output columns of `vector_search`.
    pub fn new(sides: Sides, metric: Measure, inputs: &[LogicalPlan]) -> Result<Self> {
        let others = |input: usize, vector: &str| -> Vec<String> {
            let names = inputs[input]
                .schema()
                .fields()
                .iter()
                .map(|field| field.name());
            // A stored text is worth showing beside its match, and a vector is not.
            let is_hidden = metric.of_vectors().is_some() || vector.starts_with(HIDDEN_PREFIX);
            names
                .filter(|name| !is_hidden || *name != vector)
                .cloned()
                .collect()
        };
        let matched = others(sides.first_shard(), &sides.columns[0]);
        for (shard, column) in sides.columns.iter().enumerate() {
            let own = others(sides.first_shard() + shard, column);
            if own.len() != matched.len() || own.iter().any(|name| !matched.contains(name)) {
                return plan_err!(
                    "shards must have the same columns, but the first has ({}) and number {} has ({}); \
                     pass subqueries that select the same ones",
                    column_list(&matched),
                    shard + 1,
                    column_list(&own)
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
                (metric.column().to_owned(), Output::value_of(metric)),
                ("rank".to_owned(), Output::Rank),
            ]);
        Ok(Self {
            outputs: outputs.collect(),
            sides,
            metric,
            own_filter: None,
            joined: Joined::default(),
            feeds_groups: false,
        })
    }

    pub(super) fn has_keys(&self) -> bool {
        !self.joined.keys[0].is_empty()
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

    /// Gives `None` once the column has been pruned from an input.
    fn field(&self, name: &str, output: &Output, inputs: &[LogicalPlan]) -> Result<Option<Field>> {
        let mut merged = match output {
            // A join's score stands for a function's, which can be NULL.
            Output::Similarity | Output::Distance => {
                Some(Field::new(name, DataType::Float64, self.joined.is_rewrite))
            }
            Output::Rank => Some(Field::new(name, DataType::Int64, false)),
            Output::Position(_) => Some(Field::new(name, DataType::UInt64, false)),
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
        let is_padded = self.joined.mode == JoinMode::Left && !matches!(output, Output::Query(_));
        Ok(merged.map(|field| {
            if is_padded {
                field.with_nullable(true)
            } else {
                field
            }
        }))
    }

    /// Gives the fields of those `outputs` that `inputs` still provide.
    pub(super) fn fields<'a>(
        &self,
        outputs: impl Iterator<Item = &'a (String, Output)>,
        inputs: &[LogicalPlan],
    ) -> Result<Fields> {
        outputs
            .filter_map(|(name, output)| self.field(name, output, inputs).transpose())
            .collect()
    }

    pub(super) fn origins(&self, schema: &Schema) -> Vec<Output> {
        let present = self
            .outputs
            .iter()
            .filter(|(name, _)| schema.fields().find(name).is_some());
        present.map(|(_, output)| output.clone()).collect()
    }

    pub(super) fn condition(&self, call: &Planning<'_>) -> Result<Option<PairCondition>> {
        let Some(predicate) = self.joined.condition.clone() else {
            return Ok(None);
        };
        let filter = call.row_filter(predicate, &self.fields(self.outputs.iter(), call.inputs)?)?;
        Ok(Some(PairCondition {
            columns: self.origins(&filter.schema),
            filter,
        }))
    }

    pub(super) async fn operator(
        &self,
        call: &Planning<'_>,
        metric: Metric,
        params: SearchParams,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (mut inputs, children) = self.sides.physical(call, metric).await?;
        if let Some(predicate) = self.own_filter.clone() {
            let of_table = |(_, output): &(String, Output)| match output {
                Output::Query(column) => Some((column.clone(), output.clone())),
                _ => None,
            };
            let columns: Vec<_> = self.outputs.iter().filter_map(of_table).collect();
            inputs.own_filter =
                Some(call.row_filter(predicate, &self.fields(columns.iter(), call.inputs)?)?);
        }
        let top_k = (self.joined.top_k)
            .filter(|top| top.keeps_unscored && call.constants.has_no_threshold());
        let spec = SearchSpec {
            unscored: top_k.map(|top| Unscored {
                come_first: top.nulls_first,
                k: top.k,
                with_ties: top.with_ties,
            }),
            // With no threshold every query has more than k matches, as its author knows.
            warns_at_k: self.feeds_groups && !call.constants.has_no_threshold(),
            inputs,
            params,
            outputs: self.origins(&call.schema),
            schema: Arc::clone(&call.schema),
            mode: self.joined.mode,
            ranked: self
                .outputs
                .iter()
                .any(|(_, output)| *output == Output::Rank),
            condition: self.condition(call)?,
        };
        ThresholdIvfExec::plan(spec, children, Settings::of(call.state.config_options()))
    }
}
