//! Each row's nearest partitions, kept from the build for a search whose queries are those rows.

use parking_lot::Mutex;

use crate::runtime::{Reservation, Resources};

/// How many ranks are kept: enough for most walks of the default window.
pub const KEPT_RANKS: usize = 16;

/// A transient index has fewer than 65,536 partitions.
#[derive(Debug)]
pub struct Rankings {
    /// By position.
    ranks: Vec<[u16; KEPT_RANKS]>,
    _memory: Reservation,
}

impl Rankings {
    /// To be filled by several threads. `None` if memory is short, since rows can be ranked again.
    pub(super) fn reserve(resources: &Resources, rows: usize) -> Option<Mutex<Self>> {
        let memory = resources.memory.reservation("the rows' nearest partitions");
        let fits = memory.grow_if_ample(rows * size_of::<[u16; KEPT_RANKS]>());
        fits.then(|| {
            Mutex::new(Self {
                ranks: vec![[0; KEPT_RANKS]; rows],
                _memory: memory,
            })
        })
    }

    pub(super) fn set(&mut self, position: u32, ranks: &[u32]) {
        self.ranks[position as usize] = std::array::from_fn(|rank| ranks[rank] as u16);
    }

    pub fn of(&self, position: u32, count: usize) -> impl Iterator<Item = u32> {
        self.ranks[position as usize][..count]
            .iter()
            .map(|&partition| partition.into())
    }
}
