//! How far a query goes in one segment of one shard.

use std::sync::Arc;

use datafusion_common::Result;

use super::{DEFAULT_NPROBE, SearchParams, StopRule};
use crate::index::Index;
use crate::index::transient::UNCLUSTERED_ROWS;
use crate::scheduler::calibration::{DEFAULT_WINDOW, WindowHistogram};
use sieve_runtime::Resources;

/// One segment of one shard. A query walks it with one stop line.
pub(super) struct Route {
    pub shard: usize,
    pub segment: usize,
    /// The number of its first partition, counting across all shards.
    pub first_partition: u32,
    /// The window, unless a sample of the queries calls for another.
    pub window: u32,
    /// Hits take a query no farther than this many partitions. Only a wider window does.
    pub limit: u32,
    /// The widest window that `'auto'` may choose.
    widest: u32,
    /// Whether a query visits the partitions nearest first, and may stop early.
    pub ranked: bool,
    /// Whether it is searched by its shard's codes.
    pub coded: bool,
    pub rows: f64,
    /// The size of the partition that a visit can expect.
    typical_rows: f64,
}

/// Where a route is among those of its search.
pub(super) struct Place {
    pub shard: usize,
    pub segment: usize,
    pub first_partition: u32,
}

impl Route {
    /// `typical_cosine` is about the least cosine of a match.
    pub async fn new(
        resources: &Resources,
        index: &Arc<Index>,
        place: Place,
        params: SearchParams,
        typical_cosine: f64,
        has_codes: bool,
    ) -> Result<Self> {
        let segment = &index.segments[place.segment];
        let partitions = &index.partitions[segment.partitions.clone()];
        let count = partitions.len() as u32;
        let sizes = || partitions.iter().map(|partition| partition.len as f64);
        let rows: f64 = sizes().sum();
        let mut route = Self {
            shard: place.shard,
            segment: place.segment,
            first_partition: place.first_partition,
            window: count,
            limit: count,
            widest: count,
            ranked: segment.centroids.is_some() && params.window != StopRule::Exact,
            coded: has_codes && segment.stored_kind.is_some(),
            rows,
            // A partition is visited about as often as it is large.
            typical_rows: sizes().map(|size| size * size).sum::<f64>() / rows,
        };
        if !route.ranked {
            return Ok(route);
        }
        route.limit = count.min(params.nprobe);
        if params.nprobe != DEFAULT_NPROBE {
            route.widest = route.limit;
        }
        route.window = match params.window {
            StopRule::Fixed(window) => window.min(route.limit),
            StopRule::Full | StopRule::Exact => route.limit,
            // An index of so few rows saves too little to be worth a lost match.
            StopRule::Auto { .. } if rows <= UNCLUSTERED_ROWS as f64 => route.widest,
            StopRule::Auto { .. } if route.round_up(DEFAULT_WINDOW) == route.widest => route.widest,
            StopRule::Auto { loss } => {
                let needed = index.window_for(resources, place.segment, typical_cosine, loss);
                route.round_up(needed.await?.max(DEFAULT_WINDOW))
            }
        };
        Ok(route)
    }

    /// Returns the window that a sample's matches on this route call for.
    pub fn calibrated(&self, sample: &WindowHistogram, loss: f64) -> u32 {
        if self.ranked {
            self.round_up(sample.choose(loss, self.window))
        } else {
            self.window
        }
    }

    /// A window that covers most of the rows saves little, so all the partitions are visited instead.
    fn round_up(&self, window: u32) -> u32 {
        if self.rows_visited(window) > 0.75 * self.rows {
            self.widest
        } else {
            window.min(self.widest)
        }
    }

    /// Returns the most partitions that a query visits under `window`.
    pub fn limit_under(&self, window: u32) -> u32 {
        self.limit.max(window)
    }

    /// Returns about how many rows a query that finds nothing is compared with under `window`.
    pub fn rows_visited(&self, window: u32) -> f64 {
        self.rows.min(self.typical_rows * f64::from(window))
    }
}
