//! A summary of the prefix filter's buckets that is small enough to stay in memory.
//!
//! The texts of a crowd are in hundreds of buckets each, with much the same company in all. So each text is put in one
//! *cell*, named after its largest bucket, and two cells are *neighbours* if any bucket could pair their texts. A tight
//! cluster becomes a few cells, separate clusters are not neighbours, and a chain of edits keeps its shape.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion_common::{HashSet, Result};
use futures::TryStreamExt;
use sieve_dedup::UnionFind;
use sieve_runtime::{Resources, SpillVec};

use crate::Measure;
use crate::search::keys::{Entry, Keys};
use crate::search::prefixes::{exact_screen, prefix_keys};
use crate::search::screen::Screen;
use crate::texts::Texts;

const PURPOSE: &str = "the neighbourhoods of dense clusters";
/// If more cells than this are all each other's neighbours, they are made one, since listing them would cost their square.
const MOST_MUTUAL_CELLS: usize = 32;

pub(super) struct Cells {
    pub texts: Arc<Texts>,
    pub tau: f64,
    pub screen: Screen,
    /// The cell of each text.
    pub cell_of: SpillVec<u32>,
    /// Each pair of neighbours, both ways round and sorted. A cell is its own neighbour only if it is listed so.
    links: SpillVec<(u32, u32)>,
    /// Where each cell's links start.
    link_starts: SpillVec<usize>,
}

impl Cells {
    pub async fn new(resources: &Resources, texts: Arc<Texts>, tau: f64) -> Result<Self> {
        let memory = &resources.memory;
        let screen = exact_screen(resources, &texts).await?;
        let mut members = Vec::from_iter(0..texts.len() as u32);
        if texts.sets.measure == Measure::Identical {
            members.clear();
        }
        let buckets = Arc::new(CrowdBuckets {
            keys: prefix_keys(resources, &texts, &members, tau).await?,
            resources: resources.clone(),
            texts: Arc::clone(&texts),
            tau,
        });
        let cell_of = Arc::new(buckets.cells().await?);
        let merging_memory = memory.reservation(PURPOSE);
        let mut merged = UnionFind::held_by(&merging_memory, texts.len() as u32)?;
        let mut pairs = memory.map(PURPOSE);
        for text in (0..texts.len() as u32).filter(|&text| texts.rows(text).len() > 1) {
            pairs.insert((cell_of[text as usize], cell_of[text as usize]), ())?;
        }
        let shared = Arc::clone(&cell_of);
        let parts = 0..buckets.keys.parts();
        let mut found = resources
            .workers
            .map(parts, move |part| buckets.links(part, &shared));
        while let Some(links) = found.try_next().await? {
            for (a, b) in links.merges {
                merged.join(a, b);
            }
            for pair in links.pairs {
                pairs.insert(pair, ())?;
            }
        }
        let mut links = memory.vec(PURPOSE);
        for ((a, b), ()) in pairs.iter() {
            let [a, b] = [a, b].map(|cell| merged.find(cell));
            links.extend([(a, b), (b, a)])?;
        }
        links.sort_unstable();
        let mut last = None;
        links.retain(|&link| last.replace(link) != Some(link));
        let start = |cell: usize| links.partition_point(|link| (link.0 as usize) < cell);
        Ok(Self {
            link_starts: memory.collect(PURPOSE, (0..=texts.len()).map(start))?,
            links,
            cell_of: memory.collect(PURPOSE, cell_of.iter().map(|&cell| merged.find(cell)))?,
            texts,
            tau,
            screen,
        })
    }

    /// The cells that hold every text which `text` may match.
    pub fn near(&self, text: u32) -> impl Iterator<Item = u32> {
        let cell = self.cell_of[text as usize] as usize;
        let links = &self.links[self.link_starts[cell]..self.link_starts[cell + 1]];
        links.iter().map(|link| link.1)
    }
}

struct CrowdBuckets {
    resources: Resources,
    texts: Arc<Texts>,
    keys: Arc<Keys>,
    tau: f64,
}

#[derive(Default)]
struct Links {
    pairs: HashSet<(u32, u32)>,
    merges: HashSet<(u32, u32)>,
}

impl CrowdBuckets {
    /// Whether the entry's text could match one of its own size from this key on. In the bucket where a matching pair
    /// first meets, the smaller text is strong. Boilerplate is weak, and so does not make neighbours of its texts.
    fn is_strong(&self, entry: &Entry) -> bool {
        self.texts.bound(entry.reach, entry.text, entry.text) >= self.tau
    }

    /// The cell of each text, which has the number of one of its texts.
    async fn cells(self: &Arc<Self>) -> Result<SpillVec<u32>> {
        const STRONG: u64 = 1 << 63;
        let memory = &self.resources.memory;
        let names = (0..self.texts.len()).map(|_| AtomicU64::new(0));
        let names = Arc::new(memory.collect(PURPOSE, names)?);
        let this = Arc::clone(self);
        let shared = Arc::clone(&names);
        let name_cells = move |part| {
            for bucket in this.keys.buckets(&this.resources, part)?.iter_mut() {
                let strong = bucket.iter().filter(|entry| this.is_strong(entry)).count();
                for entry in bucket.iter().filter(|_| strong > 0) {
                    let mut name = (strong as u64).min((1 << 23) - 1) << 40 | entry.key >> 24;
                    if this.is_strong(entry) {
                        name |= STRONG;
                    }
                    shared[entry.text as usize].fetch_max(name, Ordering::Relaxed);
                }
            }
            Ok(())
        };
        let parts = 0..self.keys.parts();
        self.resources
            .workers
            .map(parts, name_cells)
            .try_collect::<()>()
            .await?;
        let mut cell_of = memory.collect(PURPOSE, 0..self.texts.len() as u32)?;
        let named = names
            .iter()
            .map(|name| name.load(Ordering::Relaxed))
            .zip(0_u32..);
        // Copies match each other, so a text that has some would make a weak cell its own neighbour.
        let shares_cell = |&(name, text): &(u64, u32)| {
            name >= STRONG || name > 0 && self.texts.rows(text).len() == 1
        };
        let mut named = memory.collect(PURPOSE, named.filter(shares_cell))?;
        named.sort_unstable();
        for cell in named.chunk_by(|a, b| a.0 == b.0) {
            for &(_, text) in cell {
                cell_of[text as usize] = cell[0].1;
            }
        }
        Ok(cell_of)
    }

    fn links(&self, part: usize, cell_of: &[u32]) -> Result<Links> {
        let mut links = Links::default();
        let mut all = Vec::new();
        let mut strong = Vec::new();
        for bucket in self.keys.buckets(&self.resources, part)?.iter_mut() {
            let cell = |entry: &Entry| cell_of[entry.text as usize];
            set_distinct(
                &mut strong,
                bucket
                    .iter()
                    .filter(|entry| self.is_strong(entry))
                    .map(cell),
            );
            if strong.is_empty() {
                continue;
            }
            set_distinct(&mut all, bucket.iter().map(cell));
            if strong.len() > MOST_MUTUAL_CELLS {
                links
                    .merges
                    .extend(strong.iter().map(|&cell| (strong[0], cell)));
                strong.truncate(1);
            }
            for &a in &strong {
                links
                    .pairs
                    .extend(all.iter().map(|&b| (a.min(b), a.max(b))));
            }
        }
        Ok(links)
    }
}

fn set_distinct(distinct: &mut Vec<u32>, cells: impl Iterator<Item = u32>) {
    distinct.clear();
    distinct.extend(cells);
    distinct.sort_unstable();
    distinct.dedup();
}
