//! Logical optimizer rules.

mod lateral;
mod list_casts;
mod query_filters;
mod rewrite;
mod similarity_join;
mod threshold;
mod volatile_filters;

use std::sync::Arc;

use datafusion::optimizer::OptimizerRule;

pub(crate) use list_casts::Unslice;

type SharedRule = Arc<dyn OptimizerRule + Send + Sync>;

/// `stock` with our rules in their places.
pub(crate) fn with_our_rules(stock: &[SharedRule]) -> Vec<SharedRule> {
    // First, because column pruning does not see what a lateral call takes from its left.
    let mut rules: Vec<SharedRule> = vec![Arc::new(lateral::LateralSearches)];
    for rule in stock {
        if rule.name() != "push_down_filter" {
            rules.push(Arc::clone(rule));
            continue;
        }
        // It brings a WHERE clause into the join below, or to the search that we then take it past.
        rules.extend([
            Arc::new(volatile_filters::PinVolatileFilters) as SharedRule,
            Arc::clone(rule),
            Arc::new(similarity_join::SimilarityJoins),
            Arc::new(query_filters::PushQueryFilters),
        ]);
    }
    // Last, since simplifying `arrow_cast` makes casts too.
    rules.push(Arc::new(list_casts::UnsliceListCasts));
    rules
}
