//! Logical optimizer rules.

mod volatile_filters;

use std::sync::Arc;

use datafusion::optimizer::OptimizerRule;

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// `stock` with our rules in their places.
pub(crate) fn with_our_rules(stock: &[Rule]) -> Vec<Rule> {
    let mut rules: Vec<Rule> = Vec::new();
    for rule in stock {
        if rule.name() == "push_down_filter" {
            rules.push(Arc::new(volatile_filters::PinVolatileFilters));
        }
        rules.push(Arc::clone(rule));
    }
    rules
}
