//! An index's partitions made ready for the screen, at the sketch width that suits a search.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion_common::Result;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::Index;
use crate::vectors::{RowSet, content_hash};
use sieve_kernel::{Kernel, PackedSketches, Sketcher, Slab};
use sieve_runtime::{Reservation, Resources};

/// Rows sketched at a time: few enough that they are still cached when read again.
const SKETCH_ROWS: usize = 192;
/// How many rows ahead a vector is fetched.
const PREFETCH_ROWS: usize = 3;
/// Rows read from disk at a time.
const LOAD_ROWS: usize = 16 * 1024;

#[derive(Debug)]
pub struct Screens {
    pub sketcher: Arc<Sketcher>,
    pub partitions: Vec<OnceCell<FoldedPartition>>,
    memory: Reservation,
}

/// A partition in which identical vectors share one sketch, and so one exact score.
#[derive(Debug)]
pub struct FoldedPartition {
    pub rows: RowSet,
    /// One for each distinct vector.
    pub sketches: PackedSketches,
    /// Each distinct vector's first row in `rows`.
    firsts: Slab<u32>,
    /// The positions of each distinct vector's copies, ascending, cut at `starts`.
    positions: Slab<u32>,
    starts: Slab<u32>,
}

impl FoldedPartition {
    pub fn new(kernel: Kernel, screens: &Screens, rows: RowSet) -> Result<Self> {
        let sketcher = &screens.sketcher;
        let mut sketches = sketcher.empty(rows.len());
        let mut firsts = Vec::new();
        let mut distinct_of = Vec::with_capacity(rows.len());
        for start in (0..rows.len()).step_by(LOAD_ROWS) {
            let memory = rows
                .select(start..rows.len().min(start + LOAD_ROWS))
                .load()?;
            let mut seen: HashMap<u64, u32> = HashMap::with_capacity(memory.len());
            let mut unsketched = Vec::with_capacity(SKETCH_ROWS);
            for (row, vector) in memory.iter().enumerate() {
                // A partition's rows are scattered over the table.
                if row + PREFETCH_ROWS < memory.len() {
                    memory.get(row + PREFETCH_ROWS).prefetch();
                }
                let next = firsts.len() as u32;
                let mut distinct = *seen.entry(content_hash(vector)).or_insert(next);
                let first = |distinct: u32| memory.get(firsts[distinct as usize] as usize - start);
                if distinct == next || first(distinct).elements.bytes() != vector.elements.bytes() {
                    distinct = next;
                    firsts.push((start + row) as u32);
                    unsketched.push(row);
                }
                distinct_of.push(distinct);
                if unsketched.len() == SKETCH_ROWS || row + 1 == memory.len() {
                    let units = memory.unit_rows(kernel, unsketched.drain(..));
                    sketcher.sketch(kernel, &units, &mut sketches);
                }
            }
        }
        let mut order: Vec<usize> = (0..rows.len()).collect();
        order.sort_by_key(|&row| distinct_of[row]);
        let mut starts = vec![0];
        for copies in order.chunk_by(|&a, &b| distinct_of[a] == distinct_of[b]) {
            starts.push(starts[starts.len() - 1] + copies.len() as u32);
        }
        let memory = &screens.memory;
        let mut sketches = PackedSketches::new(sketches);
        memory.hold_all(sketches.slabs())?;
        Ok(Self {
            sketches,
            positions: memory.collect(order.iter().map(|&row| rows.labels[row]))?,
            rows,
            firsts: memory.collect(firsts.into_iter())?,
            starts: memory.collect(starts.into_iter())?,
        })
    }

    pub fn first_row(&self, distinct: usize) -> usize {
        self.firsts[distinct] as usize
    }

    pub fn copies(&self, distinct: usize) -> &[u32] {
        &self.positions[self.starts[distinct] as usize..self.starts[distinct + 1] as usize]
    }
}

/// The threshold and the share screened, both rounded, whether there is room for fine sketches, and
/// whether the stored partitions are left out.
type Choice = (i64, i64, bool, bool);

/// Remembers the width chosen for each kind of search, and the sketches of the last width used.
#[derive(Debug, Default)]
pub(super) struct ScreenCache {
    choices: Mutex<HashMap<Choice, Arc<Sketcher>>>,
    last: Mutex<Option<Arc<Screens>>>,
}

impl Index {
    /// The screens for searches at `tau` that visit about `screened_share` of the rows, or `None`
    /// if no row needs one. With `by_codes`, the stored partitions need none.
    pub async fn screens(
        &self,
        resources: &Resources,
        tau: f64,
        screened_share: f64,
        by_codes: bool,
    ) -> Result<Option<Arc<Screens>>> {
        let model = if by_codes {
            self.model.clone()
        } else {
            self.whole_model(resources).await?
        };
        let Some(model) = model else {
            return Ok(None);
        };
        let sizes = || {
            let segments = self.segments.iter();
            let sketched = segments.filter(|segment| !by_codes || segment.stored_kind.is_none());
            sketched
                .flat_map(|segment| &self.partitions[segment.partitions.clone()])
                .map(|p| p.len)
        };
        let rows = if by_codes { sizes().sum() } else { self.rows };
        let is_refined = self
            .screens
            .last
            .lock()
            .as_ref()
            .is_some_and(|last| last.sketcher.is_refined());
        let refine = is_refined
            || resources
                .memory
                .has_ample(2 * rows * self.dimension.unwrap_or(0));
        let key = (
            (tau * 200.0) as i64,
            (screened_share.log2() * 2.0) as i64,
            refine,
            by_codes,
        );
        let known = self.screens.choices.lock().get(&key).cloned();
        let sketcher = match known {
            Some(sketcher) => sketcher,
            None => {
                let kernel = resources.kernel;
                let choose = move || Ok(model.choose(kernel, tau, screened_share, refine));
                resources.workers.run(choose).await?
            }
        };
        self.screens
            .choices
            .lock()
            .insert(key, Arc::clone(&sketcher));
        let mut last = self.screens.last.lock();
        last.take_if(|screens| !Arc::ptr_eq(&screens.sketcher, &sketcher));
        if last.is_none() {
            *last = Some(Arc::new(Screens {
                memory: resources.memory.reservation("the table's sketches"),
                partitions: self.partitions.iter().map(|_| OnceCell::new()).collect(),
                sketcher,
            }));
        }
        Ok(last.clone())
    }
}
