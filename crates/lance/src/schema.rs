//! Converts between Lance's columns and Arrow's.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{Result, plan_err};
use lance_arrow::json::{is_arrow_json_field, lance_json_to_arrow_json};
use lance_arrow::{ARROW_EXT_META_KEY, ARROW_EXT_NAME_KEY, BLOB_META_KEY, BLOB_V2_EXT_NAME};

/// Returns the schema of what a scan gives. Lance's own describes what is stored, which for JSON and
/// blobs is something else.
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

/// Returns `field` with plain text in the place of JSON at any depth. Lance keeps text as it is, but parses JSON, which
/// then comes back with other spacing and with its keys sorted.
pub fn with_json_as_text(field: &Field) -> Field {
    use DataType::*;
    let within = |child: &FieldRef| Arc::new(with_json_as_text(child));
    let mut plain = field.clone().with_data_type(match field.data_type() {
        Struct(children) => Struct(children.iter().map(within).collect()),
        List(item) => List(within(item)),
        LargeList(item) => LargeList(within(item)),
        FixedSizeList(item, length) => FixedSizeList(within(item), *length),
        Map(entries, sorted) => Map(within(entries), *sorted),
        other => other.clone(),
    });
    if is_arrow_json_field(field) {
        plain.metadata_mut().remove(ARROW_EXT_NAME_KEY);
        plain.metadata_mut().remove(ARROW_EXT_META_KEY);
    }
    plain
}

pub(crate) fn holds_blobs(field: &lance::datatypes::Field) -> bool {
    field.is_blob() || field.children.iter().any(holds_blobs)
}

/// Returns `data_type` with keys of at least 32 bits in each of its dictionaries.
///
/// Lance 14 joins the dictionaries of the batches that make up a page. If the result outgrows the
/// keys, it stores wider ones than the schema declares, and then cannot read the page
/// (<https://github.com/lance-format/lance/issues/8217>). Arrow leaves repeats in a joined
/// dictionary, so that happens even when every batch has the same values, and the keys can count them.
pub fn with_wide_keys(data_type: &DataType) -> DataType {
    replace_narrow(data_type, |values| {
        DataType::Dictionary(Box::new(DataType::Int32), Box::new(values))
    })
}

pub(crate) fn without_narrow_dictionaries(data_type: &DataType) -> DataType {
    replace_narrow(data_type, |values| values)
}

/// Replaces each dictionary whose keys have under 32 bits by what `replace` makes of its values' type.
fn replace_narrow(data_type: &DataType, replace: fn(DataType) -> DataType) -> DataType {
    use DataType::*;
    let within = |child: &FieldRef| {
        Arc::new(Field::clone(child).with_data_type(replace_narrow(child.data_type(), replace)))
    };
    match data_type {
        Dictionary(keys, values) if matches!(**keys, Int8 | UInt8 | Int16 | UInt16) => {
            replace(DataType::clone(values))
        }
        List(item) => List(within(item)),
        LargeList(item) => LargeList(within(item)),
        ListView(item) => ListView(within(item)),
        LargeListView(item) => LargeListView(within(item)),
        FixedSizeList(item, length) => FixedSizeList(within(item), *length),
        Map(entries, sorted) => Map(within(entries), *sorted),
        Struct(children) => Struct(children.iter().map(within).collect()),
        other => other.clone(),
    }
}

/// Fails, with the column's name, if Lance cannot store `field` and read it again.
pub fn check_storable(field: &Field) -> Result<()> {
    let name = field.name();
    // Lance writes an empty name, or one with a backtick, and then fails to plan any scan of it.
    if name.is_empty() || name.contains(['`', '.']) || lance_core::is_system_column(name) {
        return plan_err!(
            "Lance cannot store the column '{name}' under that name; rename it, or write Parquet or Arrow"
        );
    }
    if lance::datatypes::Schema::try_from(&Schema::new(vec![field.clone()])).is_err() {
        return plan_err!(
            "Lance cannot store the column '{name}' of type {}; cast it, or write Parquet or Arrow",
            field.data_type()
        );
    }
    Ok(())
}
