//! Makes lists of floats that all have one length into the fixed-length lists that Lance indexes.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt, stream};

use sieve_runtime::{Resources, cast, used_bytes};

/// The schema must be known before the first row is written, so it is judged by about this many.
const PREVIEW_ROWS: usize = 100_000;

/// Returns the schema to store `data` under, and `data` again.
pub(super) async fn storable(
    mut data: SendableRecordBatchStream,
    context: &TaskContext,
) -> Result<(SchemaRef, SendableRecordBatchStream)> {
    let schema = data.schema();
    let memory = Resources::of_task(context)
        .memory
        .reservation("previewing rows");
    let mut wanted = schema
        .fields()
        .iter()
        .any(|field| float_element(field).is_some());
    let mut preview = Vec::new();
    let mut rows = 0;
    while wanted && let Some(batch) = data.try_next().await? {
        rows += batch.num_rows();
        wanted = rows < PREVIEW_ROWS && memory.grow_by_share(used_bytes(&batch));
        preview.push(batch);
    }
    let stored = |(at, field): (usize, &Arc<Field>)| match float_element(field)
        .zip(common_length(&preview, at))
    {
        Some((element, length)) => Field::clone(field)
            .with_data_type(DataType::new_fixed_size_list(element.clone(), length, true)),
        None => as_lance_stores(field),
    };
    let fields: Vec<Field> = schema.fields().iter().enumerate().map(stored).collect();
    let target = Schema::new_with_metadata(fields, schema.metadata().clone());
    // A stream that has ended must not be polled again.
    let rest = stream::iter((!wanted).then_some(data)).flatten();
    let batches = stream::iter(preview).map(Ok).chain(rest);
    Ok((
        Arc::new(target),
        Box::pin(RecordBatchStreamAdapter::new(schema, batches)),
    ))
}

/// Fails, with the column's name, if Lance cannot store one of `schema`.
pub fn check_storable(schema: &Schema) -> Result<()> {
    let check = |field: &FieldRef| sieve_lance::check_storable(&as_lance_stores(field));
    schema.fields().iter().try_for_each(check)
}

/// Returns `field` with each layout that Lance lacks replaced by a plain one that holds the same values.
pub fn as_lance_stores(field: &Field) -> Field {
    let within = |child: &FieldRef| Arc::new(as_lance_stores(child));
    field.clone().with_data_type(match field.data_type() {
        DataType::Utf8View => DataType::Utf8,
        DataType::BinaryView => DataType::Binary,
        DataType::List(item) | DataType::ListView(item) => DataType::List(within(item)),
        DataType::LargeList(item) | DataType::LargeListView(item) => {
            DataType::LargeList(within(item))
        }
        // Lance's writer panics on a fixed-size list of text, and for one of structs it makes a file
        // that cannot be read.
        DataType::FixedSizeList(item, _) if !has_fixed_width(item.data_type()) => {
            DataType::List(within(item))
        }
        DataType::FixedSizeList(item, length) => DataType::FixedSizeList(within(item), *length),
        DataType::Decimal32(digits, scale) | DataType::Decimal64(digits, scale) => {
            DataType::Decimal128(*digits, *scale)
        }
        DataType::RunEndEncoded(_, values) => within(values).data_type().clone(),
        DataType::Dictionary(keys, values) => {
            let plain = as_lance_stores(&Field::new("", DataType::clone(values), true));
            let plain = plain.data_type().clone();
            let is_bytes = matches!(plain, DataType::Binary | DataType::LargeBinary);
            if is_bytes || plain.is_string() || plain.is_integer() || plain.is_floating() {
                sieve_lance::with_wide_keys(&DataType::Dictionary(keys.clone(), Box::new(plain)))
            } else {
                plain
            }
        }
        DataType::Map(entries, sorted) => DataType::Map(within(entries), *sorted),
        DataType::Struct(children) => DataType::Struct(children.iter().map(within).collect()),
        other => other.clone(),
    })
}

fn has_fixed_width(data_type: &DataType) -> bool {
    match data_type {
        DataType::FixedSizeList(item, _) => has_fixed_width(item.data_type()),
        DataType::Null | DataType::Boolean | DataType::FixedSizeBinary(_) => true,
        other => other.is_primitive(),
    }
}

fn float_element(field: &Field) -> Option<&DataType> {
    match field.data_type() {
        DataType::List(item) | DataType::LargeList(item) => {
            Some(item.data_type()).filter(|t| t.is_floating())
        }
        _ => None,
    }
}

fn common_length(batches: &[RecordBatch], column: usize) -> Option<i32> {
    let mut lengths = batches
        .iter()
        .map(|batch| batch.column(column))
        .flat_map(|array| {
            let length = move |row| match array.data_type() {
                DataType::List(_) => Some(array.as_list::<i32>().value_length(row)),
                DataType::LargeList(_) => array.as_list::<i64>().value_length(row).try_into().ok(),
                _ => None,
            };
            (0..array.len())
                .filter(|&row| array.is_valid(row))
                .map(length)
        });
    let first = lengths.next()?.filter(|&length| length > 0);
    first.filter(|_| lengths.all(|length| length == first))
}

pub(super) fn conform(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = batch.columns().iter().zip(schema.fields()).map(|(column, field)| {
        cast(column, field.data_type()).map_err(|error| {
            exec_datafusion_err!(
                "a later row of '{}' does not fit the type of the first ones: {error}; filter on array_length(), or \
                 INSERT into a table that declares the column as FLOAT[]",
                field.name()
            )
        })
    });
    Ok(RecordBatch::try_new(
        Arc::clone(schema),
        columns.collect::<Result<_>>()?,
    )?)
}
