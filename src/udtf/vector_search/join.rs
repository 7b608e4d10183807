//! The choices for a search that stands for a join. They can be made only once the inputs' sizes and
//! indexes are known.

use std::sync::Arc;

use datafusion::arrow::datatypes::Fields;
use datafusion::common::cast::as_uint64_array;
use datafusion::common::{DFSchema, JoinSide, JoinType, NullEquality, Result};
use datafusion::dataframe::DataFrame;
use datafusion::functions_nested::expr_fn::array_length;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter};
use datafusion::physical_plan::joins::{HashJoinExecBuilder, PartitionMode};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use sieve_engine::vectors::fixed_length;

use super::function::SearchFunction;
use crate::measure::Measure;
use crate::metric::Metric;
use crate::physical_plan::{JoinMode, Output, QuerySource};
use crate::udtf::exprs::{column, replace};
use crate::udtf::node::Planning;
use crate::udtf::search_inputs::Sides;
use crate::udtf::source::plain_scan;
use crate::udtf::{ScoreFunction, WordingFunction};
use crate::vector_forms::can_be_read_twice;

type Plan = Arc<dyn ExecutionPlan>;

/// A hash join copies and scores each pair of equal keys, which costs about as much as screening
/// this many pairs. With more distinct keys than this, it is the cheaper.
const SELECTIVE_KEYS: usize = 2000;

impl SearchFunction {
    /// Whether a hash join on the keys would be cheaper. Counts the distinct keys of an input that
    /// is cheap to read. If neither is, the hash join stays, as it would without us.
    pub(super) async fn prefers_hash_join(&self, call: &Planning<'_>) -> Result<bool> {
        if !self.has_keys() {
            return Ok(false);
        }
        let Some(input) = [1, 0].into_iter().find(|&input| is_cheap(call, input)) else {
            return Ok(true);
        };
        let keys = self.joined.keys[input]
            .iter()
            .enumerate()
            .map(|(at, key)| key.clone().alias(format!("key_{at}")));
        let keys = self.frame(call, input)?.select(keys.collect::<Vec<_>>())?;
        let distinct = keys.clone().distinct()?.count().await?;
        Ok(distinct >= SELECTIVE_KEYS
            || distinct * 2 > keys.count().await?
            || self.metric.of_vectors().is_some() && self.has_several_lengths(call).await?)
    }

    /// Whether the vectors of the inputs that are cheap to read differ in length. A search would
    /// refuse them, while the keys may keep them apart, as the name of a model does.
    async fn has_several_lengths(&self, call: &Planning<'_>) -> Result<bool> {
        let mut lengths = Vec::new();
        for (input, vector) in self.vectors().into_iter().enumerate() {
            let frame = self.frame(call, input)?;
            let fixed = fixed_length(&vector.get_type(frame.schema())?);
            if fixed.is_some() || !is_cheap(call, input) {
                lengths.extend(fixed.map(|length| length as u64));
                continue;
            }
            let own = frame.select([array_length(vector).alias("length")])?;
            for batch in own.distinct()?.collect().await? {
                lengths.extend(as_uint64_array(batch.column(0))?.iter().flatten());
            }
        }
        lengths.retain(|&length| length > 0);
        Ok(lengths.iter().any(|&length| length != lengths[0]))
    }

    /// The output columns that hold the vector of each input.
    fn vectors(&self) -> Vec<Expr> {
        let query = Output::Query(self.sides.query_column().to_owned());
        let found = Output::Match(self.sides.columns[0].clone());
        [query, found]
            .iter()
            .flat_map(|origin| self.named(origin))
            .collect()
    }

    /// The metric's value for the vector or the text of a query and then that of a match.
    fn score(&self, mut compared: Vec<Expr>) -> Expr {
        if self.joined.queries_are_references {
            compared.reverse();
        }
        match self.metric {
            Measure::Vectors(metric) => ScoreFunction::of(metric).call(compared),
            Measure::Wording(measure) => WordingFunction::call(measure, compared),
        }
    }

    fn named(&self, origin: &Output) -> Option<Expr> {
        let (name, _) = self.outputs.iter().find(|(_, other)| other == origin)?;
        Some(column(name))
    }

    /// For one constant vector and a table with no index, which would take longer to build than
    /// the table to scan: every row, with its score.
    pub(super) async fn scan_for_one_vector(&self, call: &Planning<'_>) -> Result<Option<Plan>> {
        let (Some([vector @ Expr::Literal(..), _]), Measure::Vectors(_)) =
            (&self.joined.scored_vectors, self.metric)
        else {
            return Ok(None);
        };
        let lance = call.lance(&call.inputs[1], &self.sides.columns[0]).await?;
        if lance.is_some_and(|(corpus, _)| corpus.is_indexed()) {
            return Ok(None);
        }
        let table = self.renamed_plan(call, 1)?;
        let vectors = self.vectors();
        let schema = DFSchema::try_from(table.schema())?;
        let value = self.value_column();
        let output = |name: &String| {
            let expr = match column(name) {
                own if Some(&own) == value.as_ref() => {
                    self.score(vec![vector.clone(), vectors[1].clone()])
                }
                own if own == vectors[0] => vector.clone(),
                own => own,
            };
            Ok((
                call.state.create_physical_expr(expr, &schema)?,
                name.clone(),
            ))
        };
        let outputs = call.schema.fields().iter().map(|f| output(f.name()));
        let outputs = outputs.collect::<Result<Vec<_>>>()?;
        Ok(Some(Arc::new(ProjectionExec::try_new(outputs, table)?)))
    }

    /// The output column that holds the value of the metric.
    pub(crate) fn value_column(&self) -> Option<Expr> {
        self.named(&Output::value_of(self.metric))
    }

    /// Every pair that passes the join's conditions and scores `tau`, from DataFusion's own join.
    pub(super) fn hash_join(&self, call: &Planning<'_>, tau: f64) -> Result<Plan> {
        let score = self.score(self.vectors());
        let similarity = self.value_column();
        let scored = |expr: Expr| {
            replace(expr, |expr| {
                (Some(expr) == similarity.as_ref()).then(|| score.clone())
            })
        };
        let over = |expr: Expr, plan: &Plan| {
            let schema = DFSchema::try_from(plan.schema())?;
            call.state.create_physical_expr(expr, &schema)
        };
        let left = self.renamed_plan(call, 0)?;
        let right = self.renamed_plan(call, 1)?;
        let [left_keys, right_keys] = self.joined.keys.clone();
        let on = (left_keys.into_iter().zip(right_keys))
            .map(|(a, b)| Ok((over(a, &left)?, over(b, &right)?)))
            .collect::<Result<_>>()?;
        let threshold = (!call.constants.has_no_threshold()).then(|| match self.metric {
            Measure::Vectors(Metric::L2) => score.clone().lt_eq(lit(tau.abs())),
            // SQL orders -0 below 0.
            _ if tau == 0.0 => score.clone().gt_eq(lit(-0.0)),
            _ => score.clone().gt_eq(lit(tau)),
        });
        let condition = self.joined.condition.clone().map(scored).transpose()?;
        let predicate = conjunction(condition.into_iter().chain(threshold));
        let filter = predicate.map(|predicate| join_filter(call, predicate, [&left, &right]));
        let join_type = match self.joined.mode {
            JoinMode::Inner => JoinType::Inner,
            JoinMode::Left => JoinType::Left,
            JoinMode::Semi => JoinType::LeftSemi,
            JoinMode::Anti => JoinType::LeftAnti,
        };
        let null_equality = if self.joined.nulls_are_equal {
            NullEquality::NullEqualsNull
        } else {
            NullEquality::NullEqualsNothing
        };
        let mode = match call.state.config().repartition_joins() {
            true if call.state.config().target_partitions() > 1 => PartitionMode::Auto,
            _ => PartitionMode::CollectLeft,
        };
        let join = HashJoinExecBuilder::new(left, right, on, join_type)
            .with_filter(filter.transpose()?)
            .with_null_equality(null_equality)
            .with_partition_mode(mode)
            .build_exec()?;
        let names = call.schema.fields().iter().map(|field| field.name());
        let outputs = names
            .map(|name| Ok((over(scored(column(name))?, &join)?, name.clone())))
            .collect::<Result<Vec<_>>>()?;
        Ok(Arc::new(ProjectionExec::try_new(outputs, join)?))
    }

    /// As [`Self::renamed`], for the input's operator.
    fn renamed_plan(&self, call: &Planning<'_>, input: usize) -> Result<Plan> {
        let plan = &call.physical_inputs[input];
        let columns = self.outputs.iter().filter_map(|(name, output)| {
            let own = col(self.origin(output, input)?, &plan.schema()).ok()?;
            Some((own, name.clone()))
        });
        let columns: Vec<_> = columns.collect();
        Ok(Arc::new(ProjectionExec::try_new(
            columns,
            Arc::clone(plan),
        )?))
    }

    fn frame(&self, call: &Planning<'_>, input: usize) -> Result<DataFrame> {
        let plan = self.renamed(call.inputs, input)?;
        Ok(DataFrame::new(call.state.clone(), plan))
    }

    /// An input with its columns under their output names.
    fn renamed(&self, inputs: &[LogicalPlan], input: usize) -> Result<LogicalPlan> {
        let schema = inputs[input].schema();
        let columns = self.outputs.iter().filter_map(|(name, output)| {
            let found = schema
                .qualified_field_with_unqualified_name(self.origin(output, input)?)
                .ok()?;
            Some(Expr::Column(found.into()).alias(name))
        });
        LogicalPlanBuilder::from(inputs[input].clone())
            .project(columns.collect::<Vec<_>>())?
            .build()
    }

    /// Whether the queries had better be the table. That is the side with an index, and the larger
    /// if both have. Otherwise it is the smaller, since the table is held and the queries stream.
    pub(super) async fn prefers_swap(&self, call: &Planning<'_>) -> Result<bool> {
        let joined = &self.joined;
        if !joined.is_rewrite || joined.mode != JoinMode::Inner || joined.top_k.is_some() {
            return Ok(false);
        }
        let mut merits = Vec::new();
        for (input, column) in [self.sides.query_column(), &self.sides.columns[0]]
            .into_iter()
            .enumerate()
        {
            let plan = &call.physical_inputs[input];
            let lance = call
                .lance(&call.inputs[input], column)
                .await?
                .map(|(corpus, _)| corpus);
            let rows = match &lance {
                Some(corpus) => corpus.columns.rows,
                None => plan
                    .partition_statistics(None)?
                    .num_rows
                    .get_value()
                    .copied()
                    .unwrap_or(usize::MAX),
            };
            let indexed =
                self.metric == Metric::Cosine.into() && lance.is_some_and(|own| own.is_indexed());
            merits.push((
                !plan.boundedness().is_unbounded(),
                indexed,
                if indexed { rows } else { usize::MAX - rows },
            ));
        }
        Ok(merits[0] > merits[1])
    }

    pub(super) fn swapped(&self) -> Self {
        let swap = |(name, output): &(String, Output)| match output.clone() {
            Output::Query(column) => (name.clone(), Output::Match(column)),
            Output::Match(column) => (name.clone(), Output::Query(column)),
            other => (name.clone(), other),
        };
        Self {
            sides: Sides {
                queries: QuerySource::Child(self.sides.columns[0].clone()),
                columns: vec![self.sides.query_column().to_owned()],
            },
            outputs: self.outputs.iter().map(swap).collect(),
            ..self.clone()
        }
    }
}

/// Whether planning may read input number `input` to learn about it.
fn is_cheap(call: &Planning<'_>, input: usize) -> bool {
    plain_scan(&call.inputs[input], &mut Vec::new()).is_some()
        && can_be_read_twice(&call.physical_inputs[input])
}

/// `predicate`, which reads columns of both `inputs` by name.
fn join_filter(call: &Planning<'_>, predicate: Expr, inputs: [&Plan; 2]) -> Result<JoinFilter> {
    let schemas = inputs.map(|input| input.schema());
    let fields: Fields = schemas.iter().flat_map(|s| s.fields()).cloned().collect();
    let filter = call.row_filter(predicate, &fields)?;
    let place = |name: &str| {
        let (side, index) = match schemas[0].index_of(name) {
            Ok(index) => (JoinSide::Left, index),
            Err(_) => (JoinSide::Right, schemas[1].index_of(name)?),
        };
        Ok(ColumnIndex { index, side })
    };
    let columns = filter.schema.fields().iter().map(|f| place(f.name()));
    let columns = columns.collect::<Result<_>>()?;
    Ok(JoinFilter::new(filter.predicate, columns, filter.schema))
}
