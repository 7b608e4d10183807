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
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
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
    /// How many rows each reference table has.
    pub reference_rows: Vec<usize>,
}

impl Keys {
    /// The rows of all the reference tables.
    pub fn all_reference_rows(&self) -> usize {
        self.reference_rows.iter().sum()
    }

    /// The number of the reference table that `row` is in, if it is in one, and its position in its table.
    pub fn locate(&self, row: Row) -> (Option<usize>, u32) {
        let mut position = match row {
            Row::Own(position) => return (None, position),
            Row::Reference(position) => position as usize,
        };
        let mut table = 0;
        while position >= self.reference_rows[table] {
            position -= self.reference_rows[table];
            table += 1;
        }
        (Some(table), position as u32)
    }
}
