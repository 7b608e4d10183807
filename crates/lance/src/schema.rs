//! Between Lance's columns and Arrow's.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{Result, plan_datafusion_err};
use lance_arrow::json::lance_json_to_arrow_json;
use lance_arrow::{ARROW_EXT_META_KEY, ARROW_EXT_NAME_KEY, BLOB_META_KEY, BLOB_V2_EXT_NAME};

/// The schema of what a scan gives. Lance's own describes what is stored, which for JSON and blobs
/// is something else.
pub(crate) fn as_read(stored: &lance::datatypes::Schema) -> Schema {
    let stored = Schema::from(stored);
    let read = |field: &FieldRef| blobs_as_bytes(&lance_json_to_arrow_json(field));
    let fields: Vec<Field> = stored.fields().iter().map(read).collect();
    Schema::new_with_metadata(fields, stored.metadata)
}

/// The field's metadata still marks it as a blob, so that it is one again when written to Lance.
fn blobs_as_bytes(field: &Field) -> Field {
    let within = |child: &FieldRef| Arc::new(blobs_as_bytes(child));
    let mut field = field.clone();
    let data_type = match field.data_type() {
        _ if field.extension_type_name() == Some(BLOB_V2_EXT_NAME) => {
            let metadata = field.metadata_mut();
            metadata.remove(ARROW_EXT_NAME_KEY);
            metadata.remove(ARROW_EXT_META_KEY);
            metadata.insert(BLOB_META_KEY.to_owned(), "true".to_owned());
            DataType::LargeBinary
        }
        DataType::Struct(children) => DataType::Struct(children.iter().map(within).collect()),
        DataType::List(item) => DataType::List(within(item)),
        DataType::LargeList(item) => DataType::LargeList(within(item)),
        other => other.clone(),
    };
    field.with_data_type(data_type)
}

pub(crate) fn holds_blobs(field: &lance::datatypes::Field) -> bool {
    field.is_blob() || field.children.iter().any(holds_blobs)
}

/// Fails, with the column's name, if Lance cannot store `field`.
pub fn check_storable(field: &Field) -> Result<()> {
    let alone = Schema::new(vec![field.clone()]);
    match lance::datatypes::Schema::try_from(&alone) {
        Ok(_) if !lance_core::is_system_column(field.name()) => Ok(()),
        _ => Err(plan_datafusion_err!(
            "Lance cannot store the column '{}' of type {}; cast or rename it, or write Parquet or Arrow",
            field.name(),
            field.data_type()
        )),
    }
}
