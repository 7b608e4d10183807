//! Fits new rows to an existing table whose format or types would lose some of their values.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, RecordBatch, make_array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use sieve_lance::Dataset;
use sieve_runtime::unslice;

/// Returns `schema` with keys of at least 32 bits in each dictionary.
pub fn with_wide_keys(schema: &Schema) -> SchemaRef {
    let widen = |field: &FieldRef| {
        Field::clone(field).with_data_type(sieve_lance::with_wide_keys(field.data_type()))
    };
    let fields: Vec<Field> = schema.fields().iter().map(widen).collect();
    Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()))
}

/// Returns `dataset`, or a new version of it whose dictionaries can safely be added to.
pub(super) async fn widen_if_narrow(dataset: Dataset) -> Result<Dataset> {
    let wide = with_wide_keys(dataset.schema());
    let pairs = dataset.schema().fields().iter().zip(wide.fields());
    let narrow = pairs.filter(|(own, wide)| own != wide);
    let names: Vec<&str> = narrow.map(|(own, _)| own.name().as_str()).collect();
    // A legacy table is refused any dictionary, by `check_legacy`.
    if names.is_empty() || dataset.is_legacy() {
        return Ok(dataset);
    }
    let fault = format!(
        "'{}' has dictionary keys of under 32 bits in '{}', which Lance can corrupt as a table grows",
        dataset.uri(),
        names.join("', '")
    );
    let widened = dataset.widen_keys().await.map_err(|error| {
        exec_datafusion_err!(
            "{fault}; first COPY the table to its own path, which widens them. They could not be widened in place: {}",
            error.message()
        )
    })?;
    log::warn!("{fault}, so they now have 32 bits");
    Ok(widened)
}

/// Fails if Lance's legacy format would change a value of `batch`.
pub(super) fn check_legacy(batch: &RecordBatch) -> Result<()> {
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        if let Some(lost) = lost_in_legacy(&unslice(column)?) {
            return exec_err!(
                "the table is in Lance's legacy format, which cannot hold {lost} in '{}'; first COPY \
                 the table to its own path, which upgrades it",
                field.name()
            );
        }
    }
    Ok(())
}

/// That format stores no validity, but reads an empty text as null. It also keeps one dictionary
/// for the whole table, by which it reads the keys of every batch.
fn lost_in_legacy(array: &dyn Array) -> Option<&'static str> {
    let has_empty = match array.data_type() {
        DataType::Utf8 => array.as_string::<i32>().iter().flatten().any(str::is_empty),
        DataType::LargeUtf8 => array.as_string::<i64>().iter().flatten().any(str::is_empty),
        DataType::Binary => array
            .as_binary::<i32>()
            .iter()
            .flatten()
            .any(<[u8]>::is_empty),
        DataType::LargeBinary => array
            .as_binary::<i64>()
            .iter()
            .flatten()
            .any(<[u8]>::is_empty),
        DataType::Dictionary(..) => return Some("another dictionary"),
        _ if array.null_count() > 0 => return Some("a null"),
        _ => {
            let data = array.to_data();
            let mut children = data.child_data().iter();
            return children.find_map(|child| lost_in_legacy(&make_array(child.clone())));
        }
    };
    has_empty.then_some("an empty value")
}
