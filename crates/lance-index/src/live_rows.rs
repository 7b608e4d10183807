//! Maps the row ids in an index to positions in the table as it is now.
//!
//! An index keeps the ids of deleted rows, and with stable row ids an updated row keeps its id
//! while it moves to a new fragment. So an id counts only if a scan returns it, from a fragment
//! that the segment covers. That one rule holds through any history.

use datafusion::arrow::array::UInt64Array;
use datafusion::common::Result;
use futures::TryStreamExt;
use roaring::RoaringBitmap;
use sieve_lance::Dataset;

use super::LanceColumns;
use sieve_runtime::{Reservation, Resources};

#[derive(Debug)]
pub(crate) struct LiveRows {
    /// In table order.
    runs: Vec<IdRun>,
    /// Indexes into `runs`, by first id.
    by_id: Vec<u32>,
    _memory: Reservation,
}

/// Rows of one fragment whose ids and positions both count up by one.
#[derive(Clone, Copy, Debug)]
struct IdRun {
    id: u64,
    position: u32,
    len: u32,
    fragment: u32,
}

impl IdRun {
    fn has(self, id: u64) -> bool {
        id.wrapping_sub(self.id) < u64::from(self.len)
    }
}

const RUN_BYTES: usize = size_of::<IdRun>() + size_of::<u32>();

async fn scanned_runs(dataset: &Dataset, memory: &Reservation) -> Result<Vec<IdRun>> {
    let mut batches = dataset.row_ids()?;
    let (mut runs, mut position): (Vec<IdRun>, u32) = (Vec::new(), 0);
    while let Some(batch) = batches.try_next().await? {
        for (&id, &address) in batch.ids.iter().zip(&batch.addresses) {
            let fragment = (address >> 32) as u32;
            match runs.last_mut() {
                Some(run) if run.fragment == fragment && run.id + u64::from(run.len) == id => {
                    run.len += 1
                }
                _ => runs.push(IdRun {
                    id,
                    position,
                    len: 1,
                    fragment,
                }),
            }
            position += 1;
        }
        memory.grow_to(runs.capacity() * RUN_BYTES)?;
    }
    Ok(runs)
}

/// Where ids are addresses, the runs are what lies between the deleted rows, and no scan is needed.
async fn address_runs(dataset: &Dataset) -> Result<Vec<IdRun>> {
    let mut runs = Vec::new();
    let mut position = 0;
    for fragment in dataset.fragment_rows().await? {
        let mut start = 0;
        for end in fragment.deleted.into_iter().chain([fragment.stored as u32]) {
            if end > start {
                runs.push(IdRun {
                    id: fragment.id << 32 | u64::from(start),
                    position,
                    len: end - start,
                    fragment: fragment.id as u32,
                });
                position += end - start;
            }
            start = end + 1;
        }
    }
    Ok(runs)
}

impl LiveRows {
    pub async fn read(resources: &Resources, columns: &LanceColumns) -> Result<Self> {
        let memory = resources.memory.reservation("the table's row ids");
        let runs = if columns.dataset.has_stable_row_ids() {
            scanned_runs(&columns.dataset, &memory).await?
        } else {
            address_runs(&columns.dataset).await?
        };
        memory.grow_to(runs.capacity() * RUN_BYTES)?;
        let mut by_id: Vec<u32> = (0..runs.len() as u32).collect();
        by_id.sort_unstable_by_key(|&run| runs[run as usize].id);
        Ok(Self {
            runs,
            by_id,
            _memory: memory,
        })
    }

    /// The position of each of `ids`, if it is live in one of `fragments`.
    pub fn positions(
        &self,
        ids: &UInt64Array,
        fragments: &RoaringBitmap,
    ) -> impl Iterator<Item = Option<u32>> {
        // Neighbours in a partition are often in one run.
        let mut last: Option<IdRun> = None;
        ids.iter().map(move |id| {
            let id = id?;
            if !last.is_some_and(|run| run.has(id)) {
                last = self
                    .run_of(id)
                    .filter(|run| fragments.contains(run.fragment));
            }
            last.map(|run| run.position + (id - run.id) as u32)
        })
    }

    pub fn id(&self, position: u32) -> u64 {
        let run = self.runs[self.runs.partition_point(|run| run.position <= position) - 1];
        run.id + u64::from(position - run.position)
    }

    pub fn positions_in(&self, fragments: &RoaringBitmap) -> Vec<u32> {
        (self
            .runs_in(fragments)
            .flat_map(|run| run.position..run.position + run.len))
        .collect()
    }

    /// Those that have a live row.
    pub fn fragments(&self) -> RoaringBitmap {
        self.runs.iter().map(|run| run.fragment).collect()
    }

    pub fn count_in(&self, fragments: &RoaringBitmap) -> usize {
        self.runs_in(fragments).map(|run| run.len as usize).sum()
    }

    fn runs_in(&self, fragments: &RoaringBitmap) -> impl Iterator<Item = &IdRun> {
        (self.runs.iter()).filter(|run| fragments.contains(run.fragment))
    }

    fn run_of(&self, id: u64) -> Option<IdRun> {
        let after = self
            .by_id
            .partition_point(|&run| self.runs[run as usize].id <= id);
        let run = self.runs[self.by_id[after.checked_sub(1)?] as usize];
        run.has(id).then_some(run)
    }
}
