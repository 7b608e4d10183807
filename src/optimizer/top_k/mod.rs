//! Runs a join as a search when what is above it wants only each row's best few pairs.
//!
//! The window, aggregate or sort stays where it is. The search gives it every pair that could be
//! among a query's first k, so it picks the same rows. That holds for any group made of whole
//! queries, since a pair among a group's first k is among those of its own query.

mod conditions;
mod demand;
mod lateral;
mod one_query;
mod ranked;

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinConstraint, JoinType, NullEquality, Result};
use datafusion::logical_expr::{Expr, Join, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use self::conditions::test_inside_search;
use self::demand::Demand;
pub(super) use self::lateral::RankedSubqueries;
use self::one_query::JoinedSort;
use super::similarity_join::SimilarityJoin;
use super::threshold::{score, threshold};
use crate::config::Settings;
use crate::metric::Metric;
use crate::physical_plan::JoinMode;
use crate::udtf::layers::{depends_only_on, with_node};
use crate::udtf::scans_lance;
use crate::udtf::vector_search::TopK;

#[derive(Debug)]
pub(super) struct TopKJoins;

impl OptimizerRule for TopKJoins {
    fn name(&self) -> &str {
        "sieve_top_k_joins"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        if let Some(searched) = with_search(&plan, config)? {
            return Ok(Transformed::yes(searched));
        }
        if let LogicalPlan::Sort(sort) = &plan
            && let Some(joined) = JoinedSort::of(sort, config)?
            && let Some(searched) = with_search(&joined.sort, config)?
        {
            return joined.restore(searched, sort).map(Transformed::yes);
        }
        Ok(Transformed::no(plan))
    }
}

/// Returns `plan` with a search in place of the rows that it wants the best few of, if it does.
fn with_search(plan: &LogicalPlan, config: &dyn OptimizerConfig) -> Result<Option<LogicalPlan>> {
    if let Some(demand) = Demand::of(plan)?
        && let settings = Settings::of(&config.options())
        && settings.rewrite_joins
        && let Some(found) = recognize(&demand)?
    {
        let search = found.search(&settings)?;
        return with_node(plan, demand.rows, &search).map(Some);
    }
    Ok(None)
}

fn recognize(demand: &Demand) -> Result<Option<SimilarityJoin>> {
    let found = match demand.rows {
        LogicalPlan::Join(join) => [false, true]
            .into_iter()
            .find_map(|flipped| with_queries_on(join, flipped, demand)),
        table if scans_lance(table) => {
            let found = with_queries_on(&with_one_query(table)?, false, demand);
            // Only a cosine search keeps its index between statements, which is all the gain.
            found.filter(|found| found.metric == Metric::Cosine.into())
        }
        _ => None,
    };
    found.map_or(Ok(None), test_inside_search)
}

/// Joins `table` to one row with no columns, whose vector is then a constant.
fn with_one_query(table: &LogicalPlan) -> Result<Join> {
    Ok(Join {
        left: Arc::new(LogicalPlanBuilder::empty(true).build()?),
        right: Arc::new(table.clone()),
        on: Vec::new(),
        filter: None,
        join_type: JoinType::Inner,
        join_constraint: JoinConstraint::On,
        schema: Arc::clone(table.schema()),
        null_equality: NullEquality::NullEqualsNothing,
        null_aware: false,
    })
}

/// Finds the search whose queries are the left input's rows, or if `flipped` the right's.
fn with_queries_on(join: &Join, flipped: bool, demand: &Demand) -> Option<SimilarityJoin> {
    let queries = if flipped { &join.right } else { &join.left };
    let of_query = |expr: &Expr| depends_only_on(expr, queries);
    if !demand.groups.iter().all(of_query) {
        return None;
    }
    let mut found: Option<SimilarityJoin> = None;
    let mut top = TopK {
        k: demand.k,
        with_ties: demand.keeps_ties,
        nulls_first: false,
        keeps_unscored: true,
    };
    let mut is_coarse = false;
    for order in &demand.orders {
        // A key that is the same for all of a query's pairs does not order them.
        let mut keys = order.iter().filter(|key| !of_query(&key.expr));
        let first = keys.next()?;
        let score = score(&first.expr).filter(|score| score.higher_is_better() != first.asc)?;
        // A search by wording cannot give the pairs that score 0, which may be among the best.
        score.metric.of_vectors()?;
        match &found {
            None => found = Some(SimilarityJoin::new(join, score.metric, score.vectors)?),
            // The pairs with no score would be wanted at both ends.
            Some(_) if top.nulls_first != first.nulls_first => return None,
            Some(found) if found.is_searched(score.metric, score.vectors) => {}
            Some(_) => return None,
        }
        top.with_ties |= keys.next().is_some();
        top.nulls_first = first.nulls_first;
        is_coarse |= score.is_coarse;
    }
    // The search would not know which scores a cast makes equal.
    let mut found = found.filter(|_| !(is_coarse && top.with_ties))?;
    match found.mode {
        JoinMode::Inner => found.flipped = flipped,
        JoinMode::Left if found.flipped == flipped => {}
        _ => return None,
    }
    found.top_k = Some(top);
    found.take_thresholds();
    for bound in demand.bounds.iter().filter_map(threshold) {
        if found.gives_the_score() && found.is_searched(bound.metric, bound.vectors) {
            found.require(bound.least);
        }
    }
    Some(found)
}
