//! Makes rows fit for CSV.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};

/// Nested values become text. A list is written as `[0.1, 0.2]`, which reads back as a vector.
pub fn flatten(batch: RecordBatch) -> Result<RecordBatch, ArrowError> {
    let options = FormatOptions::new().with_null("null");
    let columns =
        (batch.schema_ref().fields().iter().zip(batch.columns())).map(|(field, column)| {
            let mut flat: ArrayRef = Arc::clone(column);
            if column.data_type().is_nested() {
                let formatter = ArrayFormatter::try_new(column, &options)?;
                let text = |row| {
                    column
                        .is_valid(row)
                        .then(|| formatter.value(row).to_string())
                };
                flat = Arc::new((0..column.len()).map(text).collect::<StringArray>());
            }
            Ok((field.name(), flat, true))
        });
    RecordBatch::try_from_iter_with_nullable(columns.collect::<Result<Vec<_>, ArrowError>>()?)
}
