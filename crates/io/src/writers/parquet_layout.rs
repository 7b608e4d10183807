//! The Parquet types, codecs and metadata of a file: our own, or those of the shard that it replaces.

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::parquet::arrow::arrow_writer::ArrowWriterOptions;
use datafusion::parquet::arrow::{ARROW_SCHEMA_META_KEY, ArrowSchemaConverter};
use datafusion::parquet::basic::{Compression, Type};
use datafusion::parquet::file::metadata::{KeyValue, ParquetMetaData};
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use datafusion::parquet::schema::types::{ColumnDescPtr, SchemaDescriptor};

/// The file whose rows are written again, with the Arrow schema that it is read by.
pub(super) type Original<'a> = (&'a ParquetMetaData, &'a SchemaRef);

pub(super) fn writer_options(
    schema: &Schema,
    original: Option<Original>,
) -> Result<ArrowWriterOptions> {
    let mut leaves = ArrowSchemaConverter::new().convert(schema)?;
    let mut key_values = key_values(schema);
    let mut options = ArrowWriterOptions::new();
    if let Some((metadata, own)) = original
        && let about = metadata.file_metadata()
        && own.fields() == schema.fields()
        && is_stored_alike(about.schema_descr(), &leaves)
    {
        // These have the names and the annotations that Arrow's types cannot carry.
        leaves = about.schema_descr().clone();
        key_values = about.key_value_metadata().cloned().unwrap_or_default();
        options = options.with_skip_arrow_metadata(true);
    }
    let first_group = original.and_then(|(metadata, _)| metadata.row_groups().first());
    let chunks = first_group.map_or(&[][..], |group| group.columns());
    let mut builder = WriterProperties::builder().set_key_value_metadata(Some(key_values));
    for (at, column) in leaves.columns().iter().enumerate() {
        let path = column.path();
        let is_vectors = column.max_rep_level() > 0
            && matches!(column.physical_type(), Type::FLOAT | Type::DOUBLE);
        let codec = match chunks.get(at).or(chunks.first()) {
            Some(chunk) => chunk.compression(),
            // Embeddings do not compress, and trying takes most of the time.
            None if is_vectors => Compression::UNCOMPRESSED,
            None => Compression::SNAPPY,
        };
        builder = builder.set_column_compression(path.clone(), codec);
        if is_vectors {
            builder = builder
                .set_column_dictionary_enabled(path.clone(), false)
                .set_column_statistics_enabled(path.clone(), EnabledStatistics::None);
        }
    }
    Ok((options.with_properties(builder.build())).with_parquet_schema(leaves))
}

/// Returns whether the same values and levels can be written under either schema.
fn is_stored_alike(one: &SchemaDescriptor, other: &SchemaDescriptor) -> bool {
    let layout = |column: &ColumnDescPtr| {
        let is_fixed = column.physical_type() == Type::FIXED_LEN_BYTE_ARRAY;
        (
            column.physical_type(),
            is_fixed.then(|| column.type_length()),
            column.max_def_level(),
            column.max_rep_level(),
        )
    };
    (one.columns().iter().map(layout)).eq(other.columns().iter().map(layout))
}

/// Arrow's writer stores the table's metadata only inside its own schema, where readers that are
/// not built on Arrow do not look.
fn key_values(schema: &Schema) -> Vec<KeyValue> {
    let mut entries: Vec<KeyValue> = (schema.metadata().iter())
        .filter(|(key, _)| *key != ARROW_SCHEMA_META_KEY)
        .map(|(key, value)| KeyValue::new(key.clone(), value.clone()))
        .collect();
    entries.sort_by(|a, b| a.key.cmp(&b.key));
    entries
}
