//! Writes Parquet, encoding several row groups at a time.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, IntervalUnit, Schema};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::parquet::arrow::arrow_writer::{
    ArrowColumnChunk, ArrowColumnWriter, compute_leaves,
};
use datafusion::parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::parquet::schema::types::SchemaDescriptor;
use sieve_runtime::{Resources, Workers, array_bytes, used_bytes};

use super::batches::next_batch;
use super::parquet_chunk::{OwnChunk, can_compress};
use super::parquet_layout::{Original, writer_options};
use super::stored_types::find_type;
use super::{parquet_categories, parquet_vectors};

const GROUP_BYTES: usize = 16 << 20;
/// A row group is in memory about this many times while it is encoded, outside the memory pool.
const GROUP_COPIES: usize = 3;
const PAGE_BYTES: usize = 1 << 20;

enum EncodedColumn {
    Ordinary(ArrowColumnChunk),
    Own(OwnChunk),
}

/// Returns the reason if Parquet cannot hold `field`.
pub(super) fn refusal(field: &Field) -> Option<String> {
    let is_missing = |data_type: &DataType| match data_type {
        DataType::Struct(fields) => fields.is_empty(),
        DataType::Union(..)
        | DataType::Interval(IntervalUnit::MonthDayNano)
        | DataType::FixedSizeBinary(0)
        | DataType::FixedSizeList(_, 0) => true,
        _ => false,
    };
    match find_type(field.data_type(), &is_missing) {
        Some(DataType::Struct(_)) => Some("it has no empty objects".to_owned()),
        Some(missing) => Some(format!("it has no type {missing}")),
        None => (ArrowSchemaConverter::new().convert(&Schema::new(vec![field.clone()])))
            .err()
            .map(|error| error.to_string()),
    }
}

pub(super) async fn write(
    out: impl Write + Send,
    mut rows: SendableRecordBatchStream,
    original: Option<Original<'_>>,
    resources: &Resources,
) -> Result<()> {
    let affordable = resources.memory.free() / 3 / (GROUP_COPIES * GROUP_BYTES);
    let at_a_time = (resources.workers.count() + 2).min(affordable).max(1);
    let schema = rows.schema();
    let options = writer_options(&schema, original)?;
    let writer = ArrowWriter::try_new_with_options(out, schema, options)?;
    let (mut writer, factory) = writer.into_serialized_writer()?;
    let leaves = Arc::new(writer.schema_descr().clone());
    let mut encoding = VecDeque::new();
    let mut held_bytes = 0;
    let mut started = 0;
    let mut has_ended = false;
    loop {
        // Row groups grow, since a file holds at most 32,767.
        let wanted = GROUP_BYTES * (1 + started / 2048);
        // One batch of wide rows can make a far larger group, so the bound is on bytes.
        while !has_ended && held_bytes + wanted / 2 < at_a_time * wanted {
            let mut batches = Vec::new();
            let mut bytes = 0;
            let mut last_bytes = 0;
            // A group ends where it is nearest to its size. A full batch from a reader is just under that.
            while !has_ended && bytes + last_bytes / 2 < wanted {
                let batch = next_batch(&mut rows).await?;
                has_ended = batch.is_none();
                last_bytes = batch.as_ref().map_or(0, used_bytes);
                bytes += last_bytes;
                batches.extend(batch);
            }
            if !batches.is_empty() {
                let writers = factory.create_column_writers(started)?;
                let leaves = Arc::clone(&leaves);
                let properties = Arc::clone(writer.properties());
                let task =
                    Workers::spawn(async move { encode(writers, &leaves, &properties, &batches) });
                encoding.push_back((task, bytes));
                held_bytes += bytes;
                started += 1;
            }
        }
        let Some((next, bytes)) = encoding.pop_front() else {
            return Ok(writer.close().map(drop)?);
        };
        held_bytes -= bytes;
        let columns = next.await?;
        let mut group = writer.next_row_group()?;
        for column in columns {
            match column {
                EncodedColumn::Ordinary(chunk) => chunk.append_to_row_group(&mut group)?,
                EncodedColumn::Own(chunk) => chunk.append_to(&mut group)?,
            }
        }
        group.close()?;
    }
}

/// The Parquet crate checks the size of a page or a dictionary only after each write, or after 1,024 values. Large values
/// would make one page of a whole batch, which the writer and every reader then hold several times.
fn page_slices(array: &ArrayRef) -> impl Iterator<Item = ArrayRef> {
    let pages = array_bytes(array) / PAGE_BYTES + 1;
    let step = array.len().div_ceil(pages).max(1);
    let starts = (0..array.len()).step_by(step);
    starts.map(move |start| array.slice(start, step.min(array.len() - start)))
}

/// Encodes one row group. There is a writer for each leaf column, and at least one batch.
fn encode(
    writers: Vec<ArrowColumnWriter>,
    leaves: &SchemaDescriptor,
    properties: &WriterProperties,
    batches: &[RecordBatch],
) -> Result<Vec<EncodedColumn>> {
    let mut writers = writers.into_iter();
    let mut encoded = Vec::new();
    for (at, field) in batches[0].schema_ref().fields().iter().enumerate() {
        let arrays: Vec<&ArrayRef> = batches.iter().map(|batch| batch.column(at)).collect();
        let own_leaves = (encoded.len()..leaves.num_columns())
            .take_while(|&leaf| leaves.get_column_root_idx(leaf) == at);
        let mut own: Vec<_> = writers.by_ref().take(own_leaves.count()).collect();
        let column = leaves.column(encoded.len());
        let codec = properties.compression(column.path());
        let mut chunk = parquet_categories::encode(Arc::clone(&column), codec, &arrays)?;
        if chunk.is_none() && can_compress(codec) {
            chunk = parquet_vectors::encode(column, codec, &arrays)?;
        }
        if let Some(chunk) = chunk {
            encoded.push(EncodedColumn::Own(chunk));
            continue;
        }
        for array in arrays.into_iter().flat_map(page_slices) {
            for (leaf, writer) in compute_leaves(field, &array)?.iter().zip(&mut own) {
                writer.write(leaf)?;
            }
        }
        for writer in own {
            encoded.push(EncodedColumn::Ordinary(writer.close()?));
        }
    }
    Ok(encoded)
}
