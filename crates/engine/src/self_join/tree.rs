//! Clusters the rows into small leaves, under one level of larger cells.
//!
//! Sums and scores are integers, so neither the processor nor the thread count changes a leaf.

use std::ops::Range;
use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;
use sieve_kernel::{Centres, Kernel, Scored, SketchRef, Sketches, Slab};
use xxhash_rust::xxh3::xxh3_64;

use super::rows::{RowId, Rows};
use sieve_runtime::{Reservation, Resources};

const LEAF_ROWS: usize = 192;
/// Most cells' leaves then fill one block of the kernel.
const CELL_LEAVES: usize = 48;
/// How many of its nearest cells a row looks in for its leaf.
const BEAM: usize = 4;
const SAMPLE_ROWS_PER_LEAF: usize = 48;
const SAMPLE_ROWS_PER_CELL: usize = 128;
const ROUNDS: usize = 6;

pub(super) struct Tree {
    pub kernel: Kernel,
    /// The centres of the cells, and of all the leaves.
    pub cells: Sketches,
    pub leaves: Sketches,
    pub packed_cells: Centres,
    /// One for each cell.
    pub families: Vec<Family>,
    /// By leaf.
    parents: Vec<u32>,
}

/// The leaves of one cell.
pub(super) struct Family {
    pub centres: Centres,
    /// The number of the first.
    pub first: usize,
}

impl Family {
    pub fn numbers(&self) -> Range<usize> {
        self.first..self.first + self.centres.len()
    }
}

/// Which rows are in which leaf.
pub(super) struct Leaves {
    /// In order of group, and then of id.
    pub members: Vec<Slab<RowId>>,
    /// By id. Empty when there is one leaf.
    homes: Slab<u32>,
    _memory: Reservation,
}

impl Leaves {
    pub fn single(resources: &Resources, rows: &Rows) -> Result<Self> {
        let memory = resources.memory.reservation("the index");
        let mut members = memory.slab(rows.len())?;
        members.extend(rows.ids());
        rows.sort_by_group(&mut members);
        Ok(Self {
            members: vec![members],
            homes: Slab::default(),
            _memory: memory,
        })
    }

    #[inline]
    pub fn home(&self, id: RowId) -> usize {
        self.homes[id as usize] as usize
    }
}

/// Puts each row in its leaf.
pub(super) async fn fill(
    resources: &Resources,
    rows: &Arc<Rows>,
    tree: &Arc<Tree>,
) -> Result<Arc<Leaves>> {
    let memory = resources.memory.reservation("the index");
    resources
        .progress
        .begin("assigning rows to partitions", Some(rows.len()));
    let table = Arc::clone(rows);
    let router = Arc::clone(tree);
    let route = move |ids: Range<RowId>| {
        Ok((
            ids.start,
            router.homes(&Vec::from_iter(ids.map(|id| table.route(id)))),
        ))
    };
    let mut routed = resources.workers.map(rows.id_ranges(), route);
    let mut homes = memory.collect(std::iter::repeat_n(0, rows.id_limit()))?;
    let mut sizes = vec![0; tree.leaves.len()];
    while let Some((first, own)) = routed.try_next().await? {
        homes[first as usize..][..own.len()].copy_from_slice(&own);
        own.iter().for_each(|&leaf| sizes[leaf as usize] += 1);
        resources.progress.advance(own.len());
    }
    let members = sizes.into_iter().map(|size| memory.slab(size));
    let mut members: Vec<Slab<RowId>> = members.collect::<Result<_>>()?;
    rows.ids()
        .for_each(|id| members[homes[id as usize] as usize].push(id));
    members.iter_mut().for_each(|own| rows.sort_by_group(own));
    Ok(Arc::new(Leaves {
        members,
        homes,
        _memory: memory,
    }))
}

impl Tree {
    pub async fn train(resources: &Resources, rows: &Arc<Rows>) -> Result<Self> {
        let kernel = resources.kernel;
        let workers = &resources.workers;
        // Each row is scored for every cell, so in a huge table they grow.
        let leaves = (rows.len() / LEAF_ROWS).min(32 * rows.len().isqrt()).max(1);
        let sample = draw_sample(resources, rows, leaves * SAMPLE_ROWS_PER_LEAF).await?;
        let count = (sample.len() / SAMPLE_ROWS_PER_LEAF / CELL_LEAVES).max(1);

        resources.progress.begin("training centroids", Some(count));
        let few = &sample[..sample.len().min(count * SAMPLE_ROWS_PER_CELL)];
        let mut cells = Sketches::gather(&rows.routes(&few[..count]));
        for _ in 0..ROUNDS {
            let nearest = nearest_cells(resources, rows, &cells, few).await?;
            cells = means(&rows.routes(few), nearest.into_iter());
        }
        let mut members = vec![Vec::new(); cells.len()];
        for (&id, cell) in sample
            .iter()
            .zip(nearest_cells(resources, rows, &cells, &sample).await?)
        {
            members[cell as usize].push(id);
        }
        let occupied = (0..cells.len()).filter(|&cell| !members[cell].is_empty());
        let cells = Sketches::gather(&Vec::from_iter(occupied.map(|cell| (&cells, cell))));
        members.retain(|own| !own.is_empty());

        let table = Arc::clone(rows);
        let progress = Arc::clone(&resources.progress);
        let split = move |own: Vec<RowId>| {
            progress.advance(1);
            let own = Sketches::gather(&table.routes(&own));
            Ok(k_means(
                kernel,
                &own,
                own.len().div_ceil(SAMPLE_ROWS_PER_LEAF),
            ))
        };
        let children: Vec<Sketches> = workers.map(members, split).try_collect().await?;
        Ok(Self::new(kernel, cells, &children))
    }

    /// `children` has the centres of each cell's leaves.
    pub fn new(kernel: Kernel, cells: Sketches, children: &[Sketches]) -> Self {
        let mut families = Vec::new();
        let mut leaves = Vec::new();
        let mut parents = Vec::new();
        for (cell, own) in children.iter().enumerate() {
            families.push(Family {
                centres: Centres::new(own),
                first: leaves.len(),
            });
            leaves.extend(own.rows());
            parents.resize(leaves.len(), cell as u32);
        }
        Self {
            kernel,
            packed_cells: Centres::new(&cells),
            cells,
            leaves: Sketches::gather(&leaves),
            families,
            parents,
        }
    }

    pub fn cell_of(&self, leaf: usize) -> usize {
        self.parents[leaf] as usize
    }

    /// The leaf of each of `rows`.
    pub fn homes(&self, rows: &[SketchRef]) -> Vec<u32> {
        let beam = BEAM.min(self.families.len());
        let mut callers = vec![Vec::new(); self.families.len()];
        for (at, cell) in self
            .packed_cells
            .nearest(self.kernel, rows, beam)
            .into_iter()
            .enumerate()
        {
            callers[cell.centre as usize].push(at / beam);
        }
        let mut best = vec![
            Scored {
                centre: 0,
                score: i32::MIN
            };
            rows.len()
        ];
        for (family, callers) in self.families.iter().zip(callers) {
            let own: Vec<SketchRef> = callers.iter().map(|&row| rows[row]).collect();
            for (row, leaf) in callers
                .into_iter()
                .zip(family.centres.nearest(self.kernel, &own, 1))
            {
                if leaf.score > best[row].score {
                    best[row] = Scored {
                        centre: family.first as u32 + leaf.centre,
                        ..leaf
                    };
                }
            }
        }
        best.into_iter().map(|leaf| leaf.centre).collect()
    }
}

/// About `count` rows with distinct sketches, or fewer if many are copies, in the order of their
/// hashes, so that any prefix is a random sample. It has at least one.
async fn draw_sample(resources: &Resources, rows: &Arc<Rows>, count: usize) -> Result<Vec<RowId>> {
    let table = Arc::clone(rows);
    let ceiling = count as f64 / rows.len() as f64 * u64::MAX as f64;
    let pick = move |ids: Range<RowId>| {
        let hash = |(sketches, row): SketchRef| xxh3_64(bytemuck::cast_slice(sketches.codes(row)));
        let hashed = ids.map(|id| (hash(table.route(id)), id));
        let mut picks: Vec<_> = hashed
            .filter(|&(hash, id)| hash <= ceiling as u64 || id == 0)
            .collect();
        picks.sort_unstable();
        picks.dedup_by_key(|pick| pick.0);
        Ok(picks)
    };
    let mut picks = resources
        .workers
        .map(rows.id_ranges(), pick)
        .try_concat()
        .await?;
    picks.sort_unstable_by_key(|pick| pick.0);
    picks.dedup_by_key(|pick| pick.0);
    Ok(picks.into_iter().map(|pick| pick.1).collect())
}

async fn nearest_cells(
    resources: &Resources,
    rows: &Arc<Rows>,
    cells: &Sketches,
    ids: &[RowId],
) -> Result<Vec<u32>> {
    let rows = Arc::clone(rows);
    let cells = Centres::new(cells);
    let nearest = move |ids: Vec<RowId>| {
        let found = cells.nearest(rows.kernel, &rows.routes(&ids), 1);
        Ok(Vec::from_iter(found.into_iter().map(|cell| cell.centre)))
    };
    resources
        .workers
        .map(ids.chunks(2048).map(<[_]>::to_vec), nearest)
        .try_concat()
        .await
}

/// At most `count` centres, which start as the first of `points`.
fn k_means(kernel: Kernel, points: &Sketches, count: usize) -> Sketches {
    let points: Vec<SketchRef> = points.rows().collect();
    let mut centres = Sketches::gather(&points[..count]);
    for _ in 0..ROUNDS {
        let nearest = Centres::new(&centres).nearest(kernel, &points, 1);
        centres = means(&points, nearest.into_iter().map(|found| found.centre));
    }
    centres
}

/// The mean of each cluster that has a point.
fn means(points: &[SketchRef], clusters: impl Iterator<Item = u32>) -> Sketches {
    let width = points[0].0.codes(points[0].1).len();
    let mut sums = Vec::<i32>::new();
    let mut sizes = Vec::<u32>::new();
    for (&(sketches, row), cluster) in points.iter().zip(clusters) {
        let cluster = cluster as usize;
        if cluster >= sizes.len() {
            sizes.resize(cluster + 1, 0);
            sums.resize(sizes.len() * width, 0);
        }
        sizes[cluster] += 1;
        for (sum, &code) in sums[cluster * width..].iter_mut().zip(sketches.codes(row)) {
            *sum = sum.wrapping_add(code.into());
        }
    }
    let occupied = sums.chunks(width).zip(sizes).filter(|(_, size)| *size > 0);
    let means = occupied.flat_map(|(sums, size)| {
        sums.iter()
            .map(move |&sum| f64::from(sum) / f64::from(size))
    });
    Sketches::of_points(means.collect(), width)
}
