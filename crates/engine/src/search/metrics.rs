//! What EXPLAIN ANALYZE reports of a search.

use datafusion_physical_expr_common::metrics::{
    Count, ExecutionPlanMetricsSet, Gauge, MetricBuilder, MetricType, Time,
};

/// `index_time` and `load_time` include waiting for storage. The other times are summed over cores.
#[derive(Clone, Debug)]
pub struct SearchMetrics {
    set: ExecutionPlanMetricsSet,
    pub queries: Count,
    pub skipped_queries: Count,
    pub skipped_rows: Count,
    pub partitions_visited: Count,
    pub partitions_pruned: Count,
    pub microbatches: Count,
    pub mean_microbatch: Gauge,
    pub partition_loads: Count,
    pub queries_by_codes: Count,
    pub rows_taken: Count,
    pub rows_scanned: Count,
    pub index_bytes: Count,
    pub table_bytes: Count,
    pub pairs_screened: Count,
    pub pairs_verified: Count,
    pub sketch_width: Gauge,
    pub index_time: Time,
    pub rank_time: Time,
    pub load_time: Time,
    pub search_time: Time,
    pub output_time: Time,
}

impl SearchMetrics {
    pub fn new(set: &ExecutionPlanMetricsSet) -> Self {
        let metric = || MetricBuilder::new(set).with_type(MetricType::Summary);
        let count = |name: &'static str| metric().counter(name, 0);
        let time = |name: &'static str| metric().subset_time(name, 0);
        Self {
            set: set.clone(),
            queries: count("queries"),
            skipped_queries: count("skipped_queries"),
            skipped_rows: count("skipped_rows"),
            partitions_visited: count("partitions_visited"),
            partitions_pruned: count("partitions_pruned"),
            microbatches: count("microbatches"),
            mean_microbatch: metric().gauge("mean_microbatch", 0),
            partition_loads: count("partition_loads"),
            queries_by_codes: count("queries_by_codes"),
            rows_taken: count("rows_taken"),
            rows_scanned: count("rows_scanned"),
            index_bytes: count("index_bytes"),
            table_bytes: count("table_bytes"),
            pairs_screened: count("pairs_screened"),
            pairs_verified: count("pairs_verified"),
            sketch_width: metric().gauge("sketch_width", 0),
            index_time: time("index_time"),
            rank_time: time("rank_time"),
            load_time: time("load_time"),
            search_time: time("search_time"),
            output_time: time("output_time"),
        }
    }

    /// The set that these metrics belong to, in which an operator may count more.
    pub fn set(&self) -> &ExecutionPlanMetricsSet {
        &self.set
    }

    /// A gauge for the calibrated window of each of `segments` segments.
    pub(super) fn window_gauges(&self, segments: usize) -> Vec<Gauge> {
        // Deduplication may calibrate twice, and metrics of one name are shown as their sum.
        let earlier = self.set.clone_inner();
        let first = earlier
            .iter()
            .filter(|m| m.value().name().starts_with("chosen_window"))
            .count();
        let gauge = |segment| {
            let name = match first + segments {
                1 => "chosen_window".to_owned(),
                _ => format!("chosen_window_{segment}"),
            };
            MetricBuilder::new(&self.set)
                .with_type(MetricType::Summary)
                .gauge(name, 0)
        };
        (first..first + segments).map(gauge).collect()
    }
}

impl Default for SearchMetrics {
    fn default() -> Self {
        Self::new(&ExecutionPlanMetricsSet::new())
    }
}
