//! Searches one partition for many queries: the screen, then exact scores.

use std::sync::Arc;

use datafusion::common::Result;

use super::Search;
use super::admission::PREPAID_MATCH_BYTES;
use super::block::Probe;
use super::matches::Copies;
use crate::index::FoldedPartition;
use crate::kernel::Next;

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
            partitions.push(load(&search, microbatch.partition, demand).await?);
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
        let (kernel, params) = (search.resources.kernel, search.params);
        let route = search.route(self.partition);
        let shard = &search.shards[route.shard];
        let (mut rows, mut verified) = (partition.rows.reader(), 0);
        let mut verify = |at: usize, distinct: usize| -> Result<Next> {
            let Probe { block, query, rank } = &self.probes[at];
            let (query, visit) = (*query as usize, route.first_partition + rank);

            let copies = partition
                .copies(distinct)
                .iter()
                .map(|row| shard.first_row + row);
            let mut accepted = copies
                .filter(|&row| block.batch.accepts(query, row))
                .peekable();
            if accepted.peek().is_none() {
                return Ok(Next::Continue);
            }
            verified += 1;
            let similarity = kernel.cosine(
                block.vectors.get(query),
                rows.get(partition.first_row(distinct))?,
            );
            if similarity < params.tau {
                return Ok(Next::Continue);
            }
            let mut found = block.found[query].lock();
            if traced && !self.hits[at] {
                found.hits.push(visit);
            }
            let paid = found.bytes().max(PREPAID_MATCH_BYTES);
            let copies = Copies {
                similarity,
                visit,
                partition: self.partition,
                distinct: distinct as u32,
            };
            // The screen tightens only from here on, so tau alone decides between hit and empty.
            let next = found.offer(params.keep, copies, accepted);
            self.hits[at] = !found.crowded;
            if found.bytes() > paid {
                block.ticket.memory.grow(found.bytes() - paid)?;
            }
            Ok(next)
        };
        let queries: Vec<_> = (self.probes.iter())
            .map(|probe| (&probe.block.sketches[route.shard], probe.query as usize))
            .collect();
        let mut failure = None;
        let sketcher = &shard.screens.sketcher;
        partition
            .sketches
            .screen(kernel, sketcher, &queries, params.tau, |at, distinct| {
                verify(at, distinct).unwrap_or_else(|error| {
                    failure = Some(error);
                    Next::Stop
                })
            });
        search
            .metrics
            .pairs_screened
            .add(queries.len() * partition.rows.len());
        search.metrics.pairs_verified.add(verified);
        self.rank_ahead(search);
        failure.map_or(Ok(()), Err)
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
