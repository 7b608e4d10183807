//! Searches one partition for many queries: the screen, then exact scores.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion_common::Result;

use super::Search;
use super::block::Probe;
use super::coded::Candidate;
use super::verifier::Verifier;
use crate::index::FoldedPartition;
use crate::vectors::RowReader;
use sieve_kernel::TILE_ROWS;

/// Fewer queries than this leave too few survivors to read a whole spilled partition for.
const READ_AHEAD_QUERIES: usize = 64;

/// In a dense cluster every pair is scored exactly, and this many take a tenth of a second.
const STEP_PAIRS: usize = 1 << 19;
/// Timers, signals and cancellations all wait for a task to give up its thread.
const TURN: Duration = Duration::from_millis(20);

pub(super) struct Microbatch {
    pub partition: u32,
    pub probes: Vec<Probe>,
    /// For each probe, once it has run: whether its walk should go on.
    pub hits: Vec<bool>,
    /// What codes could not refuse. `hits` is not known until these have been scored.
    pub candidates: Vec<Candidate>,
}

impl Microbatch {
    pub fn new(partition: u32, probes: Vec<Probe>) -> Self {
        Self {
            partition,
            hits: vec![false; probes.len()],
            probes,
            candidates: Vec::new(),
        }
    }

    /// `demand` is about how many partitions are wanted soon. `traced` records each hit.
    pub async fn run_all(
        search: Arc<Search>,
        mut bundle: Vec<Self>,
        demand: usize,
        traced: bool,
    ) -> Result<Vec<Self>> {
        let mut partitions = Vec::with_capacity(bundle.len());
        for microbatch in &mut bundle {
            if let Some(codes) = search.codes(search.route(microbatch.partition)) {
                microbatch.screen_codes(&search, codes).await?;
                partitions.push(None);
                continue;
            }
            let partition = load(&search, microbatch.partition, demand).await?;
            // The disk works while this task waits for a core.
            if microbatch.probes.len() >= READ_AHEAD_QUERIES {
                partition.rows.read_ahead();
            }
            partitions.push(Some(partition));
        }
        if partitions.iter().all(Option::is_none) {
            return Ok(bundle);
        }
        let _core = search.resources.workers.core().await;
        let mut turn = Instant::now();
        for (microbatch, partition) in bundle.iter_mut().zip(partitions) {
            let Some(partition) = partition else { continue };
            let mut rows = partition.rows.reader();
            let count = microbatch.set_moot_aside();
            // Whole tiles of the screen.
            let step = (STEP_PAIRS / partition.rows.len().max(1))
                .max(1)
                .next_multiple_of(TILE_ROWS);
            for start in (0..count).step_by(step) {
                microbatch.run(
                    &search,
                    partition,
                    &mut rows,
                    start..count.min(start + step),
                    traced,
                )?;
                if turn.elapsed() > TURN {
                    tokio::task::yield_now().await;
                    turn = Instant::now();
                }
            }
            microbatch.rank_ahead(&search);
        }
        Ok(bundle)
    }

    /// Moves the probes that need no search to the end, and returns how many come before them.
    pub fn set_moot_aside(&mut self) -> usize {
        let partition = self.partition;
        let is_moot = |probe: &mut Probe| {
            probe.is_moot()
                || !probe
                    .block
                    .batch
                    .may_match_in(probe.query as usize, partition)
        };
        let moot: Vec<Probe> = self.probes.extract_if(.., is_moot).collect();
        let wanted = self.probes.len();
        self.probes.extend(moot);
        wanted
    }

    fn run<'a>(
        &mut self,
        search: &Search,
        partition: &'a FoldedPartition,
        rows: &mut RowReader<'a>,
        probes: Range<usize>,
        traced: bool,
    ) -> Result<()> {
        let _timer = search.metrics.search_time.timer();
        let hits = &mut self.hits[probes.clone()];
        let probes = &self.probes[probes];
        let route = search.route(self.partition);
        let shard = &search.shards[route.shard];
        let queries: Vec<_> = probes
            .iter()
            .map(|probe| (probe.block.sketches(route.shard), probe.query as usize))
            .collect();
        let mut verifier = Verifier {
            search,
            route,
            number: self.partition,
            partition,
            rows,
            probes,
            hits,
            traced,
            verified: 0,
            failure: None,
        };
        let kernel = search.resources.kernel;
        let sketcher = &shard.screens().sketcher;
        let least_cosines = probes.iter().map(|probe| probe.least_cosine(search));
        partition.sketches.screen_into(
            kernel,
            sketcher,
            &queries,
            least_cosines.fold(1.0, f64::min),
            &mut verifier,
        );
        search
            .metrics
            .pairs_screened
            .add(queries.len() * partition.rows.len());
        search.metrics.pairs_verified.add(verifier.verified);
        verifier.failure.map_or(Ok(()), Err)
    }

    /// Ranks here, in parallel, the partitions that the hits commit to. The driver would otherwise.
    pub fn rank_ahead(&self, search: &Search) {
        let at = search.route_of[self.partition as usize] as usize;
        for (probe, _) in self.probes.iter().zip(&self.hits).filter(|(_, hit)| **hit) {
            let last = probe
                .rank
                .saturating_add(probe.block.windows[at])
                .min(search.routes[at].limit - 1);
            probe
                .block
                .partition(search, at, probe.query as usize, last);
        }
    }
}

async fn load(search: &Search, partition: u32, demand: usize) -> Result<&FoldedPartition> {
    let (shard, own) = search.locate(partition);
    let fold = || async {
        let resources = &search.resources;
        let metrics = &search.metrics;
        let reading = metrics.load_time.timer();
        let rows = shard
            .index
            .partition_rows(resources, own, demand)
            .await?
            .clone();
        reading.done();
        metrics.partition_loads.add(1);
        if let Some(read) = shard
            .index
            .loader
            .as_ref()
            .map(|loader| loader.take_counts())
        {
            metrics.rows_taken.add(read.taken);
            metrics.rows_scanned.add(read.scanned);
            metrics.table_bytes.add(read.bytes);
        }
        let fold = || {
            let _timer = metrics.load_time.timer();
            FoldedPartition::new(resources.kernel, shard.screens(), rows)
        };
        resources.workers.run_here(fold).await
    };
    shard.screens().partitions[own].get_or_try_init(fold).await
}
