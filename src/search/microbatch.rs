//! Searches one partition for many queries: the screen, then exact scores.

use std::sync::Arc;

use datafusion::common::Result;

use super::Search;
use super::block::Probe;
use super::verifier::Verifier;
use crate::index::FoldedPartition;

/// Fewer queries than this leave too few survivors to read a whole spilled partition for.
const READ_AHEAD_QUERIES: usize = 64;

pub(super) struct Microbatch {
    pub partition: u32,
    pub probes: Vec<Probe>,
    /// For each probe, once it has run: whether its walk should go on.
    pub hits: Vec<bool>,
}

impl Microbatch {
    pub fn new(partition: u32, probes: Vec<Probe>) -> Self {
        Self {
            partition,
            hits: vec![false; probes.len()],
            probes,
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
        for microbatch in &bundle {
            let partition = load(&search, microbatch.partition, demand).await?;
            // The disk works while this task waits for a core.
            if microbatch.probes.len() >= READ_AHEAD_QUERIES {
                partition.rows.read_ahead();
            }
            partitions.push(partition);
        }
        let run = || {
            let _timer = search.metrics.search_time.timer();
            (bundle.iter_mut().zip(partitions))
                .try_for_each(|(microbatch, partition)| microbatch.run(&search, partition, traced))
        };
        search.resources.workers.run_here(run).await?;
        Ok(bundle)
    }

    fn run(&mut self, search: &Search, partition: &FoldedPartition, traced: bool) -> Result<()> {
        let route = search.route(self.partition);
        let shard = &search.shards[route.shard];
        let queries: Vec<_> = (self.probes.iter())
            .map(|probe| (&probe.block.sketches[route.shard], probe.query as usize))
            .collect();
        let mut verifier = Verifier {
            search,
            route,
            number: self.partition,
            partition,
            rows: partition.rows.reader(),
            probes: &self.probes,
            hits: &mut self.hits,
            traced,
            verified: 0,
            failure: None,
        };
        let (kernel, sketcher) = (search.resources.kernel, &shard.screens.sketcher);
        partition.sketches.screen_into(
            kernel,
            sketcher,
            &queries,
            search.params.tau,
            &mut verifier,
        );
        search
            .metrics
            .pairs_screened
            .add(queries.len() * partition.rows.len());
        search.metrics.pairs_verified.add(verifier.verified);
        verifier.failure.map_or(Ok(()), Err)?;
        self.rank_ahead(search);
        Ok(())
    }

    /// Ranks here, in parallel, the partitions that the hits commit to. The driver would otherwise.
    fn rank_ahead(&self, search: &Search) {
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
        let (resources, metrics) = (&search.resources, &search.metrics);
        let reading = metrics.load_time.timer();
        let rows = shard
            .index
            .partition_rows(resources, own, demand)
            .await?
            .clone();
        reading.done();
        metrics.partition_loads.add(1);
        let fold = || {
            let _timer = metrics.load_time.timer();
            FoldedPartition::new(resources.kernel, &shard.screens.sketcher, rows)
        };
        resources.workers.run_here(fold).await
    };
    shard.screens.partitions[own].get_or_try_init(fold).await
}
