//! Which Arrow types hold vectors.

use arrow::datatypes::{DataType, Fields};
use datafusion_common::{Result, exec_err};

pub fn element_type(data_type: &DataType) -> Option<&DataType> {
    match data_type {
        DataType::List(field) | DataType::LargeList(field) | DataType::FixedSizeList(field, _) => {
            Some(field.data_type()).filter(|element| element.is_numeric())
        }
        _ => None,
    }
}

pub fn is_vector(data_type: &DataType) -> bool {
    element_type(data_type).is_some()
}

/// The vectors' length, when the type alone gives it.
pub fn fixed_length(data_type: &DataType) -> Option<usize> {
    match data_type {
        DataType::FixedSizeList(_, length) => usize::try_from(*length).ok(),
        _ => None,
    }
}

/// The names of the columns that may hold embeddings. Lists of integers, such as token ids, count
/// only when there are no lists of floats.
pub fn vector_columns(fields: &Fields) -> Vec<&str> {
    let named = |wanted: fn(&DataType) -> bool| -> Vec<&str> {
        let matching = (fields.iter()).filter(|f| element_type(f.data_type()).is_some_and(wanted));
        matching.map(|field| field.name().as_str()).collect()
    };
    let floats = named(|element| !element.is_integer());
    if floats.is_empty() {
        named(|_| true)
    } else {
        floats
    }
}

/// How the error of [`check_lengths`] starts.
pub const LENGTHS_DIFFER: &str = "vector lengths differ";

/// Fails if both lengths are known and they differ. Each comes with the name of what has it.
pub fn check_lengths(a: (&str, Option<usize>), b: (&str, Option<usize>)) -> Result<()> {
    match (a.1, b.1) {
        (Some(first), Some(second)) if first != second => exec_err!(
            "{LENGTHS_DIFFER}: {} has length {first} but {} has length {second}; \
             embed everything with one model, or filter on array_length()",
            a.0,
            b.0
        ),
        _ => Ok(()),
    }
}
