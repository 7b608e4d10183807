//! The threshold search: a stream of query batches in, a stream of their answers out.
//!
//! ```text
//!  batches ─▶ admission ─▶ block ─▶ driver ─▶ microbatch ─▶ screen, verify
//!             (waits for   (ranks,    ▲ │                       │
//!              memory)      sketches) └─┼───── hit or empty ────┘
//!                                       ▼ block finished
//!                                    Answers
//! ```

mod admission;
mod answers;
mod block;
mod calibrate;
mod coded;
mod driver;
mod handover;
mod matches;
mod metrics;
mod microbatch;
mod params;
mod queries;
mod route;
mod scorer;
mod verifier;

use std::sync::Arc;

use datafusion_common::Result;
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::OnceCell;
use tokio::sync::mpsc::Sender;

pub use answers::Answers;
pub use matches::Match;
pub use metrics::SearchMetrics;
pub use params::{DEFAULT_NPROBE, Keep, Pass, SearchParams, StopRule};
pub use queries::{MakeScorer, PairFilter, PartitionFilter, Queries, QueryBatch, QueryStream};
pub(crate) use scorer::LaterRows;
pub use scorer::Scorer;
pub use sieve_dedup::Slice;

use self::route::{Place, Route};
use crate::index::{Codes, Index, Screens, Segment, check_row_count};
use crate::scheduler::calibration::WindowHistogram;
use crate::vectors::check_lengths;
use sieve_kernel::Sketcher;
use sieve_runtime::{Resources, Workers};

/// Everything that the tasks of one search share.
pub struct Search {
    resources: Resources,
    params: SearchParams,
    typical_cosine: f64,
    metrics: SearchMetrics,
    shards: Vec<IndexShard>,
    routes: Vec<Route>,
    /// The route of each partition, numbered across all shards.
    route_of: Vec<u32>,
    /// The search that takes over once one of its tables is better read than its codes.
    successor: OnceCell<Arc<Self>>,
}

struct IndexShard {
    index: Arc<Index>,
    /// The sketches of the partitions that are not searched by `codes`, if there are any.
    screens: Option<Arc<Screens>>,
    codes: Option<Arc<Codes>>,
    /// Whether a row that its codes place near a query is counted on to be a match.
    trusts_codes: bool,
    /// Rows are numbered across all shards.
    first_row: u32,
}

fn has_unusable_codes(index: &Index) -> bool {
    let codes = index.codes.as_ref();
    codes.is_some_and(|codes| {
        codes
            .has_unusable_rows
            .load(std::sync::atomic::Ordering::Relaxed)
    })
}

impl Search {
    pub async fn new(
        resources: &Resources,
        indexes: &[Arc<Index>],
        params: SearchParams,
        metrics: SearchMetrics,
    ) -> Result<Arc<Self>> {
        Self::expecting(resources, indexes, params, params.tau, metrics).await
    }

    /// Prepares for queries that refuse the rows below `typical_cosine`. That is not
    /// `tau` under a [`Scorer`], or when a query's best k lie far above it.
    pub async fn expecting(
        resources: &Resources,
        indexes: &[Arc<Index>],
        params: SearchParams,
        typical_cosine: f64,
        metrics: SearchMetrics,
    ) -> Result<Arc<Self>> {
        (indexes.iter()).for_each(|index| metrics.skipped_rows.add(index.unusable_rows()));
        Self::prepare(resources, indexes, params, typical_cosine, metrics).await
    }

    /// Each table is searched in the way that now costs least. The routes do not depend on that.
    async fn prepare(
        resources: &Resources,
        indexes: &[Arc<Index>],
        params: SearchParams,
        typical_cosine: f64,
        metrics: SearchMetrics,
    ) -> Result<Arc<Self>> {
        let mut search = Self {
            resources: resources.clone(),
            params,
            typical_cosine,
            metrics,
            shards: Vec::new(),
            routes: Vec::new(),
            route_of: Vec::new(),
            successor: OnceCell::new(),
        };
        let mut rows = 0;
        let mut dimension = None;
        for index in indexes {
            check_lengths(("one shard", dimension), ("another", index.dimension))?;
            dimension = dimension.or(index.dimension);
            search.add_shard(index, rows).await?;
            rows = check_row_count(rows as usize + index.rows)?;
        }
        Ok(Arc::new(search))
    }

    async fn add_shard(&mut self, index: &Arc<Index>, first_row: u32) -> Result<()> {
        let codes = index.preferred_codes(&self.resources).cloned();
        if let (None, Some(unused)) = (&codes, &index.codes) {
            unused.release();
        }
        let _timer = self.metrics.index_time.timer();
        let tau = self.typical_cosine;
        let mut screened_rows = 0.0;
        let mut all_rows = 0.0;
        for (at, segment) in index.segments.iter().enumerate() {
            let place = Place {
                shard: self.shards.len(),
                segment: at,
                first_partition: self.route_of.len() as u32,
            };
            let has_codes = codes.is_some();
            let route =
                Route::new(&self.resources, index, place, self.params, tau, has_codes).await?;
            if !route.coded {
                screened_rows += route.rows_visited(route.window);
                all_rows += route.rows;
            }
            (self.route_of).extend(segment.partitions.clone().map(|_| self.routes.len() as u32));
            self.routes.push(route);
        }
        let share = screened_rows / all_rows;
        self.shards.push(IndexShard {
            screens: (index.screens(&self.resources, tau, share, codes.is_some())).await?,
            index: Arc::clone(index),
            trusts_codes: !has_unusable_codes(index),
            codes,
            first_row,
        });
        Ok(())
    }

    /// Lets each table's costs know of all the queries at once, so that no work is spent on codes that would be given up.
    fn foresee(&self, queries: usize) {
        for routes in self.routes.chunk_by(|a, b| a.shard == b.shard) {
            if let Some(codes) = &self.shards[routes[0].shard].codes {
                let coded = routes.iter().filter(|route| route.coded);
                let rows_each = coded.map(|route| route.rows_visited(route.window)).sum();
                codes.costs.foresee(&self.resources, queries, rows_each);
            }
        }
    }

    /// Whether to start again, on the table or with less trust in the codes.
    fn should_read_table(&self) -> bool {
        let is_outdone = |shard: &IndexShard| {
            shard.index.preferred_codes(&self.resources).is_none()
                || (shard.trusts_codes && has_unusable_codes(&shard.index))
        };
        (self.shards.iter()).any(|shard| shard.codes.is_some() && is_outdone(shard))
    }

    async fn successor(&self) -> Result<Arc<Self>> {
        let indexes: Vec<_> = self.shards.iter().map(|s| Arc::clone(&s.index)).collect();
        let prepare = || {
            Self::prepare(
                &self.resources,
                &indexes,
                self.params,
                self.typical_cosine,
                self.metrics.clone(),
            )
        };
        self.successor.get_or_try_init(prepare).await.cloned()
    }

    /// Returns `None` if the route is searched by sketches.
    fn codes(&self, route: &Route) -> Option<&Codes> {
        self.shards[route.shard]
            .codes
            .as_deref()
            .filter(|_| route.coded)
    }

    /// Returns how many partitions' codes have been dropped to make room for others.
    fn evictions(&self) -> usize {
        let codes = self.shards.iter().flat_map(|shard| &shard.codes);
        codes.map(|codes| codes.evictions()).sum()
    }

    /// Returns the sketcher of each shard that has one.
    fn sketchers(&self) -> impl Iterator<Item = &Sketcher> {
        (self.shards.iter()).filter_map(|shard| Some(&*shard.screens.as_ref()?.sketcher))
    }

    /// Starts searching. Dropping the stream stops the work. Holding on to answers holds back
    /// later queries, so drop each before waiting for the next.
    pub fn run(self: &Arc<Self>, queries: Queries) -> BoxStream<'static, Result<Answers>> {
        self.run_pass(queries, Pass::Whole)
    }

    pub fn run_pass(
        self: &Arc<Self>,
        queries: Queries,
        pass: Pass,
    ) -> BoxStream<'static, Result<Answers>> {
        let search = Arc::clone(self);
        Workers::produce(|output| async move { search.drive(queries, pass, &output).await })
    }

    async fn drive(
        self: &Arc<Self>,
        queries: Queries,
        pass: Pass,
        output: &Sender<Answers>,
    ) -> Result<()> {
        if let (Pass::Whole, Some(count)) = (&pass, queries.count) {
            self.foresee(count);
        }
        let mut windows: Vec<u32> = self.routes.iter().map(|route| route.window).collect();
        match (pass, self.params.window) {
            (Pass::Whole, StopRule::Auto { loss }) => {
                calibrate::run(self, queries, windows, loss, output).await
            }
            (Pass::Whole, _) => handover::run(self, queries.batches, windows, None, output).await,
            (Pass::Sample, _) => {
                let sample = queries.batches.map(|batch| batch?.draw_sample()).boxed();
                self.run_sample(sample, output).await.map(drop)
            }
            (Pass::Rest(samples), rule) => {
                if let StopRule::Auto { loss } = rule {
                    for (at, (route, sample)) in self.routes.iter().zip(samples).enumerate() {
                        windows[at] = route.calibrated(&sample, loss);
                    }
                }
                let rest = queries
                    .batches
                    .map(|batch| batch.and_then(|mut batch| batch.draw_sample().map(|_| batch)));
                handover::run(self, rest.boxed(), windows, None, output).await
            }
        }
    }

    /// Probes `sample` in full, and returns what windows its matches take on each route.
    async fn run_sample(
        self: &Arc<Self>,
        sample: QueryStream,
        output: &Sender<Answers>,
    ) -> Result<Vec<WindowHistogram>> {
        let limit = |route: &Route| route.limit_under(route.window);
        let limits = self.routes.iter().map(limit).collect();
        let mut histograms = vec![WindowHistogram::default(); self.routes.len()];
        handover::run(self, sample, limits, Some(&mut histograms), output).await?;
        Ok(histograms)
    }

    fn segment(&self, route: &Route) -> &Segment {
        &self.shards[route.shard].index.segments[route.segment]
    }

    /// Returns a partition's shard, and its number there.
    fn locate(&self, partition: u32) -> (&IndexShard, usize) {
        let route = self.route(partition);
        let own = (partition - route.first_partition) as usize;
        (
            &self.shards[route.shard],
            self.segment(route).partitions.start + own,
        )
    }

    fn route(&self, partition: u32) -> &Route {
        &self.routes[self.route_of[partition as usize] as usize]
    }
}

impl IndexShard {
    fn screens(&self) -> &Screens {
        (self.screens.as_deref()).expect("a partition has codes or a screen")
    }
}
