//! Queries admitted together: their sketches, their partition orders and their matches so far.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion_common::Result;
use parking_lot::Mutex;

use super::admission::Ticket;
use super::matches::Found;
use super::{Keep, QueryBatch, Route, Search, StopRule};
use crate::vectors::{MemoryRows, normalize};
use sieve_kernel::{Sketches, UnitRows};

/// Aligned so that the driver's reference counting does not share a cache line with these fields.
#[repr(align(128))]
pub(super) struct QueryBlock {
    pub batch: QueryBatch,
    pub vectors: MemoryRows,
    /// The queries' sketches, for each shard that has screens.
    sketches: Vec<Option<Sketches>>,
    /// For each route that is searched by codes, the unit vectors in their space.
    rotated: Vec<Vec<f32>>,
    /// The window on each route.
    pub windows: Vec<u32>,
    orders: Vec<Order>,
    /// The matches of each query.
    pub found: Vec<Mutex<Found>>,
    /// For each query, whether it has more matches than are wanted. Set under its lock in `found`.
    pub crowded: Vec<AtomicBool>,
    /// For each query, the bits of the greatest distance that codes have not shown to be too far.
    pub reaches: Vec<AtomicU32>,
    pub ticket: Ticket,
    /// Set when its matches outgrow memory. Its walks then end, and its queries are admitted again.
    pub overflowed: AtomicBool,
}

/// Most queries stop early, and sorting is much of a ranking's cost. So only the first ranks are
/// sorted at admission, and a query that passes them is ranked again.
#[derive(Default)]
struct Order {
    first: Vec<u32>,
    first_count: usize,
    whole: Vec<OnceLock<Box<[u32]>>>,
}

/// One query's visit to the partition at `rank` of a route.
pub(super) struct Probe {
    pub block: Arc<QueryBlock>,
    pub query: u32,
    pub rank: u32,
}

impl Probe {
    /// Whether nothing that it could find would be used.
    pub fn is_moot(&self) -> bool {
        self.block.crowded[self.query as usize].load(Ordering::Relaxed)
            || self.block.overflowed.load(Ordering::Relaxed)
    }

    /// No row with a lower cosine is wanted.
    pub fn least_cosine(&self, search: &Search) -> f64 {
        let params = &search.params;
        let batch = &self.block.batch;
        let query = self.query as usize;
        // Under any other window a hit counts, even if the row is not among the best.
        let floor = match (params.window, params.keep) {
            (StopRule::Exact, Keep::Best(_) | Keep::Tied(_)) => {
                self.block.found[query].lock().floor(params.keep)
            }
            _ => None,
        };
        let least = floor.map_or(params.tau, |floor| floor.max(params.tau));
        (batch.scorer.as_ref()).map_or(least, |scorer| {
            scorer.least_cosine(batch.rows.labels[query], least)
        })
    }
}

/// Returns how many ranks are sorted at admission.
pub(super) fn first_ranks(route: &Route, window: u32) -> usize {
    let count = window.saturating_add(window / 2).saturating_add(4);
    if route.ranked {
        count.min(route.limit_under(window)) as usize
    } else {
        0
    }
}

impl QueryBlock {
    pub fn new(
        search: &Search,
        windows: &[u32],
        batch: QueryBatch,
        ticket: Ticket,
    ) -> Result<Self> {
        /// This many queries stay in the cache between sketching and ranking.
        const STEP: usize = 192;
        let _timer = search.metrics.rank_time.timer();
        let kernel = search.resources.kernel;
        let vectors = batch.rows.load()?;
        let sketchers = || {
            search
                .shards
                .iter()
                .map(|shard| Some(&shard.screens.as_ref()?.sketcher))
        };
        let mut sketches: Vec<_> = sketchers().map(|s| Some(s?.empty(vectors.len()))).collect();
        let mut orders: Vec<Order> = search.routes.iter().map(|_| Order::default()).collect();
        for ((order, route), &window) in orders.iter_mut().zip(&search.routes).zip(windows) {
            order.first_count = first_ranks(route, window);
            if route.ranked && order.first_count < route.limit as usize {
                order.whole.resize_with(vectors.len(), OnceLock::new);
            }
        }
        for start in (0..vectors.len()).step_by(STEP) {
            let units = vectors.unit_rows(kernel, start..vectors.len().min(start + STEP));
            for (sketcher, sketches) in sketchers().flatten().zip(sketches.iter_mut().flatten()) {
                sketcher.sketch(kernel, &units, sketches);
            }
            for (order, route) in orders.iter_mut().zip(&search.routes) {
                let ranks = rank(search, route, &units, order.first_count);
                order.first.extend(ranks);
            }
        }
        Ok(Self {
            found: (0..vectors.len()).map(|_| Mutex::default()).collect(),
            reaches: (0..vectors.len())
                .map(|_| AtomicU32::new(f32::INFINITY.to_bits()))
                .collect(),
            crowded: (0..vectors.len()).map(|_| AtomicBool::new(false)).collect(),
            rotated: (search.routes.iter())
                .map(|route| rotate(search, route, &vectors))
                .collect(),
            batch,
            vectors,
            sketches,
            windows: windows.to_vec(),
            orders,
            ticket,
            overflowed: AtomicBool::new(false),
        })
    }

    pub fn len(&self) -> usize {
        self.found.len()
    }

    pub fn sketches(&self, shard: usize) -> &Sketches {
        (self.sketches[shard].as_ref()).expect("a shard with screens has sketches")
    }

    pub fn rotated(&self, route: usize, query: usize) -> &[f32] {
        let dimension = self.vectors.dimension();
        &self.rotated[route][query * dimension..][..dimension]
    }

    /// The partition, numbered across all shards, that `query` visits at `position` of `route`.
    pub fn partition(&self, search: &Search, route: usize, query: usize, position: u32) -> u32 {
        let order = &self.orders[route];
        let route = &search.routes[route];
        let own = if !route.ranked {
            position
        } else if (position as usize) < order.first_count {
            order.first[query * order.first_count + position as usize]
        } else {
            order.whole[query].get_or_init(|| {
                let units = self
                    .vectors
                    .unit_rows(search.resources.kernel, query..query + 1);
                rank(search, route, &units, route.limit as usize).into()
            })[position as usize]
        };
        route.first_partition + own
    }
}

/// Takes the vectors into the space of the route's codes. Returns nothing if it has none.
fn rotate(search: &Search, route: &Route, vectors: &MemoryRows) -> Vec<f32> {
    let Some(codes) = search.codes(route) else {
        return Vec::new();
    };
    let mut rotated = vec![0.0; vectors.len() * vectors.dimension()];
    for (vector, unit) in vectors
        .iter()
        .zip(rotated.chunks_exact_mut(vectors.dimension()))
    {
        normalize(vector, unit);
    }
    let partition = search.segment(route).partitions.start;
    (codes.source).rotate(search.resources.kernel, partition, &mut rotated);
    rotated
}

fn rank(search: &Search, route: &Route, units: &UnitRows, count: usize) -> Vec<u32> {
    let centroids = search
        .segment(route)
        .centroids
        .as_ref()
        .filter(|_| route.ranked);
    centroids.map_or(Vec::new(), |c| {
        c.rank(search.resources.kernel, units, count)
    })
}
