//! The rows of text files as they were written, so that a kept row can go out unchanged.

use std::sync::Arc;

use csv::WriterBuilder;
use datafusion::arrow::array::{ArrayBuilder, AsArray};
use datafusion::arrow::array::{BinaryArray, BinaryBuilder, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::batches::{BATCH_BYTES, BATCH_ROWS};
use super::format::extension;
use super::parts::{Decoder, Stretch};
use super::storage::Storage;
use super::table::FileTable;
use super::text::csv::CsvDecoder;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordFormat {
    Csv,
    Tsv,
    JsonLines,
}

pub struct Records {
    /// The header with its line ending, or nothing if there is no header.
    pub header: Vec<u8>,
    /// The byte between the cells of delimited text.
    pub delimiter: u8,
    /// The line of each row of the table, in order and with its line ending.
    pub lines: BoxStream<'static, Result<BinaryArray>>,
}

/// Takes a record, and says whether more are wanted.
type Emit<'a> = &'a mut dyn FnMut(&[u8]) -> Result<bool>;

/// Gives the lines of `table`, or `None` unless it is all JSON or all delimited text, as `format`
/// is.
pub(super) fn records(
    table: &FileTable,
    runtime: Arc<RuntimeEnv>,
    format: RecordFormat,
) -> Option<Records> {
    let parts = table.shards.iter().flat_map(|shard| &shard.parts);
    let stretches: Vec<Stretch> = parts.flat_map(|part| part.stretches().cloned()).collect();
    let delimiter = if format == RecordFormat::Tsv {
        b'\t'
    } else {
        b','
    };
    if format == RecordFormat::JsonLines {
        let is_json = |stretch: &Stretch| matches!(stretch.decoder, Decoder::Json(_));
        return (!stretches.is_empty() && stretches.iter().all(is_json)).then(|| Records {
            header: Vec::new(),
            delimiter,
            lines: read_all(stretches, runtime, json_records),
        });
    }
    let decoders: Vec<&CsvDecoder> = stretches.iter().map(delimited).collect::<Option<_>>()?;
    let first = *decoders.first()?;
    let names: Vec<String> = (table
        .schema
        .fields()
        .iter()
        .map(|field| field.name().clone()))
    .collect();
    // A `.csv` file stays one whatever its delimiter is.
    let is_same_format = first.delimiter() == delimiter
        || (format == RecordFormat::Csv && extension(&stretches[0].file.name) == "csv");
    if is_same_format
        && first.names() == names
        && decoders.iter().all(|other| other.is_written_like(first))
    {
        return Some(Records {
            header: first.header().to_vec(),
            delimiter: first.delimiter(),
            lines: read_all(stretches, runtime, csv_records),
        });
    }
    Some(Records {
        header: encode(names.iter().map(String::as_str), delimiter).ok()?,
        delimiter,
        lines: read_all(stretches, runtime, move |storage, stretch, emit| {
            rewritten_records(storage, stretch, &names, delimiter, emit)
        }),
    })
}

fn delimited(stretch: &Stretch) -> Option<&CsvDecoder> {
    match &stretch.decoder {
        Decoder::Csv(decoder) if decoder.delimiter() != 0 => Some(decoder),
        _ => None,
    }
}

/// Streams the records that `read` gives for each stretch. Nothing is read until the stream is
/// polled.
fn read_all(
    stretches: Vec<Stretch>,
    runtime: Arc<RuntimeEnv>,
    read: impl Fn(&Storage, &Stretch, Emit) -> Result<()> + Send + 'static,
) -> BoxStream<'static, Result<BinaryArray>> {
    let start = async move {
        let schema = Arc::new(Schema::new(vec![Field::new(
            "record",
            DataType::Binary,
            false,
        )]));
        let mut builder = RecordBatchReceiverStreamBuilder::new(Arc::clone(&schema), 2);
        let sender = builder.tx();
        builder.spawn_blocking(move || {
            let mut lines = BinaryBuilder::new();
            let send = |lines: &mut BinaryBuilder| -> Result<bool> {
                let batch =
                    RecordBatch::try_new(Arc::clone(&schema), vec![Arc::new(lines.finish())])?;
                Ok(sender.blocking_send(Ok(batch)).is_ok())
            };
            for stretch in stretches.iter().take_while(|_| !sender.is_closed()) {
                let mut emit = |record: &[u8]| {
                    lines.append_value(record);
                    let is_full =
                        lines.len() >= BATCH_ROWS || lines.values_slice().len() >= BATCH_BYTES;
                    Ok(!is_full || send(&mut lines)?)
                };
                Storage::run_here(Arc::clone(&runtime), |storage| {
                    read(storage, stretch, &mut emit)
                })?;
            }
            if !lines.is_empty() {
                send(&mut lines)?;
            }
            Ok(())
        });
        builder.build()
    };
    let batches = stream::once(start).flatten();
    batches
        .map_ok(|batch| batch.column(0).as_binary::<i32>().clone())
        .boxed()
}

fn csv_records(storage: &Storage, stretch: &Stretch, emit: Emit) -> Result<()> {
    if let Some(decoder) = delimited(stretch) {
        let mut rows = decoder.rows(storage, &stretch.file)?;
        while rows.next_cells()?.is_some() && emit(&rows.record())? {}
    }
    Ok(())
}

/// Writes each row again under the table's header and another delimiter. Each cell keeps its text.
fn rewritten_records(
    storage: &Storage,
    stretch: &Stretch,
    names: &[String],
    delimiter: u8,
    emit: Emit,
) -> Result<()> {
    let Some(decoder) = delimited(stretch) else {
        return Ok(());
    };
    let source = |name: &String| {
        let constant = stretch.constants.iter().find(|(key, _)| key == name);
        let constant = constant.and_then(|(_, value)| value.as_deref());
        (
            decoder.names().iter().position(|own| own == name),
            constant.unwrap_or_default(),
        )
    };
    let sources: Vec<(Option<usize>, &str)> = names.iter().map(source).collect();
    let mut rows = decoder.rows(storage, &stretch.file)?;
    while let Some(cells) = rows.next_cells()? {
        let cells = sources
            .iter()
            .map(|&(place, constant)| place.map_or(constant, |at| &cells[at]));
        if !emit(&encode(cells, delimiter)?)? {
            break;
        }
    }
    Ok(())
}

fn encode<'a>(cells: impl Iterator<Item = &'a str>, delimiter: u8) -> Result<Vec<u8>> {
    let mut builder = WriterBuilder::new();
    let mut writer = builder
        .delimiter(delimiter)
        .buffer_capacity(512)
        .from_writer(Vec::new());
    writer
        .write_record(cells)
        .map_err(|error| exec_datafusion_err!("{error}"))?;
    Ok(writer
        .into_inner()
        .map_err(csv::IntoInnerError::into_error)?)
}

/// Gives each row as it was written, but adds the columns that partition folders stand for.
fn json_records(storage: &Storage, stretch: &Stretch, emit: Emit) -> Result<()> {
    let Decoder::Json(decoder) = &stretch.decoder else {
        return Ok(());
    };
    let own = decoder.schema();
    let added = stretch
        .constants
        .iter()
        .filter(|(key, _)| own.fields().find(key).is_none());
    let entry = |(key, value): &(String, _)| {
        format!("{}:{}", serde_json::json!(key), serde_json::json!(value))
    };
    let added = added.map(entry).collect::<Vec<_>>().join(",");
    let mut rows = decoder.rows(storage, &stretch.file)?;
    while let Some(mut record) = rows.next_record()? {
        if !added.is_empty() {
            let Some(open) = record.trim_end().strip_suffix('}') else {
                return Err(stretch
                    .file
                    .unreadable("a row is not an object, so it cannot take its folder's columns"));
            };
            let comma = if open.trim() == "{" { "" } else { "," };
            record.insert_str(open.len(), &format!("{comma}{added}"));
        }
        if !emit(record.as_bytes())? {
            break;
        }
    }
    Ok(())
}
