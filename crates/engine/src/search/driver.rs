//! The one task that owns the scheduler: it hands microbatches to the cores and takes in the results.

use std::collections::BTreeMap;
use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion_common::Result;
use futures::stream::{FuturesUnordered, select_all};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc::Sender;

use super::admission::Admission;
use super::answers::Searched;
use super::block::{Probe, QueryBlock};
use super::handover::Lent;
use super::microbatch::Microbatch;
use super::{Answers, QueryStream, Search, coded};
use crate::scheduler::calibration::WindowHistogram;
use crate::scheduler::{Policy, ReadyQueue, StopLine};
use sieve_kernel::Sketcher;
use sieve_runtime::Workers;

/// Microbatches are bundled until a task has this many pairs, so that its overhead is small.
const MIN_TASK_PAIRS: usize = 1 << 20;
/// A microbatch is cut at this many pairs, so that it spreads over the cores and is soon cancelled.
const MAX_TASK_PAIRS: usize = 1 << 24;
/// A microbatch of codes is cut sooner, since in a dense cluster each pair becomes a candidate.
const MAX_CODED_PAIRS: usize = 1 << 18;
/// This many candidates are scored without waiting for more.
const MAX_CANDIDATES: usize = 1 << 15;
/// While partitions stream past, candidates are scored this many times in a sweep. A hit sends its query to
/// more partitions, and any of those that has gone by must be read again.
const SCORINGS_A_SWEEP: usize = 16;

struct Driver<'a> {
    search: &'a Arc<Search>,
    queue: ReadyQueue<Probe>,
    /// What is left of a microbatch that was cut.
    rest: Option<(usize, Vec<Probe>)>,
    walks: BTreeMap<usize, Walks>,
    /// Microbatches that wait for their candidates to be scored, and how many those are.
    unverified: Vec<Microbatch>,
    candidates: usize,
    /// The codes' count of evictions when candidates were last scored.
    evictions: usize,
}

/// One block's stop lines: for each query, one a route.
struct Walks {
    block: Arc<QueryBlock>,
    lines: Vec<StopLine>,
    /// Probes that have been released and are not back yet.
    outstanding: usize,
}

/// Searches `queries` with a window for each route, and adds to `histograms` if there are any. It
/// stops once a table is better read than its codes, and returns the queries that have no answer.
pub(super) async fn run(
    search: &Arc<Search>,
    queries: Lent,
    windows: Vec<u32>,
    mut histograms: Option<&mut [WindowHistogram]>,
    output: &Sender<Answers>,
) -> Result<Option<QueryStream>> {
    let admission = Admission::new(search, windows);
    let mut blocks = select_all([admission.admit(queries.stream())]);
    let mut driver = Driver {
        search,
        queue: ReadyQueue::new(search.resources.policy, search.route_of.len()),
        rest: None,
        walks: BTreeMap::new(),
        unverified: Vec::new(),
        candidates: 0,
        evictions: search.evictions(),
    };
    let widths = search.sketchers().map(Sketcher::width);
    search.metrics.sketch_width.set(widths.max().unwrap_or(0));
    let codes = || search.shards.iter().flat_map(|shard| &shard.codes);
    let reads = codes().map(|codes| codes.costs.reads_in_flight(&search.resources));
    // There is one more task than cores, so that no core waits for this loop.
    let most_tasks = reads.min().unwrap_or(search.resources.workers.count() + 1);
    let mut tasks = FuturesUnordered::new();
    let mut finished = Vec::new();
    let mut input_open = true;
    let traced = histograms.is_some();
    while input_open || !tasks.is_empty() {
        if search.should_read_table() {
            let unread = queries.take_back();
            let mut batches: Vec<_> = driver
                .walks
                .values()
                .map(|w| w.block.batch.clone())
                .collect();
            // Admission may be waiting for the memory that these hold.
            drop((driver, tasks));
            while let Some(block) = blocks.try_next().await? {
                batches.push(block.batch);
            }
            return Ok(Some(stream::iter(batches).map(Ok).chain(unread).boxed()));
        }
        tokio::select! {
            biased;
            block = blocks.try_next(), if input_open => match block? {
                Some(block) => driver.start(Arc::new(block), &mut finished),
                None => input_open = false,
            },
            Some(microbatches) = tasks.next() => {
                let microbatches: Result<Vec<Microbatch>> = microbatches;
                for microbatch in microbatches? {
                    driver.complete(microbatch, &mut finished);
                }
            }
        }
        let verify = |microbatches| {
            let search = Arc::clone(search);
            Workers::spawn(async move { coded::verify(&search, microbatches, traced).await })
                .boxed()
        };
        if driver.should_verify() {
            tasks.push(verify(driver.take_unverified()));
        }
        while tasks.len() < most_tasks
            && let Some((bundle, pairs)) = driver.next_bundle()
        {
            let demand = driver.queue.len() + bundle.len();
            let work = Microbatch::run_all(Arc::clone(search), bundle, demand, traced);
            let task = if tasks.is_empty() && pairs < MIN_TASK_PAIRS {
                // This is all that there is to do, and too little to wake another thread for.
                ready(work.await).boxed()
            } else {
                Workers::spawn(work).boxed()
            };
            tasks.push(task);
        }
        if tasks.is_empty() && driver.candidates > 0 {
            tasks.push(verify(driver.take_unverified()));
        }
        for block in finished.drain(..) {
            if block.overflowed.load(Ordering::Relaxed) {
                blocks.push(admission.readmit(&block));
                input_open = true;
                continue;
            }
            search.metrics.queries.add(block.len());
            (search.metrics.queries_by_codes).add(codes().next().map_or(0, |_| block.len()));
            admission.observe(&block);
            search.resources.progress.advance(block.len());
            let answers = Searched {
                search: Arc::clone(search),
                block,
            };
            if let Some(histograms) = histograms.as_deref_mut() {
                answers.add_to(histograms);
            }
            // The receiver is only ever dropped along with this task.
            output.send(answers.into_answers()).await.ok();
        }
    }
    Ok(None)
}

impl Driver<'_> {
    fn start(&mut self, block: Arc<QueryBlock>, finished: &mut Vec<Arc<QueryBlock>>) {
        let search = self.search;
        for (route, &window) in search.routes.iter().zip(&block.windows) {
            if let Some(codes) = search.codes(route) {
                (codes.costs).charge_queries(block.len(), route.rows_visited(window));
            }
        }
        let mut lines = Vec::with_capacity(block.len() * search.routes.len());
        let mut outstanding = 0;
        for query in 0..block.len() {
            for (at, (route, &window)) in search.routes.iter().zip(&block.windows).enumerate() {
                let mut line = StopLine::new(window, route.limit_under(window));
                outstanding += release(search, &mut self.queue, &mut line, &block, at, query);
                lines.push(line);
            }
        }
        if outstanding == 0 {
            finished.push(block);
        } else {
            self.walks.insert(
                block.ticket.id,
                Walks {
                    block,
                    lines,
                    outstanding,
                },
            );
        }
    }

    /// Whether to score the candidates now, though there are partitions still to screen.
    fn should_verify(&self) -> bool {
        if self.candidates == 0 {
            return false;
        }
        let streamed = self.search.evictions() - self.evictions;
        self.candidates >= MAX_CANDIDATES
            || streamed * SCORINGS_A_SWEEP >= self.search.route_of.len()
    }

    fn take_unverified(&mut self) -> Vec<Microbatch> {
        self.evictions = self.search.evictions();
        self.candidates = 0;
        std::mem::take(&mut self.unverified)
    }

    fn complete(&mut self, microbatch: Microbatch, finished: &mut Vec<Arc<QueryBlock>>) {
        if !microbatch.candidates.is_empty() {
            self.candidates += microbatch.candidates.len();
            return self.unverified.push(microbatch);
        }
        let search = self.search;
        let route = search.route_of[microbatch.partition as usize] as usize;
        let mut hits = microbatch.hits.iter();
        let mut pruned = 0;
        // Looking ahead, an empty visit releases nothing, and most visits are empty.
        let heeds_empty = search.resources.policy != Policy::Lookahead;
        for probes in microbatch
            .probes
            .chunk_by(|a, b| Arc::ptr_eq(&a.block, &b.block))
        {
            let block = &probes[0].block;
            let walks =
                (self.walks.get_mut(&block.ticket.id)).expect("a probe's block is unfinished");
            walks.outstanding -= probes.len();
            for (probe, &hit) in
                (probes.iter().zip(hits.by_ref())).filter(|(_, hit)| **hit || heeds_empty)
            {
                let query = probe.query as usize;
                let line = &mut walks.lines[query * search.routes.len() + route];
                line.complete(probe.rank, hit);
                walks.outstanding += release(search, &mut self.queue, line, block, route, query);
            }
            if walks.outstanding == 0 {
                pruned += walks
                    .lines
                    .iter()
                    .map(|line| line.pruned() as usize)
                    .sum::<usize>();
                self.walks.remove(&block.ticket.id);
                finished.push(Arc::clone(block));
            }
        }
        let metrics = &search.metrics;
        metrics.partitions_pruned.add(pruned);
        metrics.partitions_visited.add(microbatch.probes.len());
        metrics.microbatches.add(1);
        (metrics.mean_microbatch)
            .set(metrics.partitions_visited.value() / metrics.microbatches.value());
    }

    /// Returns the microbatches of the next task, and about what they cost, in pairs.
    fn next_bundle(&mut self) -> Option<(Vec<Microbatch>, usize)> {
        /// Reading a partition's sketches costs as much as screening this many queries.
        const READ_COST: usize = 12;
        let mut bundle = Vec::new();
        let mut pairs = 0;
        while pairs < MIN_TASK_PAIRS
            && let Some((partition, mut probes)) = self.rest.take().or_else(|| self.queue.pop())
        {
            let (shard, own) = self.search.locate(partition as u32);
            let rows = shard.index.partitions[own].len;
            let (most, is_ready) = match self.search.codes(self.search.route(partition as u32)) {
                // The screen of codes works on tiles of 16 queries.
                Some(codes) => (
                    (MAX_CODED_PAIRS / rows + 1).next_multiple_of(16),
                    codes.is_held(own),
                ),
                None => (
                    (MAX_TASK_PAIRS / rows).max(READ_COST),
                    shard.screens().partitions[own].initialized(),
                ),
            };
            if probes.len() > most {
                let piece = probes.split_off(probes.len() - most);
                self.rest = Some((partition, std::mem::replace(&mut probes, piece)));
            }
            // A partition that is not ready takes far longer, so it ends the bundle.
            pairs += if is_ready {
                rows * (probes.len() + READ_COST)
            } else {
                MIN_TASK_PAIRS
            };
            bundle.push(Microbatch::new(partition as u32, probes));
        }
        (!bundle.is_empty()).then_some((bundle, pairs))
    }
}

/// Queues the ranks that `line` is ready for, and returns how many.
fn release(
    search: &Search,
    queue: &mut ReadyQueue<Probe>,
    line: &mut StopLine,
    block: &Arc<QueryBlock>,
    route: usize,
    query: usize,
) -> usize {
    let ranks = line.release(search.resources.policy);
    for rank in ranks.clone() {
        let probe = Probe {
            block: Arc::clone(block),
            query: query as u32,
            rank,
        };
        queue.push(block.partition(search, route, query, rank) as usize, probe);
    }
    ranks.len()
}
