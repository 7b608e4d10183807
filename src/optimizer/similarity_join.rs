//! Turns a join on `cosine_similarity(a.v, b.v) >= tau`, however it is spelled, into a search.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, JoinType, NullEquality, Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Join, LogicalPlan, Operator, binary_expr, lit,
};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::rewrite::{JoinInput, Renaming, without_lossless_casts};
use super::stock::is_correlated;
use super::threshold::{Threshold, arguments_of, threshold};
use crate::config::Settings;
use crate::physical_plan::{JoinMode, Output, QuerySource};
use crate::udtf::node::Call;
use crate::udtf::search_inputs::Sides;
use crate::udtf::vector_search::{Joined, SearchFunction};
use crate::udtf::{column, is_self_contained, replace};
use sieve_engine::vectors::is_vector;

/// The column through which a node above the join reads the score.
const SCORE: &str = "__sieve_similarity";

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
        let settings = Settings::of(&config.options());
        let join = match &plan {
            LogicalPlan::Projection(projection) => &projection.input,
            // The expressions of ROLLUP and its kin cannot be given their old names back.
            LogicalPlan::Aggregate(aggregate)
                if !matches!(aggregate.group_expr[..], [Expr::GroupingSet(_)]) =>
            {
                &aggregate.input
            }
            other => other,
        };
        let found = match join {
            LogicalPlan::Join(join) if settings.rewrite_joins => SimilarityJoin::recognize(join),
            _ => None,
        };
        let Some(found) = found else {
            return Ok(Transformed::no(plan));
        };
        if matches!(plan, LogicalPlan::Join(_)) {
            return found.search(&settings, false).map(Transformed::yes);
        }
        if !found.gives_the_score() {
            let search = found.search(&settings, false)?;
            return plan.map_children(|_| Ok(Transformed::yes(search.clone())));
        }
        // Scoring again above the join would need both vectors of every match.
        let (search, names) = (found.search(&settings, true)?, NamePreserver::new(&plan));
        let rescored = |expr: Expr| {
            Ok(names
                .save(&expr)
                .restore(found.with_score(expr, &column(SCORE))?))
        };
        let exprs = plan
            .expressions()
            .into_iter()
            .map(rescored)
            .collect::<Result<_>>()?;
        plan.with_new_exprs(exprs, vec![search])
            .map(Transformed::yes)
    }
}

struct SimilarityJoin<'a> {
    join: &'a Join,
    /// The columns of both inputs, even if the join emits only one side.
    schema: DFSchema,
    mode: JoinMode,
    /// Whether the right input has the queries.
    flipped: bool,
    /// The left input's vector, and the right's.
    vectors: [Expr; 2],
    tau: f64,
    residual: Vec<&'a Expr>,
}

impl<'a> SimilarityJoin<'a> {
    fn recognize(join: &'a Join) -> Option<Self> {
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
        let schema = join.left.schema().join(join.right.schema()).ok()?;
        let mut residual = split_conjunction(join.filter.as_ref()?);
        let candidate = |(at, predicate): (usize, &&'a Expr)| {
            let found = threshold(predicate)?;
            Some((at, left_and_right(found.vectors, join, &schema)?, found))
        };
        let candidates = residual.iter().enumerate().filter_map(candidate);
        let (at, vectors, Threshold { tau, is_exact, .. }) =
            candidates.max_by(|a, b| a.2.tau.total_cmp(&b.2.tau))?;
        if is_exact {
            residual.remove(at);
        }
        Some(Self {
            join,
            schema,
            mode,
            flipped,
            vectors,
            tau,
            residual,
        })
    }

    /// Whether the search's score is that of the two vectors in every row. In a row that a LEFT JOIN
    /// pads it is NULL, which a vector such as `coalesce(b.v, ...)` would not give.
    fn gives_the_score(&self) -> bool {
        let padded_side = &self.vectors[usize::from(!self.flipped)];
        match self.mode {
            JoinMode::Inner => true,
            JoinMode::Left => matches!(padded_side, Expr::Column(_)),
            JoinMode::Semi | JoinMode::Anti => false,
        }
    }

    /// `expr` with `score` for each call of `cosine_similarity` on the searched vectors.
    fn with_score(&self, expr: Expr, score: &Expr) -> Result<Expr> {
        replace(expr, |expr| {
            let vectors = left_and_right(
                arguments_of(expr, "cosine_similarity")?,
                self.join,
                &self.schema,
            )?;
            (vectors == self.vectors).then(|| score.clone())
        })
    }

    /// A plan with the join's columns, and with [`SCORE`] if asked.
    fn search(&self, settings: &Settings, with_score: bool) -> Result<LogicalPlan> {
        let join = self.join;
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
        let score = renaming.add(None, "__similarity", Output::Similarity);
        let rename =
            |expr: &Expr| renaming.apply(self.with_score(expr.clone(), &score)?, &self.schema);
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
        let conditions = equalities.chain(self.residual.iter().copied().map(rename));
        let [queries, table] = sides;
        let search = SearchFunction {
            sides: Sides {
                queries: QuerySource::Child(queries.vector),
                columns: vec![table.vector],
            },
            outputs: renaming.outputs.clone(),
            own_filter: None,
            joined: Joined {
                mode: self.mode,
                condition: conjunction(conditions.collect::<Result<Vec<_>>>()?),
                is_rewrite: true,
                keys,
                nulls_are_equal: join.null_equality == NullEquality::NullEqualsNull,
            },
        };
        let constants = vec![
            ("tau", lit(self.tau)),
            ("k", lit(ScalarValue::Null)),
            ("window", lit(&settings.join_window)),
        ];
        let search = Call::plan(search, vec![queries.plan, table.plan], constants)?;
        renaming.restore(search, &join.schema, with_score.then(|| score.alias(SCORE)))
    }
}

/// The two vectors, if one is of each input, with the left's first.
fn left_and_right([a, b]: [&Expr; 2], join: &Join, schema: &DFSchema) -> Option<[Expr; 2]> {
    let is_of = |vector: &Expr, input: &Arc<LogicalPlan>| {
        let columns = vector.column_refs();
        !columns.is_empty()
            && !vector.is_volatile()
            && columns
                .iter()
                .all(|column| input.schema().has_column(column))
            && vector
                .get_type(schema)
                .is_ok_and(|data_type| is_vector(&data_type))
    };
    let ordered = [[a, b], [b, a]]
        .into_iter()
        .find(|[a, b]| is_of(a, &join.left) && is_of(b, &join.right))?;
    Some(ordered.map(|vector| without_lossless_casts(vector.clone(), schema)))
}
