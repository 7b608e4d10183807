//! The two tables of a deduplication, and how their rows are named.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sieve_runtime::{BatchColumns, Columns};

/// The table in which matches are looked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    /// The table that is being deduplicated.
    Own,
    /// The reference tables, which lose no rows.
    Reference,
}

impl Side {
    /// The row at `position` on this side.
    #[inline]
    pub fn row(self, position: u32) -> Row {
        match self {
            Self::Own => Row::Own(position),
            Self::Reference => Row::Reference(position),
        }
    }
}

/// A row of either side, by its position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Row {
    Own(u32),
    /// Positions run on from one reference table to the next.
    Reference(u32),
}

impl Row {
    /// Its position, if it is a row of the table that is being deduplicated.
    pub fn own(self) -> Option<u32> {
        match self {
            Self::Own(position) => Some(position),
            Self::Reference(_) => None,
        }
    }
}

/// The columns that name, order and group the rows of both sides.
#[derive(Clone)]
pub struct Keys {
    pub own: Arc<BatchColumns>,
    pub own_rows: usize,
    pub reference: Arc<dyn Columns>,
    pub reference_rows: usize,
}
