//! The Arrow types of a Parquet file, where the Parquet crate's own would lose something.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, TimeUnit};
use datafusion::arrow::ipc::convert::try_schema_from_ipc_buffer;
use datafusion::parquet::arrow::ARROW_SCHEMA_META_KEY;
use datafusion::parquet::basic::{LogicalType, Type};
use datafusion::parquet::file::metadata::FileMetaData;

/// Changes each field that has no children. They are visited in the order of Parquet's columns.
fn map_leaves(schema: &Schema, change: &mut dyn FnMut(usize, Field) -> Field) -> Schema {
    fn visit(field: &FieldRef, change: &mut dyn FnMut(Field) -> Field) -> FieldRef {
        use DataType::*;
        let data_type = match field.data_type() {
            List(item) => List(visit(item, change)),
            LargeList(item) => LargeList(visit(item, change)),
            ListView(item) => ListView(visit(item, change)),
            LargeListView(item) => LargeListView(visit(item, change)),
            FixedSizeList(item, length) => FixedSizeList(visit(item, change), *length),
            Map(entries, sorted) => Map(visit(entries, change), *sorted),
            Struct(fields) => Struct(fields.iter().map(|child| visit(child, change)).collect()),
            _ => return Arc::new(change(Field::clone(field))),
        };
        Arc::new(Field::clone(field).with_data_type(data_type))
    }
    let mut count = 0;
    let mut numbered = |field| {
        count += 1;
        change(count - 1, field)
    };
    let fields = schema
        .fields()
        .iter()
        .map(|field| visit(field, &mut numbered));
    Schema::new_with_metadata(fields.collect::<Vec<_>>(), schema.metadata().clone())
}

/// Returns the INT96 columns, unless the file has an Arrow schema, which gives their units.
pub(super) fn int96_without_unit(metadata: &FileMetaData) -> Vec<usize> {
    if written_schema(metadata).is_some() {
        return Vec::new();
    }
    let columns = metadata.schema_descr().columns();
    let is_int96 = |at: &usize| columns[*at].physical_type() == Type::INT96;
    (0..columns.len()).filter(is_int96).collect()
}

/// Returns `schema` with the INT96 timestamps of `columns` in microseconds, which reach the year
/// 9999.
pub(super) fn with_microseconds(schema: &Schema, columns: &[usize]) -> Schema {
    map_leaves(schema, &mut |at, field| match field.data_type().clone() {
        DataType::Timestamp(TimeUnit::Nanosecond, zone) if columns.contains(&at) => {
            field.with_data_type(DataType::Timestamp(TimeUnit::Microsecond, zone))
        }
        _ => field,
    })
}

/// Returns `schema` with the strings and bytes of `columns` as views.
pub(super) fn with_views(schema: &Schema, columns: &[usize]) -> Schema {
    map_leaves(schema, &mut |at, field| match field.data_type() {
        _ if !columns.contains(&at) => field,
        DataType::Utf8 | DataType::LargeUtf8 => field.with_data_type(DataType::Utf8View),
        DataType::Binary | DataType::LargeBinary => field.with_data_type(DataType::BinaryView),
        _ => field,
    })
}

/// Restores what pyarrow does too: the zone of a timestamp that was stored in another unit, and the
/// extension types of UUID and JSON columns.
pub(super) fn with_annotations(schema: &Schema, metadata: &FileMetaData) -> Schema {
    let mut written = Vec::new();
    if let Some(schema) = written_schema(metadata) {
        map_leaves(&schema, &mut |_, field| {
            written.push(field.data_type().clone());
            field
        });
    }
    let columns = metadata.schema_descr().columns();
    map_leaves(schema, &mut |at, mut field| {
        if let (DataType::Timestamp(unit, Some(_)), Some(DataType::Timestamp(_, Some(zone)))) =
            (field.data_type().clone(), written.get(at))
        {
            return field.with_data_type(DataType::Timestamp(unit, Some(Arc::clone(zone))));
        }
        let extension = match columns.get(at).and_then(|column| column.logical_type_ref()) {
            Some(LogicalType::Uuid) => "arrow.uuid",
            Some(LogicalType::Json) => "arrow.json",
            _ => return field,
        };
        for (key, value) in [("name", extension), ("metadata", "")] {
            let entry = field.metadata_mut().entry(format!("ARROW:extension:{key}"));
            entry.or_insert_with(|| value.to_owned());
        }
        field
    })
}

/// Returns the schema of the Arrow table that the file was written from.
fn written_schema(metadata: &FileMetaData) -> Option<Schema> {
    let mut entries = metadata.key_value_metadata()?.iter();
    let entry = entries.find(|entry| entry.key == ARROW_SCHEMA_META_KEY)?;
    let bytes = BASE64_STANDARD.decode(entry.value.as_ref()?).ok()?;
    try_schema_from_ipc_buffer(&bytes).ok()
}
