//! Logical optimizer rules.

mod lateral;
mod list_casts;
mod query_filters;
mod rewrite;
mod scores;
mod similarity_join;
mod stock;
mod threshold;
mod top_k;

use std::sync::Arc;

use datafusion::optimizer::OptimizerRule;

pub(crate) use list_casts::Unslice;
pub(crate) use stock::{disable_unsound_options, refuse_explained_change, repaired_aggregates};

type SharedRule = Arc<dyn OptimizerRule + Send + Sync>;

/// Repairs the rules of `stock`, and puts ours in their places among them.
pub(crate) fn with_our_rules(stock: &[SharedRule]) -> Vec<SharedRule> {
    // These run first, because column pruning does not see what a lateral call takes from its left.
    let mut rules: Vec<SharedRule> = vec![
        Arc::new(lateral::LateralSearches),
        Arc::new(top_k::RankedSubqueries),
    ];
    for rule in stock {
        rules.push(stock::repaired(rule));
        if rule.name() == "push_down_filter" {
            // By now a WHERE clause is in the join below it, or directly above a search.
            rules.push(Arc::new(top_k::TopKJoins));
            rules.push(Arc::new(similarity_join::SimilarityJoins));
            rules.push(Arc::new(query_filters::PushQueryFilters));
            rules.push(Arc::new(scores::ReuseScores));
        }
    }
    // This runs last, since simplifying `arrow_cast` makes casts too.
    rules.push(Arc::new(list_casts::UnsliceListCasts));
    rules
}
