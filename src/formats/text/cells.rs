//! The type of a CSV column, and its cells as an array of that type.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanArray, Float64Array, Int64Array, ListArray, StringArray,
};
use datafusion::arrow::datatypes::{ArrowPrimitiveType, DataType, Float64Type, Int64Type};

use super::vector;

/// What a column's cells have been so far. A column is a number only if that loses nothing, so ids
/// such as `007` and `12345678901234567890` stay text.
#[derive(Clone, Debug, Default)]
pub(super) struct Evidence {
    /// Cells that are not blank.
    filled: usize,
    integers: usize,
    decimals: usize,
    booleans: usize,
    vectors: usize,
    /// Words such as `NaN` and `None`.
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
        if let Some(inside) = vector::inside(cell) {
            self.vectors += 1;
            self.has_fractions =
                self.has_fractions || inside.contains(|c: char| c == '.' || c.is_alphabetic());
        }
        self.missing += usize::from(vector::is_missing(cell));
        self.integers += usize::from(
            cell.parse::<i64>()
                .is_ok_and(|value| value.to_string() == cell),
        );
        self.decimals += usize::from(is_decimal(cell));
        self.booleans += usize::from(boolean(cell).is_some());
    }

    pub fn data_type(&self) -> DataType {
        match self.filled - self.missing {
            0 => DataType::Utf8,
            // Most, not all, so that a damaged vector is reported with its line.
            filled if self.vectors * 2 >= filled => DataType::new_list(
                if self.has_fractions {
                    DataType::Float64
                } else {
                    DataType::Int64
                },
                true,
            ),
            filled if self.integers == filled => DataType::Int64,
            filled if self.decimals == filled => DataType::Float64,
            filled if self.booleans == filled => DataType::Boolean,
            _ => DataType::Utf8,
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

/// A blank cell is null, and outside text so is a word such as `NaN`. An error has the index of the cell at fault.
pub(super) fn to_array<'a>(
    cells: impl Iterator<Item = &'a str>,
    data_type: &DataType,
) -> Result<ArrayRef, (usize, String)> {
    Ok(match data_type {
        DataType::Int64 => Arc::new(
            cells
                .map(|cell| cell.trim().parse::<i64>().ok())
                .collect::<Int64Array>(),
        ),
        DataType::Float64 => Arc::new(
            cells
                .map(|cell| cell.trim().parse().ok().filter(|v: &f64| !v.is_nan()))
                .collect::<Float64Array>(),
        ),
        DataType::Boolean => Arc::new(
            cells
                .map(|cell| boolean(cell.trim()))
                .collect::<BooleanArray>(),
        ),
        DataType::List(item) if item.data_type().is_integer() => vectors::<Int64Type>(cells)?,
        DataType::List(_) => vectors::<Float64Type>(cells)?,
        _ => Arc::new(
            cells
                .map(|cell| Some(cell).filter(|cell| !cell.is_empty()))
                .collect::<StringArray>(),
        ),
    })
}

fn vectors<'a, T: ArrowPrimitiveType<Native: std::str::FromStr>>(
    cells: impl Iterator<Item = &'a str>,
) -> Result<ArrayRef, (usize, String)> {
    let parse = |(at, cell)| match vector::is_missing(cell) {
        true => Ok(None),
        false => vector::parse::<T::Native>(cell)
            .map(Some)
            .map_err(|problem| (at, problem)),
    };
    let rows = cells
        .enumerate()
        .map(parse)
        .collect::<Result<Vec<_>, _>>()?;
    Ok(Arc::new(ListArray::from_iter_primitive::<T, _, _>(rows)))
}
