//! A search that stands for a join: what it adds to `vector_search`, and the choices that can only
//! be made once the inputs' sizes and indexes are known.

use std::sync::Arc;

use datafusion::common::{Column, JoinType, NullEquality, Result};
use datafusion::dataframe::DataFrame;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ScalarUDF, lit};
use datafusion::optimizer::OptimizerRule;
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::node::Planning;
use super::search_inputs::Sides;
use super::source::plain_scan;
use super::vector_search::SearchFunction;
use super::{CosineSimilarity, column, replace};
use crate::config::Settings;
use crate::physical_plan::{JoinMode, Output, QuerySource};

/// A hash join copies and scores each pair of equal keys, which costs about as much as screening
/// this many pairs. With more distinct keys than this, it is the cheaper.
const SELECTIVE_KEYS: usize = 2000;

#[derive(Clone, Debug, Default)]
pub(crate) struct Joined {
    pub mode: JoinMode,
    /// What a match must also pass, over the search's output columns.
    pub condition: Option<Expr>,
    /// Whether the two inputs may trade places.
    pub symmetric: bool,
    /// For each input, its side of the equalities in `condition`, over the output columns.
    pub keys: [Vec<Expr>; 2],
}

impl SearchFunction {
    /// Whether a hash join on the keys would be cheaper. Counts the distinct keys of an input that
    /// is cheap to read. If neither is, the hash join stays, as it would without us.
    pub(super) async fn prefers_hash_join(&self, call: &Planning<'_>) -> Result<bool> {
        if self.joined.keys[0].is_empty() {
            return Ok(false);
        }
        let is_cheap = |&input: &usize| {
            plain_scan(&call.inputs[input], &mut Vec::new()).is_some()
                && !call.physical_inputs[input].boundedness().is_unbounded()
        };
        let Some(input) = [1, 0].into_iter().find(is_cheap) else {
            return Ok(true);
        };
        let keys = self.joined.keys[input]
            .iter()
            .enumerate()
            .map(|(at, key)| key.clone().alias(format!("key_{at}")));
        let keys = DataFrame::new(call.state.clone(), self.renamed(call.inputs, input)?)
            .select(keys.collect::<Vec<_>>())?;
        let distinct = keys.clone().distinct()?.count().await?;
        Ok(distinct >= SELECTIVE_KEYS || distinct * 2 > keys.count().await?)
    }

    /// The same rows, from DataFusion's own join.
    pub(super) async fn hash_join(
        &self,
        call: &Planning<'_>,
        tau: f64,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let named = |wanted: Output| {
            self.outputs
                .iter()
                .filter(move |(_, output)| *output == wanted)
                .map(|(name, _)| column(name))
        };
        let vectors = named(Output::Query(self.sides.query_column().to_owned()))
            .chain(named(Output::Match(self.sides.columns[0].clone())));
        let score = ScalarUDF::from(CosineSimilarity::default()).call(vectors.collect());
        let scored = |expr: Expr| {
            replace(expr, |expr| {
                named(Output::Similarity)
                    .any(|c| c == *expr)
                    .then(|| score.clone())
            })
        };
        let condition = self.joined.condition.clone().map(scored).transpose()?;
        let join_type = match self.joined.mode {
            JoinMode::Inner => JoinType::Inner,
            JoinMode::Left => JoinType::Left,
            JoinMode::Semi => JoinType::LeftSemi,
            JoinMode::Anti => JoinType::LeftAnti,
        };
        let filter = condition
            .into_iter()
            .chain([score.clone().gt_eq(lit(tau))])
            .reduce(Expr::and);
        let no_keys: (Vec<Column>, Vec<Column>) = Default::default();
        let join = LogicalPlanBuilder::from(self.renamed(call.inputs, 0)?)
            .join_detailed(
                self.renamed(call.inputs, 1)?,
                join_type,
                no_keys,
                filter,
                NullEquality::NullEqualsNothing,
            )?
            .build()?;
        let join = ExtractEquijoinPredicate::new()
            .rewrite(join, call.state)?
            .data;
        let outputs = call
            .schema
            .fields()
            .iter()
            .map(|field| Ok(scored(column(field.name()))?.alias(field.name())));
        let plan = LogicalPlanBuilder::from(join)
            .project(outputs.collect::<Result<Vec<_>>>()?)?
            .build()?;
        let mut state = call.state.clone();
        Settings::keep_local(state.config_mut().options_mut());
        call.planner.create_physical_plan(&plan, &state).await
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
        if !self.joined.symmetric {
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
            let indexed = lance.is_some_and(|corpus| corpus.is_indexed());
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
