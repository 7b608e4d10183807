//! Searches a stored partition by its index's codes. What they cannot refuse is scored later, with
//! the candidates of many other partitions, so that the table is read in few, sorted calls.

use std::sync::atomic::Ordering;

use datafusion_common::Result;
use futures::TryStreamExt;

use super::block::Probe;
use super::matches::Copies;
use super::microbatch::Microbatch;
use super::verifier::record;
use super::{Keep, Search};
use crate::index::{Codes, PartitionCodes};
use crate::vectors::RowSet;
use sieve_kernel::NearPair;

/// A row that one of a microbatch's probes may match.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    probe: u32,
    position: u32,
    /// Its least distance, or 0 if it is needed to tell a hit from an empty visit.
    least: f32,
}

/// A candidate among those of several microbatches.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Wanted {
    position: u32,
    microbatch: u32,
    probe: u32,
}

impl Microbatch {
    /// Fills in the candidates. With none, every probe has come up empty.
    pub async fn screen_codes(&mut self, search: &Search, codes: &Codes) -> Result<()> {
        let resources = &search.resources;
        let metrics = &search.metrics;
        let (shard, own) = search.locate(self.partition);
        let count = self.set_moot_aside();
        if count == 0 {
            return Ok(());
        }
        let started = std::time::Instant::now();
        let rows = shard.index.partitions[own].len;
        let (partition, was_read) = codes.partition(resources, own, rows).await?;
        if was_read {
            metrics.load_time.add_elapsed(started);
            metrics.partition_loads.add(1);
            metrics.index_bytes.add(partition.codes.bytes_read);
        }
        let screen = || self.find_candidates(search, &partition.codes, count);
        resources.workers.run_here(screen).await;
        Ok(())
    }

    fn find_candidates(&mut self, search: &Search, codes: &PartitionCodes, count: usize) {
        let _timer = search.metrics.search_time.timer();
        let route = search.route_of[self.partition as usize] as usize;
        let shard = search.locate(self.partition).0;
        let first_row = shard.first_row;
        let probes = &self.probes[..count];
        let radius = (2.0 - 2.0 * search.params.tau).sqrt() as f32;
        // On a ranked route, a hit counts even if its row is not among the best.
        let needs_hits = search.routes[route].ranked;
        let queries: Vec<(&[f32], f32)> = (probes.iter())
            .map(|probe| {
                let radius = if needs_hits {
                    radius
                } else {
                    radius.min(probe.reach())
                };
                (probe.block.rotated(route, probe.query as usize), radius)
            })
            .collect();
        let mut near = Vec::new();
        (codes.rows).screen(search.resources.kernel, &queries, &mut near);
        search.metrics.pairs_screened.add(count * codes.rows.len());
        near.retain(|pair| {
            let probe = &probes[pair.query as usize];
            let position = codes.positions[pair.row as usize];
            (probe.block.batch).accepts(probe.query as usize, first_row + position)
        });
        near.sort_unstable_by_key(|pair| pair.query);
        for pairs in near.chunk_by_mut(|a, b| a.query == b.query) {
            let probe = &probes[pairs[0].query as usize];
            if shard.trusts_codes {
                probe.limit_reach(farthest_needed(search.params.keep, pairs));
            }
            // If any row matches, so does the nearest, which is no farther than this.
            let nearest = pairs
                .iter()
                .map(|pair| pair.most)
                .fold(f32::INFINITY, f32::min);
            let candidates = pairs.iter().map(|pair| Candidate {
                probe: pair.query,
                position: codes.positions[pair.row as usize],
                least: if needs_hits && (pair.least <= nearest || !shard.trusts_codes) {
                    0.0
                } else {
                    pair.least
                },
            });
            let reach = probe.reach();
            (self.candidates).extend(candidates.filter(|candidate| candidate.least <= reach));
        }
    }
}

impl Probe {
    /// A row farther than this from the query has enough others ahead of it to be of no use.
    fn reach(&self) -> f32 {
        f32::from_bits(self.block.reaches[self.query as usize].load(Ordering::Relaxed))
    }

    fn limit_reach(&self, distance: f32) {
        // Distances are not negative, so their bits are in the same order.
        self.block.reaches[self.query as usize].fetch_min(distance.to_bits(), Ordering::Relaxed);
    }
}

/// The distance within which one probe's `pairs` have all the rows that its query can use.
fn farthest_needed(keep: Keep, pairs: &mut [NearPair]) -> f32 {
    let last = match keep {
        Keep::Best(k) | Keep::Tied(k) => k.saturating_sub(1),
        Keep::AtMost(most) => most,
        Keep::All => usize::MAX,
    };
    if last < pairs.len() {
        (pairs
            .select_nth_unstable_by(last, |a, b| a.most.total_cmp(&b.most))
            .1)
            .most
    } else {
        f32::INFINITY
    }
}

/// Scores the candidates exactly, and so settles the hits. If taking their rows tips the costs
/// toward a scan, it leaves them as they are.
pub(super) async fn verify(
    search: &Search,
    mut microbatches: Vec<Microbatch>,
    traced: bool,
) -> Result<Vec<Microbatch>> {
    for (at, shard) in search.shards.iter().enumerate() {
        let is_here = |microbatch: &Microbatch| search.route(microbatch.partition).shard == at;
        let mut wanted = Vec::new();
        for (microbatch, number) in microbatches.iter().zip(0..).filter(|(m, _)| is_here(m)) {
            // Other partitions may have shortened a query's reach since.
            let is_needed = |c: &&Candidate| c.least <= microbatch.probes[c.probe as usize].reach();
            wanted.extend(
                microbatch
                    .candidates
                    .iter()
                    .filter(is_needed)
                    .map(|candidate| Wanted {
                        position: candidate.position,
                        microbatch: number,
                        probe: candidate.probe,
                    }),
            );
        }
        if let Some(codes) = shard.codes.as_ref().filter(|_| !wanted.is_empty()) {
            wanted.sort_unstable();
            let mut positions: Vec<u32> = wanted.iter().map(|wanted| wanted.position).collect();
            positions.dedup();
            codes.costs.charge_take(positions.len());
            if search.should_read_table() {
                break;
            }
            search.metrics.rows_taken.add(positions.len());
            (search.metrics.table_bytes).add(positions.len() * codes.costs.shape.row_bytes);
            let mut missing = positions.len();
            let mut pieces = codes.source.vectors(&search.resources, positions);
            while let Some(rows) = pieces.try_next().await? {
                let score = || score(search, &mut microbatches, &wanted, &rows, traced);
                search.resources.workers.run_here(score).await?;
                missing -= rows.len();
            }
            // An unusable row may have been counted among a query's best, in place of a true match.
            if missing > 0 && shard.trusts_codes {
                codes.has_unusable_rows.store(true, Ordering::Relaxed);
                break;
            }
        }
        for microbatch in microbatches.iter_mut().filter(|m| is_here(m)) {
            microbatch.candidates = Vec::new();
            microbatch.rank_ahead(search);
        }
    }
    Ok(microbatches)
}

/// Scores those of `wanted` whose rows are among `rows`.
fn score(
    search: &Search,
    microbatches: &mut [Microbatch],
    mut wanted: &[Wanted],
    rows: &RowSet,
    traced: bool,
) -> Result<()> {
    let _timer = search.metrics.search_time.timer();
    let vectors = rows.load()?;
    let mut verified = 0;
    for (vector, &position) in vectors.iter().zip(rows.labels.iter()) {
        wanted = &wanted[wanted.partition_point(|wanted| wanted.position < position)..];
        for wanted in wanted
            .iter()
            .take_while(|wanted| wanted.position == position)
        {
            let microbatch = &mut microbatches[wanted.microbatch as usize];
            let probe = &microbatch.probes[wanted.probe as usize];
            let route = search.route(microbatch.partition);
            if probe.is_moot() {
                continue;
            }
            verified += 1;
            let query = probe.block.vectors.get(probe.query as usize);
            let copies = Copies {
                similarity: search.resources.kernel.cosine(query, vector),
                visit: route.first_partition + probe.rank,
                partition: microbatch.partition,
                distinct: 0,
            };
            let row = std::iter::once(search.shards[route.shard].first_row + position);
            let hit = &mut microbatch.hits[wanted.probe as usize];
            record(search, probe, copies, row, hit, traced)?;
        }
    }
    search.metrics.pairs_verified.add(verified);
    Ok(())
}
