//! Maps the row ids in an index to positions in the table as it is now.
//!
//! An index keeps the ids of deleted rows, and with stable row ids an updated row keeps its id
//! while it moves to a new fragment. So an id counts only if a scan returns it, from a fragment
//! that the segment covers. That one rule holds through any history.

use datafusion::common::Result;
use futures::TryStreamExt;
use roaring::RoaringBitmap;

use super::LanceColumns;
use sieve_engine::runtime::{Reservation, Resources};

#[derive(Debug)]
pub(super) struct LiveRows {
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

impl LiveRows {
    pub async fn read(resources: &Resources, columns: &LanceColumns) -> Result<Self> {
        let mut batches = columns.dataset.row_ids()?;
        let (mut runs, mut position): (Vec<IdRun>, u32) = (Vec::new(), 0);
        let memory = resources.memory.reservation("the table's row ids");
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
            memory.grow_to(runs.capacity() * (size_of::<IdRun>() + size_of::<u32>()))?;
        }
        let mut by_id: Vec<u32> = (0..runs.len() as u32).collect();
        by_id.sort_unstable_by_key(|&run| runs[run as usize].id);
        Ok(Self {
            runs,
            by_id,
            _memory: memory,
        })
    }

    /// The position of `id`, if it is live in one of `fragments`.
    pub fn position(&self, id: u64, fragments: &RoaringBitmap) -> Option<u32> {
        let run = self
            .run_of(id)
            .filter(|run| fragments.contains(run.fragment))?;
        Some(run.position + (id - run.id) as u32)
    }

    pub fn id(&self, position: u32) -> u64 {
        let run = self.runs[self.runs.partition_point(|run| run.position <= position) - 1];
        run.id + u64::from(position - run.position)
    }

    pub fn positions_in(&self, fragments: &RoaringBitmap) -> Vec<u32> {
        let runs = self
            .runs
            .iter()
            .filter(|run| fragments.contains(run.fragment));
        runs.flat_map(|run| run.position..run.position + run.len)
            .collect()
    }

    fn run_of(&self, id: u64) -> Option<IdRun> {
        let after = self
            .by_id
            .partition_point(|&run| self.runs[run as usize].id <= id);
        let run = self.runs[self.by_id[after.checked_sub(1)?] as usize];
        (id - run.id < u64::from(run.len)).then_some(run)
    }
}
