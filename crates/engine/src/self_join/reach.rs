//! Chooses how far rows visit, from the matches of a sample that is searched much farther.

use std::ops::Range;
use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;
use sieve_kernel::{Centres, RowScorer, SketchRef, Sketches};

use super::borders::{Borders, Gaps, Handicap, Reach, distance_from_home};
use super::comparison::{BLOCK_ROWS, Block, Comparison};
use super::needs::{Need, are_enough, choose_handicap, sufficient_reaches};
use super::rows::{RowId, Rows};
use super::tally::Tally;
use super::tree::{Leaves, Tree};
use super::{MatchedPair, cut};
use crate::index::transient::partition_count;
use crate::scheduler::calibration::MARGIN;
use crate::search::SearchMetrics;
use crate::vectors::{Direction, MadeUpPairs, position_hash};
use sieve_runtime::Resources;

const FIRST_PROBES: usize = 64;
/// A row with more matches than this takes long to search, and adds little to the estimate.
const MOST_MATCHES: usize = 256;
/// How near a row's nearest leaves are is estimated from one leaf in this many.
const THINNING: usize = 16;

#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub loss: f64,
    /// The most that a sampled row visits, in partitions of the size that a search's index has.
    pub nprobe: usize,
    /// A row with more matches than this is crowded, and they are not the join's to find.
    pub listed: usize,
}

/// What the search of the sample has found so far. A farther search goes on from here.
struct Searched {
    tally: Arc<Tally>,
    /// For each sampled row, how many of its nearest leaves it has visited.
    visits: Vec<usize>,
    /// The matches of the rows that are not crowded, each with the rank of the leaf that it lies in.
    matches: Vec<(MatchedPair, usize)>,
}

impl Searched {
    /// Returns the share of the matches that lie in the farther half of the nearest `probes` leaves.
    fn far_share(&self, probes: usize) -> f64 {
        let is_far = |(_, rank): &&(MatchedPair, usize)| *rank >= probes.div_ceil(2);
        self.matches.iter().filter(is_far).count() as f64 / self.matches.len().max(1) as f64
    }
}

struct Calibration {
    resources: Resources,
    metrics: SearchMetrics,
    rows: Arc<Rows>,
    leaves: Arc<Leaves>,
    tree: Arc<Tree>,
    all_leaves: Centres,
    /// This has one leaf in [`THINNING`].
    some_leaves: Centres,
    /// The sampled rows, in ascending order.
    sample: Vec<RowId>,
}

pub(super) async fn calibrate(
    resources: &Resources,
    rows: &Arc<Rows>,
    tree: Arc<Tree>,
    leaves: &Arc<Leaves>,
    wanted: Wanted,
    metrics: &SearchMetrics,
) -> Result<Borders> {
    resources.progress.begin("calibrating the search", None);
    // A huge table can afford a sample that has enough real matches even where they are rare.
    let size = (rows.len() as f64 / 64.0)
        .clamp(2048.0, 32_768.0)
        .max(rows.len() as f64 / 1024.0)
        .max(20.0 / wanted.loss);
    let ceiling = (size / rows.len() as f64 * u64::MAX as f64) as u64;
    let table = Arc::clone(rows);
    let draw = move |ids: Range<RowId>| {
        Ok(Vec::from_iter(ids.filter(|&id| {
            position_hash(table.position(id)) <= ceiling
        })))
    };
    let calibration = Arc::new(Calibration {
        sample: resources
            .workers
            .map(rows.id_ranges(), draw)
            .try_concat()
            .await?,
        all_leaves: Centres::new(&tree.leaves),
        some_leaves: Centres::new(&Sketches::gather(&Vec::from_iter(
            tree.leaves.rows().step_by(THINNING),
        ))),
        tree: Arc::clone(&tree),
        resources: resources.clone(),
        metrics: metrics.clone(),
        rows: Arc::clone(rows),
        leaves: Arc::clone(leaves),
    });
    let count = tree.leaves.len();
    let allowed = MARGIN * wanted.loss;
    let most = (wanted.nprobe * count.div_ceil(partition_count(rows.len()))).min(count);
    let mut probes = FIRST_PROBES.min(most);
    let mut searched = Searched {
        tally: Arc::new(
            Tally::new(resources, rows, wanted.listed.min(MOST_MATCHES))?.for_visitors_only(),
        ),
        visits: vec![0; calibration.sample.len()],
        matches: Vec::new(),
    };
    loop {
        calibration.search(probes, &mut searched).await?;
        if searched.far_share(probes) <= allowed || probes == most {
            break;
        }
        probes = if 6 * probes < most { 3 * probes } else { most };
    }
    let mut pairs = Vec::from_iter(searched.matches.iter().map(|(pair, _)| *pair));
    drop(searched);
    pairs.sort_unstable_by_key(|pair| (pair.a, pair.b));
    let this = Arc::clone(&calibration);
    let choose = move || {
        let mut needs = this.needs(&pairs);
        let handicap = if are_enough(&needs, allowed) {
            choose_handicap(&needs, allowed)
        } else {
            // Too few rows have a match to show the tail, so pairs at the threshold stand in for it.
            needs.extend(this.needs_of_made_up_pairs(allowed)?);
            // Every row is as likely as another to be in one of those.
            Handicap::NONE
        };
        Ok(sufficient_reaches(&needs, handicap, allowed))
    };
    let reaches = resources.workers.run(choose).await?;
    if let [reach] = reaches[..] {
        return Ok(Borders { tree, reach });
    }
    let cost = move |reach| Ok((calibration.cost(reach), reach));
    let costs: Vec<_> = resources.workers.map(reaches, cost).try_collect().await?;
    let cheapest = costs.into_iter().min_by_key(|(cost, _)| *cost);
    let (_, reach) = cheapest.expect("there is always a widest reach");
    Ok(Borders { tree, reach })
}

impl Calibration {
    /// Takes each sampled row that is not crowded to the rest of its nearest `probes` leaves.
    async fn search(self: &Arc<Self>, probes: usize, searched: &mut Searched) -> Result<()> {
        const ROWS_A_TASK: usize = 384;
        const LEAVES_A_TASK: usize = 32;
        /// The sample is searched in waves, each of which packs the leaves again. So a wave has at least this many
        /// visits for each leaf, and this many in all, if memory allows.
        const VISITS_A_LEAF: usize = 64;
        const WAVE_VISITS: usize = 1 << 21;
        let workers = &self.resources.workers;
        let memory = &self.resources.memory;
        let visits = WAVE_VISITS.max(VISITS_A_LEAF * self.all_leaves.len());
        let wave = (visits.min(memory.free() / 64) / probes).max(1);
        let _memory = memory.reserve(
            "calibrating the search",
            12 * probes * wave.min(self.sample.len()),
        )?;
        for wave in cut(0..self.sample.len(), wave) {
            let this = Arc::clone(self);
            let rank = move |some| Ok(this.nearest_leaves(&this.sample[some], probes));
            let ranked = workers
                .map(cut(wave.clone(), ROWS_A_TASK), rank)
                .try_concat()
                .await?;
            let sample = &self.sample[wave.clone()];
            let mut visitors = vec![Vec::new(); self.all_leaves.len()];
            for ((&id, leaves), visits) in
                sample.iter().zip(&ranked).zip(&mut searched.visits[wave])
            {
                if !searched.tally.is_crowded(id) {
                    for &leaf in leaves.iter().skip(*visits) {
                        visitors[leaf as usize].push(id);
                    }
                    *visits = leaves.len().max(*visits);
                }
            }
            let this = Arc::clone(self);
            let counts = Arc::clone(&searched.tally);
            let compare = move |leaves: Range<usize>| {
                let mut comparison =
                    Comparison::new(&this.rows, &counts, &this.metrics, &|a, b| a != b);
                for leaf in leaves {
                    for block in this.leaves.members[leaf].chunks(BLOCK_ROWS) {
                        comparison.across(&mut Block::new(block), &visitors[leaf])?;
                    }
                }
                comparison.finish()
            };
            let found = workers
                .map(cut(0..self.all_leaves.len(), LEAVES_A_TASK), compare)
                .try_concat()
                .await?;
            // Copies share a leaf, so they say nothing of how far to go, and would dilute the others.
            let codes = |id| self.rows.route(id).0.codes(self.rows.route(id).1);
            for pair in found
                .into_iter()
                .filter(|pair| codes(pair.a) != codes(pair.b))
            {
                let leaves = &ranked[sample.partition_point(|&id| id < pair.a)];
                let home = self.leaves.home(pair.b) as u32;
                let rank = leaves.iter().take_while(|&&leaf| leaf != home).count();
                searched.matches.push((pair, rank));
            }
        }
        (searched.matches).retain(|(pair, _)| !searched.tally.is_crowded(pair.a));
        Ok(())
    }

    /// Returns each row's nearest leaves, nearest first: `count` of them, or in rare cases fewer.
    fn nearest_leaves(&self, ids: &[RowId], count: usize) -> Vec<Vec<u32>> {
        let kernel = self.tree.kernel;
        let rows = self.rows.routes(ids);
        let enough = count * 3 / 2 / THINNING + 2;
        let mut floors = vec![i32::MIN; rows.len()];
        if enough <= self.some_leaves.len() {
            let nearest = self.some_leaves.nearest(kernel, &rows, enough);
            floors = nearest
                .chunks(enough)
                .map(|own| own[enough - 1].score)
                .collect();
        }
        let mut found = vec![Vec::new(); rows.len()];
        let all = Vec::from_iter(0..rows.len());
        let floor = |row: usize| floors[row];
        RowScorer::new(kernel, &rows).reaching(&all, &self.all_leaves, &[], floor, |row, leaf| {
            found[row].push(-i64::from(leaf.score) << 32 | i64::from(leaf.centre));
        });
        let best = |mut keys: Vec<i64>| {
            keys.sort_unstable();
            keys.into_iter().take(count).map(|key| key as u32).collect()
        };
        found.into_iter().map(best).collect()
    }

    /// Returns about how much work some of the sampled rows would be at this reach, in pairs screened. It is
    /// counted and not timed, and it leaves the sketches' width out, since the choice decides which pairs are found.
    fn cost(&self, reach: Reach) -> usize {
        const ROWS: usize = 256;
        /// To look in a cell is to score its leaves.
        const LOOK: usize = 64;
        /// A visit costs this much beside the leaf's rows, mostly to fetch the visitor.
        const VISIT: usize = 64;
        let tree = Arc::clone(&self.tree);
        let borders = Borders { tree, reach };
        let mut visits = Vec::new();
        let mut looks = 0;
        for &id in self.sample.iter().step_by(self.sample.len() / ROWS + 1) {
            let home = self.leaves.home(id);
            looks += borders.visits(&self.rows, home, &[id], |_| true, &mut visits);
        }
        let rows_of = |leaf: u32| self.leaves.members[leaf as usize].len().min(BLOCK_ROWS);
        let visiting = visits.iter().map(|visit| VISIT + rows_of(visit.leaf));
        LOOK * looks + visiting.sum::<usize>()
    }

    fn needs(&self, pairs: &[MatchedPair]) -> Vec<Need> {
        let end = |id| (self.rows.route(id), self.leaves.home(id));
        let of_each_row = pairs.chunk_by(|x, y| x.a == y.a).flat_map(|own| {
            let weight = (own.len() as f64).recip();
            own.iter()
                .map(move |pair| self.need([end(pair.a), end(pair.b)], weight))
        });
        of_each_row.collect()
    }

    /// `ends` has each row of the pair, and its leaf.
    fn need(&self, ends: [(SketchRef, usize); 2], weight: f64) -> Need {
        let [a, b] = ends;
        let gaps = |(row, home), other| Gaps::between(&self.tree, row, home, other);
        Need {
            gaps: [gaps(a, b.1), gaps(b, a.1)],
            distances: (a.1 != b.1)
                .then(|| ends.map(|(row, home)| distance_from_home(&self.tree, row, home))),
            weight,
        }
    }

    /// Returns what it takes to find enough made-up pairs to measure a loss of the share `allowed`.
    fn needs_of_made_up_pairs(&self, allowed: f64) -> Result<Vec<Need>> {
        const ROWS: usize = 2048;
        const PAIRS_AT_A_TIME: usize = 192;
        let kernel = self.rows.kernel;
        let mut ids = self.sample.clone();
        ids.sort_by_cached_key(|&id| position_hash(self.rows.position(id)));
        ids.truncate(ROWS);
        let vectors = self.rows.vectors(&ids)?;
        let Some(pairs) = MadeUpPairs::new(kernel, vectors, self.rows.typical_cosine) else {
            // Nearly every row is a copy of one of a few, and copies share a leaf.
            return Ok(Vec::new());
        };
        let mut needs = Vec::new();
        for numbers in cut(0..MadeUpPairs::count_for(allowed), PAIRS_AT_A_TIME) {
            let units = pairs.partners(numbers.clone(), Direction::BetweenRows);
            let mut partners = self.rows.router.empty(units.len());
            self.rows.router.sketch(kernel, &units, &mut partners);
            let partners: Vec<SketchRef> = partners.rows().collect();
            let homes = self.tree.homes(&partners);
            for ((pair, partner), home) in numbers.zip(partners).zip(homes) {
                let id = ids[pairs.row(pair)];
                let real = (self.rows.route(id), self.leaves.home(id));
                needs.push(self.need([real, (partner, home as usize)], 1.0));
            }
        }
        Ok(needs)
    }
}
