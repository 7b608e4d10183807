//! The type that a format stores in place of one that it lacks. The values stay the same.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef, TimeUnit};
use datafusion::common::{Result, exec_datafusion_err};
use sieve_runtime::{batch_of, cast};

/// Returns the type to store in place of the one given, or `None` to keep it. It is asked again about
/// its answer, and about the types inside.
pub(super) type Substitute = fn(&DataType) -> Option<DataType>;

pub(super) fn in_parquet(data_type: &DataType) -> Option<DataType> {
    use DataType::*;
    match data_type {
        // Parquet has no seconds and no 64-bit dates. Arrow's writer would store bare integers.
        Timestamp(TimeUnit::Second, zone) => Some(Timestamp(TimeUnit::Millisecond, zone.clone())),
        Time32(TimeUnit::Second) => Some(Time32(TimeUnit::Millisecond)),
        Date64 => Some(Date32),
        RunEndEncoded(_, values) => Some(values.data_type().clone()),
        // Arrow's writer panics on a dictionary of views, and garbles one of fixed-size binaries.
        // See https://github.com/apache/arrow-rs/issues/10830 for the first.
        Dictionary(keys, values) => match &**values {
            Utf8View => Some(Dictionary(keys.clone(), Box::new(Utf8))),
            BinaryView => Some(Dictionary(keys.clone(), Box::new(Binary))),
            Utf8 | LargeUtf8 | Binary | LargeBinary | Float32 | Float64 => None,
            integer if integer.is_integer() => None,
            other => Some(other.clone()),
        },
        _ => None,
    }
}

pub(super) fn in_text(data_type: &DataType) -> Option<DataType> {
    match data_type {
        // Arrow's JSON writer overlooks a null among a dictionary's values.
        DataType::Dictionary(_, values) => Some(DataType::clone(values)),
        DataType::RunEndEncoded(_, values) => Some(values.data_type().clone()),
        // It also writes an error message in place of a date that is out of range.
        temporal if temporal.is_temporal() => Some(DataType::Utf8),
        _ => None,
    }
}

/// A file has one dictionary for each column, and only those of flat values can be merged.
pub(super) fn in_arrow_file(data_type: &DataType) -> Option<DataType> {
    match data_type {
        DataType::Dictionary(_, values) if !child_fields(values).is_empty() => {
            Some(DataType::clone(values))
        }
        _ => None,
    }
}

pub(super) fn stored_schema(schema: &Schema, substitute: Substitute) -> SchemaRef {
    fn stored(field: &FieldRef, substitute: Substitute) -> FieldRef {
        let mut data_type = field.data_type().clone();
        while let Some(other) = substitute(&data_type) {
            data_type = other;
        }
        // Arrow cannot cast the members of a union.
        if !matches!(data_type, DataType::Union(..)) {
            data_type = map_children(&data_type, |child| stored(child, substitute));
        }
        Arc::new(Field::clone(field).with_data_type(data_type))
    }
    let fields = schema.fields().iter().map(|f| stored(f, substitute));
    let fields: Vec<FieldRef> = fields.collect();
    Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()))
}

pub(super) fn convert(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let convert = |(column, field): (&ArrayRef, &FieldRef)| {
        if column.data_type() == field.data_type() {
            return Ok(Arc::clone(column));
        }
        cast(column, field.data_type()).map_err(|error| {
            exec_datafusion_err!(
                "a value of '{}' does not fit the format: {error}; write .arrow, which holds every value",
                field.name()
            )
        })
    };
    let columns = batch.columns().iter().zip(schema.fields()).map(convert);
    batch_of(schema, columns.collect::<Result<_>>()?, batch.num_rows())
}

pub(super) fn warn_of_seconds(schema: &Schema, file: &str) {
    let in_seconds = |data_type: &DataType| {
        matches!(
            data_type,
            DataType::Timestamp(TimeUnit::Second, _) | DataType::Time32(TimeUnit::Second)
        )
    };
    for field in schema.fields() {
        if find_type(field.data_type(), &in_seconds).is_some() {
            log::warn!(
                "Parquet has no unit of seconds, so '{file}' holds the times of '{}' in milliseconds",
                field.name()
            );
        }
    }
}

/// Returns the first type, of `data_type` and those inside it, that is `wanted`.
pub(super) fn find_type(
    data_type: &DataType,
    wanted: &dyn Fn(&DataType) -> bool,
) -> Option<DataType> {
    if wanted(data_type) {
        return Some(data_type.clone());
    }
    let children = child_fields(data_type);
    children
        .iter()
        .find_map(|child| find_type(child.data_type(), wanted))
}

/// Returns a nested type's fields, in the order of an array's child data. A dictionary has none.
pub(super) fn child_fields(data_type: &DataType) -> Vec<FieldRef> {
    let mut fields = Vec::new();
    map_children(data_type, |field| {
        fields.push(Arc::clone(field));
        Arc::clone(field)
    });
    fields
}

pub(super) fn map_children(
    data_type: &DataType,
    mut change: impl FnMut(&FieldRef) -> FieldRef,
) -> DataType {
    use DataType::*;
    match data_type {
        List(item) => List(change(item)),
        LargeList(item) => LargeList(change(item)),
        ListView(item) => ListView(change(item)),
        LargeListView(item) => LargeListView(change(item)),
        FixedSizeList(item, length) => FixedSizeList(change(item), *length),
        Map(entries, sorted) => Map(change(entries), *sorted),
        RunEndEncoded(ends, values) => RunEndEncoded(change(ends), change(values)),
        Struct(fields) => Struct(fields.iter().map(change).collect()),
        Union(fields, mode) => {
            let members = fields.iter().map(|(id, field)| (id, change(field)));
            Union(members.collect(), *mode)
        }
        flat => flat.clone(),
    }
}

/// Each of these fails once Arrow is fixed, and the substitute that it names may then go.
#[cfg(test)]
mod tests {
    use datafusion::arrow::array::{DictionaryArray, Int32Array, StringArray, StringViewArray};
    use datafusion::arrow::json::LineDelimitedWriter;
    use datafusion::parquet::arrow::ArrowWriter;

    use super::*;

    fn dictionary_of(values: ArrayRef) -> RecordBatch {
        let column: ArrayRef = Arc::new(DictionaryArray::new(Int32Array::from(vec![0]), values));
        RecordBatch::try_from_iter_with_nullable([("c", column, true)]).unwrap()
    }

    #[test]
    #[should_panic(expected = "Utf8View")]
    fn in_parquet_is_needed_for_a_dictionary_of_views() {
        let batch = dictionary_of(Arc::new(StringViewArray::from(vec!["a"])));
        let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
        writer.write(&batch).unwrap();
    }

    #[test]
    fn in_text_is_needed_for_a_null_among_a_dictionarys_values() {
        let batch = dictionary_of(Arc::new(StringArray::from(vec![None::<&str>])));
        let mut writer = LineDelimitedWriter::new(Vec::new());
        writer.write(&batch).unwrap();
        assert_eq!(writer.into_inner(), b"{\"c\":\"\"}\n");
    }
}
