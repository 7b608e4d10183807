//! How many matches each row has shown so far.
//!
//! A pair is passed over only when both its rows are known to be crowded. So whatever the order of
//! the work, the same rows end up crowded, and all the pairs of the others are found.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use datafusion_common::Result;

use super::rows::{RowId, Rows};
use sieve_runtime::{Resources, SpillVec};

const PURPOSE: &str = "counting matches";

pub(super) struct Tally {
    /// By id. A count stops soon after it passes `listed`.
    counts: SpillVec<AtomicU32>,
    /// A bit for each count that has passed `listed`. Every visit asks, and bits stay in cache where counts would not.
    crowded: SpillVec<AtomicU64>,
    listed: usize,
    /// Whether a match counts for the row that was visited, and not only for its visitor.
    is_mutual: bool,
}

impl Tally {
    pub fn new(resources: &Resources, rows: &Rows, listed: usize) -> Result<Self> {
        let words = rows.id_limit().div_ceil(64);
        let counts = (0..rows.id_limit()).map(|_| AtomicU32::new(0));
        let crowded = (0..words).map(|_| AtomicU64::new(0));
        Ok(Self {
            crowded: resources.memory.collect(PURPOSE, crowded)?,
            counts: resources.memory.collect(PURPOSE, counts)?,
            listed,
            is_mutual: true,
        })
    }

    /// For a search of some rows, in which only their own matches are wanted.
    pub fn for_visitors_only(self) -> Self {
        Self {
            is_mutual: false,
            ..self
        }
    }

    #[inline]
    pub fn is_crowded(&self, id: RowId) -> bool {
        self.crowded[id as usize / 64].load(Ordering::Relaxed) & (1 << (id % 64)) != 0
    }

    fn set_crowded(&self, id: RowId) {
        self.crowded[id as usize / 64].fetch_or(1 << (id % 64), Ordering::Relaxed);
    }

    /// Whether `row` needs to hear of a match with a crowded visitor.
    #[inline]
    pub fn is_listening(&self, row: RowId) -> bool {
        self.is_mutual && !self.is_crowded(row)
    }

    #[inline]
    pub fn wants(&self, visitor: RowId, row: RowId) -> bool {
        !self.is_crowded(visitor) || self.is_listening(row)
    }

    /// Takes rows that all match each other. Unless that crowds them, it counts nothing.
    pub fn record_clique(&self, ids: &[RowId]) {
        let matches = ids.len().saturating_sub(1);
        for &id in ids.iter().filter(|_| matches > self.listed) {
            self.set_crowded(id);
        }
    }

    pub fn record(&self, visitor: RowId, row: RowId) {
        for (id, counts) in [
            (visitor, !self.is_crowded(visitor)),
            (row, self.is_listening(row)),
        ] {
            let add = || self.counts[id as usize].fetch_add(1, Ordering::Relaxed) as usize + 1;
            if counts && add() > self.listed {
                self.set_crowded(id);
            }
        }
    }
}
