//! The type of a CSV column, and its cells as an array of that type.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanArray, Float64Array, Int64Array, ListBuilder, PrimitiveBuilder, StringArray,
};
use datafusion::arrow::datatypes::{ArrowPrimitiveType, DataType, Float64Type, Int64Type};
use serde::{Deserialize, Serialize};

use crate::vector_forms::text::{is_missing, is_plain_list, parse};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum CellType {
    Text,
    Integer,
    Decimal,
    Boolean,
    Integers,
    Decimals,
}

impl CellType {
    pub fn data_type(self) -> DataType {
        match self {
            Self::Text => DataType::Utf8,
            Self::Integer => DataType::Int64,
            Self::Decimal => DataType::Float64,
            Self::Boolean => DataType::Boolean,
            Self::Integers => DataType::new_list(DataType::Int64, true),
            Self::Decimals => DataType::new_list(DataType::Float64, true),
        }
    }
}

/// What a column's cells have been so far. A column is a number only if that loses nothing, so ids
/// such as `007` and `12345678901234567890` stay text.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Evidence {
    /// The number of cells that are not blank.
    filled: usize,
    integers: usize,
    decimals: usize,
    booleans: usize,
    vectors: usize,
    /// The number of cells that are words such as `NaN` and `None`.
    missing: usize,
    has_fractions: bool,
}

impl Evidence {
    pub fn observe(&mut self, cell: &str) {
        let cell = cell.trim();
        if cell.is_empty() {
            return;
        }
        self.filled += 1;
        if is_plain_list(cell) {
            self.vectors += 1;
            self.has_fractions =
                self.has_fractions || cell.contains(|c: char| c == '.' || c.is_alphabetic());
        }
        // A database's `\N` is missing among vectors, but it keeps any other column as text.
        self.missing += usize::from(is_missing(cell) && !cell.starts_with('\\'));
        self.integers += usize::from(
            cell.parse::<i64>()
                .is_ok_and(|value| value.to_string() == cell),
        );
        self.decimals += usize::from(is_decimal(cell));
        self.booleans += usize::from(boolean(cell).is_some());
    }

    /// Adds what another file has shown of the same column.
    pub fn absorb(&mut self, other: &Self) {
        self.filled += other.filled;
        self.integers += other.integers;
        self.decimals += other.decimals;
        self.booleans += other.booleans;
        self.vectors += other.vectors;
        self.missing += other.missing;
        self.has_fractions |= other.has_fractions;
    }

    pub fn is_blank(&self) -> bool {
        self.filled == 0
    }

    pub fn cell_type(&self) -> CellType {
        match self.filled - self.missing {
            0 => CellType::Text,
            // It is enough that most cells are vectors, so that a damaged one is reported with its line.
            filled if self.vectors * 2 >= filled => {
                if self.has_fractions {
                    CellType::Decimals
                } else {
                    CellType::Integers
                }
            }
            filled if self.integers == filled => CellType::Integer,
            filled if self.decimals == filled => CellType::Decimal,
            filled if self.booleans == filled => CellType::Boolean,
            _ => CellType::Text,
        }
    }
}

fn is_decimal(cell: &str) -> bool {
    let whole = cell
        .trim_start_matches('-')
        .split(['.', 'e', 'E'])
        .next()
        .unwrap_or_default();
    let padded = whole.len() > 1 && whole.starts_with('0');
    // Without a point, `12e3` is more likely a hexadecimal id.
    let plausible = cell.contains('.')
        || cell.contains("e-")
        || whole.len() == cell.trim_start_matches('-').len();
    !padded
        && plausible
        && whole.len() <= 15
        && !cell.starts_with('+')
        && cell.parse().is_ok_and(f64::is_finite)
}

fn boolean(cell: &str) -> Option<bool> {
    [false, true]
        .into_iter()
        .find(|value| cell.eq_ignore_ascii_case(if *value { "true" } else { "false" }))
}

/// Builds a column from its cells. A blank cell is null, and so is a word such as `NaN` unless the
/// column is text. An error comes with the index of the cell at fault.
pub(super) fn to_array<'a>(
    cells: impl Iterator<Item = &'a str>,
    cell_type: CellType,
) -> Result<ArrayRef, (usize, String)> {
    Ok(match cell_type {
        CellType::Integer => Arc::new(
            cells
                .map(|cell| cell.trim().parse::<i64>().ok())
                .collect::<Int64Array>(),
        ),
        CellType::Decimal => Arc::new(
            cells
                .map(|cell| cell.trim().parse().ok().filter(|v: &f64| !v.is_nan()))
                .collect::<Float64Array>(),
        ),
        CellType::Boolean => Arc::new(
            cells
                .map(|cell| boolean(cell.trim()))
                .collect::<BooleanArray>(),
        ),
        CellType::Integers => vectors::<Int64Type>(cells)?,
        CellType::Decimals => vectors::<Float64Type>(cells)?,
        CellType::Text => Arc::new(
            cells
                .map(|cell| Some(cell).filter(|cell| !cell.is_empty()))
                .collect::<StringArray>(),
        ),
    })
}

fn vectors<'a, T: ArrowPrimitiveType<Native: std::str::FromStr>>(
    cells: impl Iterator<Item = &'a str>,
) -> Result<ArrayRef, (usize, String)> {
    let mut lists = ListBuilder::new(PrimitiveBuilder::<T>::new());
    for (at, cell) in cells.enumerate() {
        let is_present = !is_missing(cell);
        if is_present {
            parse(cell, |number| lists.values().append_option(number))
                .map_err(|problem| (at, problem.keywords))?;
        }
        lists.append(is_present);
    }
    Ok(Arc::new(lists.finish()))
}
