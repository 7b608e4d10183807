//! Turns a join on `cosine_similarity(a.v, b.v) >= tau`, however it is spelled and under any
//! metric, into a search.

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, JoinType, NullEquality, Result, ScalarValue};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Join, LogicalPlan, Operator, binary_expr, lit,
};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::rewrite::{JoinInput, Renaming, without_lossless_casts};
use super::stock::is_correlated;
use super::threshold::threshold;
use crate::config::Settings;
use crate::measure::Measure;
use crate::physical_plan::{JoinMode, Output, QuerySource};
use crate::udtf::layers::depends_only_on;
use crate::udtf::node::Call;
use crate::udtf::search_inputs::Sides;
use crate::udtf::vector_search::{Joined, SearchFunction, TopK};
use crate::udtf::{is_self_contained, replace, score_in};
use sieve_engine::vectors::is_vector;
use sieve_shingles::is_text;

#[derive(Debug)]
pub(super) struct SimilarityJoins;

impl OptimizerRule for SimilarityJoins {
    fn name(&self) -> &str {
        "sieve_similarity_joins"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        if let LogicalPlan::Join(join) = &plan
            && let settings = Settings::of(&config.options())
            && settings.rewrite_joins
            && let Some(found) = SimilarityJoin::on_threshold(join)
        {
            return found.search(&settings).map(Transformed::yes);
        }
        Ok(Transformed::no(plan))
    }
}

pub(super) struct SimilarityJoin {
    /// Its filter has become `least` and `residual`.
    pub join: Join,
    pub mode: JoinMode,
    /// Whether the right input has the queries.
    pub flipped: bool,
    pub metric: Measure,
    /// The left input's vector or text, and the right's.
    pub vectors: [Expr; 2],
    /// Whether the metric has a direction, and takes the right input's text first.
    is_reversed: bool,
    /// The least score of a pair.
    pub least: Option<f64>,
    pub residual: Vec<Expr>,
    pub top_k: Option<TopK>,
}

impl SimilarityJoin {
    /// With all its conditions still to be tested, if `vectors` are one of each input.
    pub fn new(join: &Join, metric: Measure, vectors: [&Expr; 2]) -> Option<Self> {
        let (mode, flipped) = match join.join_type {
            JoinType::Inner => (JoinMode::Inner, false),
            JoinType::Left => (JoinMode::Left, false),
            JoinType::Right => (JoinMode::Left, true),
            JoinType::LeftSemi => (JoinMode::Semi, false),
            JoinType::RightSemi => (JoinMode::Semi, true),
            JoinType::LeftAnti => (JoinMode::Anti, false),
            JoinType::RightAnti => (JoinMode::Anti, true),
            JoinType::Full | JoinType::LeftMark | JoinType::RightMark => return None,
        };
        // A join with a placeholder waits: its statement is optimized again once that is bound.
        let keys = join.on.iter().flat_map(|(left, right)| [left, right]);
        if join.null_aware || !keys.chain(&join.filter).all(is_self_contained) {
            return None;
        }
        // A subquery that reads the outer row must first become a join itself.
        if is_correlated(&join.left) || is_correlated(&join.right) {
            return None;
        }
        let ordered = left_and_right(metric, vectors, join)?;
        Some(Self {
            is_reversed: !metric.is_symmetric() && ordered[0] != *vectors[0],
            vectors: ordered,
            residual: (join.filter.clone()).map_or(Vec::new(), split_conjunction_owned),
            join: join.clone(),
            mode,
            flipped,
            metric,
            least: None,
            top_k: None,
        })
    }

    /// By the first score that the join bounds.
    fn on_threshold(join: &Join) -> Option<Self> {
        let conditions = split_conjunction_owned(join.filter.clone()?);
        let mut bounds = conditions.iter().filter_map(threshold);
        let mut found = bounds.find_map(|bound| Self::new(join, bound.metric, bound.vectors))?;
        found.take_thresholds();
        Some(found)
    }

    /// Whether a score under `metric` of `vectors` is the one that is searched by.
    pub fn is_searched(&self, metric: Measure, vectors: [&Expr; 2]) -> bool {
        let is_in_order =
            metric.is_symmetric() || *vectors[0] == self.vectors[usize::from(self.is_reversed)];
        metric == self.metric
            && is_in_order
            && left_and_right(metric, vectors, &self.join).as_ref() == Some(&self.vectors)
    }

    /// Raises `least` to the conditions' bounds, and drops those that need no further test.
    pub fn take_thresholds(&mut self) {
        for condition in std::mem::take(&mut self.residual) {
            let bound = threshold(&condition).filter(|b| self.is_searched(b.metric, b.vectors));
            if let Some(bound) = &bound {
                self.require(bound.least);
            }
            if !bound.is_some_and(|bound| bound.is_exact) {
                self.residual.push(condition);
            }
        }
    }

    pub fn require(&mut self, least: f64) {
        self.least = Some(self.least.map_or(least, |own| own.max(least)));
    }

    /// Whether the search's score is that of the two vectors in every row. In a row that a LEFT JOIN
    /// pads it is NULL, which a vector such as `coalesce(b.v, ...)` would not give.
    pub fn gives_the_score(&self) -> bool {
        let padded_side = &self.vectors[usize::from(!self.flipped)];
        match self.mode {
            JoinMode::Inner => true,
            JoinMode::Left => matches!(padded_side, Expr::Column(_)),
            JoinMode::Semi | JoinMode::Anti => false,
        }
    }

    /// A plan with the join's columns.
    pub fn search(&self, settings: &Settings) -> Result<LogicalPlan> {
        let join = &self.join;
        let schema = both_schemas(&self.join)?;
        let mut sides = [
            JoinInput::new(&join.left, self.vectors[0].clone())?,
            JoinInput::new(&join.right, self.vectors[1].clone())?,
        ];
        let mut keys: [Vec<Expr>; 2] =
            <(Vec<_>, Vec<_>)>::from_iter(join.on.iter().cloned()).into();
        if self.flipped {
            sides.reverse();
            keys.reverse();
        }
        let mut renaming = Renaming::default();
        renaming.add_side(&sides[0], Output::Query);
        renaming.add_side(&sides[1], Output::Match);
        let score = renaming.add(None, "__similarity", Output::value_of(self.metric));
        let rename = |expr: &Expr| {
            let scored = replace(expr.clone(), |expr| {
                let (metric, vectors) = score_in(expr)?;
                self.is_searched(metric, vectors).then(|| score.clone())
            });
            renaming.apply(scored?, &schema)
        };
        for key in keys.iter_mut().flatten() {
            *key = rename(key)?;
        }
        let equals = match join.null_equality {
            NullEquality::NullEqualsNothing => Operator::Eq,
            NullEquality::NullEqualsNull => Operator::IsNotDistinctFrom,
        };
        let equalities = keys[0]
            .iter()
            .zip(&keys[1])
            .map(|(a, b)| Ok(binary_expr(a.clone(), equals, b.clone())));
        let conditions = equalities.chain(self.residual.iter().map(rename));
        let mut scored_vectors = [rename(&self.vectors[0])?, rename(&self.vectors[1])?];
        if self.is_reversed {
            scored_vectors.reverse();
        }
        let [queries, table] = sides;
        let search = SearchFunction {
            feeds_groups: false,
            sides: Sides {
                queries: QuerySource::Child(queries.vector),
                columns: vec![table.vector],
            },
            metric: self.metric,
            outputs: renaming.outputs.clone(),
            own_filter: None,
            joined: Joined {
                mode: self.mode,
                condition: conjunction(conditions.collect::<Result<Vec<_>>>()?),
                is_rewrite: true,
                keys,
                nulls_are_equal: join.null_equality == NullEquality::NullEqualsNull,
                scored_vectors: self.gives_the_score().then_some(scored_vectors),
                top_k: self.top_k,
                queries_are_references: !self.metric.is_symmetric()
                    && self.is_reversed != self.flipped,
            },
        };
        let tau = self.least.map(|least| self.metric.oriented(least));
        let k = self
            .top_k
            .map_or(ScalarValue::Null, |top| (top.k as u64).into());
        // Wording has no partitions, so any window but the exact one stands for its bands.
        let has_bands = self.metric.of_vectors().is_none()
            && !settings.join_window.eq_ignore_ascii_case("exact");
        let window = if has_bands {
            "auto"
        } else {
            &settings.join_window
        };
        let constants = vec![
            ("tau", lit(ScalarValue::Float64(tau))),
            ("k", lit(k)),
            ("window", lit(window)),
        ];
        let search = Call::plan(search, vec![queries.plan, table.plan], constants)?;
        renaming.restore(search, &join.schema)
    }
}

/// The columns of both inputs, even if the join emits only one side.
pub(super) fn both_schemas(join: &Join) -> Result<DFSchema> {
    join.left.schema().join(join.right.schema())
}

/// The two vectors or texts, if one is of each input, with the left's first. An input with no columns has
/// constant vectors.
fn left_and_right(metric: Measure, [a, b]: [&Expr; 2], join: &Join) -> Option<[Expr; 2]> {
    let schema = both_schemas(join).ok()?;
    let is_compared = match metric {
        Measure::Vectors(_) => is_vector,
        Measure::Wording(_) => is_text,
    };
    let is_of = |vector: &Expr, input: &LogicalPlan| {
        let is_constant = matches!(vector, Expr::Literal(..));
        (vector.any_column_refs() || is_constant && matches!(input, LogicalPlan::EmptyRelation(_)))
            && depends_only_on(vector, input)
            && (vector.get_type(&schema)).is_ok_and(|data_type| is_compared(&data_type))
    };
    let ordered = [[a, b], [b, a]]
        .into_iter()
        .find(|[a, b]| is_of(a, &join.left) && is_of(b, &join.right))?;
    Some(ordered.map(|vector| without_lossless_casts(vector.clone(), &schema)))
}
