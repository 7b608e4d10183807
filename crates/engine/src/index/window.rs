//! Finds how many partitions a query must visit, without looking at any query.
//!
//! Real matches may be too rare to calibrate on, and a handful of queries is no sample at all. So
//! the centroids are ranked for the partners of [`MadeUpPairs`], as they would be for queries. The
//! rank of the real row's partition is the window that finds that pair.
//!
//! Partners are moved in the directions in which centroids differ, since real duplicates often differ
//! in just what their clusters do: "libfoo, headers" and "libfoo, documentation". On such texts, the
//! directions between rows give a window that loses twice what is allowed.
//!
//! The result depends only on the index, so every task of a cluster comes to the same window.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;
use parking_lot::Mutex;
use sieve_kernel::{Centroids, Kernel};

use super::{Index, Segment};
use crate::scheduler::calibration::{MARGIN, WindowHistogram};
use crate::vectors::{Direction, MadeUpPairs, MemoryRows, position_hash};
use sieve_runtime::Resources;

/// How many rows are sampled. For a stored index, each one is a random read of the table.
const SAMPLE_ROWS: usize = 512;
const PAIRS_PER_TASK: usize = 128;
/// Ranking only this many centroids is much cheaper than ranking all, and settles most pairs.
const FIRST_RANKS: usize = 32;

/// The windows found so far, by segment and by the bits of the cosine and of the loss.
pub(super) type KnownWindows = Mutex<HashMap<(usize, u64, u64), u32>>;

impl Index {
    /// Returns a window that finds all but the share `loss` of the pairs whose cosine is `cosine`,
    /// with a margin. `segment` must have at least two centroids.
    pub async fn window_for(
        self: &Arc<Self>,
        resources: &Resources,
        segment: usize,
        cosine: f64,
        loss: f64,
    ) -> Result<u32> {
        let key = (segment, cosine.to_bits(), loss.to_bits());
        if let Some(&window) = self.known_windows.lock().get(&key) {
            return Ok(window);
        }
        let bytes = SAMPLE_ROWS * self.dimension.unwrap_or(0) * size_of::<f32>();
        let _memory = resources.memory.reserve("calibrating the window", bytes)?;
        let kernel = resources.kernel;
        let (sample, homes) = self.sample(resources, &self.segments[segment]).await?;
        let mut window = self.segments[segment].partitions.len() as u32;
        if let Some(pairs) = MadeUpPairs::new(kernel, sample, cosine) {
            let allowed = MARGIN * loss;
            let count = MadeUpPairs::count_for(allowed);
            let index = Arc::clone(self);
            let rank = move |first: usize| {
                let centroids = index.segments[segment].centroids();
                let numbers = first..count.min(first + PAIRS_PER_TASK);
                Ok(least_windows(kernel, centroids, &pairs, &homes, numbers))
            };
            let tasks = (0..count).step_by(PAIRS_PER_TASK);
            let windows = resources.workers.map(tasks, rank).try_concat().await?;
            let mut histogram = WindowHistogram::default();
            for window in windows {
                histogram.add(window);
            }
            window = histogram.least_losing((allowed * count as f64) as u64);
        }
        self.known_windows.lock().insert(key, window);
        Ok(window)
    }

    /// Returns some rows, and the partition of each within `segment`. They are the same rows whether
    /// or not the partitions of a stored index have been loaded.
    async fn sample(
        &self,
        resources: &Resources,
        segment: &Segment,
    ) -> Result<(MemoryRows, Vec<u32>)> {
        let mut sets: Vec<MemoryRows> = Vec::new();
        let mut homes = Vec::new();
        if let (Some(loader), Some(_)) = (&self.loader, &segment.stored_kind) {
            let positions = spread_over(self.rows).map(|at| at as u32).collect();
            sets = loader.vectors(resources, positions).await?;
            for rows in &sets {
                let units = rows.unit_rows(resources.kernel, 0..rows.len());
                homes.extend(segment.centroids().rank(resources.kernel, &units, 1));
            }
        } else {
            let partitions = &self.partitions[segment.partitions.clone()];
            let total = partitions.iter().map(|partition| partition.len).sum();
            let mut picks = spread_over(total).peekable();
            let mut start = 0;
            for (partition, home) in partitions.iter().zip(0..) {
                let end = start + partition.len;
                let own = std::iter::from_fn(|| picks.next_if(|&at| at < end));
                let own: Vec<usize> = own.map(|at| at - start).collect();
                if let Some(rows) = partition.loaded().filter(|_| !own.is_empty()) {
                    homes.extend(own.iter().map(|_| home));
                    sets.push(rows.select(own.into_iter()).load()?);
                }
                start = end;
            }
        }
        Ok((MemoryRows::concat(&sets), homes))
    }
}

impl Segment {
    fn centroids(&self) -> &Centroids {
        (self.centroids.as_ref()).expect("only a segment with centroids needs a window")
    }
}

/// Picks one number below `count` from each of up to [`SAMPLE_ROWS`] equal stretches, in order.
fn spread_over(count: usize) -> impl Iterator<Item = usize> {
    let stretches = SAMPLE_ROWS.min(count);
    (0..stretches).map(move |at| {
        let start = at * count / stretches;
        let end = (at + 1) * count / stretches;
        start + position_hash(at as u32) as usize % (end - start)
    })
}

/// Returns the least window that finds each of the pairs `numbers`, in no particular order.
fn least_windows(
    kernel: Kernel,
    centroids: &Centroids,
    pairs: &MadeUpPairs,
    homes: &[u32],
    numbers: Range<usize>,
) -> Vec<u32> {
    let mut unsettled: Vec<usize> = numbers.collect();
    let mut windows = Vec::new();
    for count in [FIRST_RANKS.min(centroids.len()), centroids.len()] {
        let partners = pairs.partners(
            unsettled.iter().copied(),
            Direction::BetweenCentroids(centroids),
        );
        let ranks = centroids.rank(kernel, &partners, count);
        let mut orders = ranks.chunks(count);
        unsettled.retain(|&pair| {
            let order = orders.next().unwrap_or_default();
            let rank = order.iter().position(|&at| at == homes[pairs.row(pair)]);
            windows.extend(rank.map(|rank| rank as u32 + 1));
            rank.is_none()
        });
        if unsettled.is_empty() {
            break;
        }
    }
    windows
}
