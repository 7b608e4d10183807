//! Warns when `k` cuts short a search whose matches go to `duplicate_groups`.

use datafusion::physical_plan::metrics::{
    Count, ExecutionPlanMetricsSet, MetricBuilder, MetricType,
};

const METRIC: &str = "queries_cut_at_k";

/// Lets each query's first `k` matches through, and counts the queries that have another.
pub struct KLimit {
    k: usize,
    cut_queries: Count,
}

impl KLimit {
    pub fn new(k: usize, metrics: &ExecutionPlanMetricsSet) -> Self {
        let metric = MetricBuilder::new(metrics).with_type(MetricType::Summary);
        Self {
            k,
            cut_queries: metric.counter(METRIC, 0),
        }
    }

    /// Whether the match of this rank, counted from 1, is wanted. The first that is not gives a warning.
    pub fn admits(&self, rank: usize) -> bool {
        if rank == self.k + 1 {
            if self.cut_queries.value() == 0 {
                warn();
            }
            self.cut_queries.add(1);
        }
        rank <= self.k
    }

    /// Repeats on a cluster's client the warning of the executors whose `metrics` these are.
    pub fn warn_if_reached(metrics: &ExecutionPlanMetricsSet) {
        let cut_queries = metrics.clone_inner().sum_by_name(METRIC);
        if cut_queries.is_some_and(|count| count.as_usize() > 0) {
            warn();
        }
    }
}

fn warn() {
    log::warn!(
        "a row has more than k matches, so duplicate_groups does not see them all and its groups \
         may be too small; give vector_search k => NULL"
    );
}
