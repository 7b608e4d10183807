//! What ties a dropped row to the row that stands for it.

use datafusion_common::Result;
use sieve_runtime::{Resources, SpillVec};

/// It completes "not enough memory for ...".
pub(crate) const PURPOSE: &str = "deciding which rows to keep";

/// A row that another can be dropped in favour of. Every reference row is ahead of every row of the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Keeper {
    /// The reference row at this position.
    Reference(u32),
    /// The table's row of this rank.
    Own(u32),
}

/// Ties a dropped row to the row that stands for it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Link {
    pub keeper: Keeper,
    /// It is NaN while the two are joined only through other rows, and have not been compared.
    pub score: f64,
}

impl Link {
    /// Whether it scores more than `other`, or scores the same and is further ahead.
    pub fn is_better_than(self, other: Option<Self>) -> bool {
        other.is_none_or(|old| (self.score, old.keeper) > (old.score, self.keeper))
    }

    /// Puts this link in `slot`, if it is better than the one there.
    pub fn offer(self, slot: &mut Option<Self>) {
        if self.is_better_than(*slot) {
            *slot = Some(self);
        }
    }
}

/// For each row by rank, its link if it is dropped.
pub(crate) type Links = SpillVec<Option<Link>>;

/// The links of `rows` rows that are all kept.
pub(crate) fn no_links(resources: &Resources, rows: usize) -> Result<Links> {
    resources.memory.repeat(PURPOSE, None, rows)
}
