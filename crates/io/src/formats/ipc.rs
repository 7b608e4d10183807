//! Arrow IPC, as a file (Feather) or as a stream.

use std::ops::Range;

use datafusion::arrow::array::{ArrayData, ArrayRef, RecordBatch, RecordBatchOptions, make_array};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::datatypes::{DataType, IntervalUnit, Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::reader::{FileReader, StreamReader};
use datafusion::arrow::ipc::{Endianness, root_as_message};
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use serde::{Deserialize, Serialize};

use super::file::{BatchIter, DataFile, Storage};
use super::format::refusal;

const MAX_SCHEMA_BYTES: u64 = 64 << 20;
/// A file is cut into runs of batches of about this size, so that several cores can read it.
const RUN_BYTES: u64 = 32 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum IpcDecoder {
    Stream,
    /// These batches of a file.
    File(Range<usize>),
}

#[derive(Debug)]
pub(super) struct IpcSurvey {
    pub schema: SchemaRef,
    /// A decoder for each run of batches.
    pub runs: Vec<IpcDecoder>,
}

impl IpcSurvey {
    /// One decoder for all the runs.
    pub fn whole(&self) -> IpcDecoder {
        match self.runs.last() {
            Some(IpcDecoder::File(last)) => IpcDecoder::File(0..last.end),
            _ => IpcDecoder::Stream,
        }
    }
}

pub(super) fn survey(storage: &Storage, file: &DataFile) -> Result<IpcSurvey> {
    let start = storage.bytes_at(file, 0, 16)?;
    if let Some(what) = refusal("", &start).filter(|_| start.starts_with(b"FEA1")) {
        return plan_err!("{file} is {what}");
    }
    let bytes = storage.seekable(file)?;
    if !start.starts_with(b"ARROW1") {
        check_stream(storage, file, &start)?;
        let reader = StreamReader::try_new(bytes, None).map_err(|error| fault(file, error))?;
        let (schema, runs) = (reader.schema(), vec![IpcDecoder::Stream]);
        return Ok(IpcSurvey { schema, runs });
    }
    let reader = FileReader::try_new(bytes, None).map_err(|error| fault(file, error))?;
    let batches = reader.num_batches();
    let per_run = (batches.div_ceil(file.size().div_ceil(RUN_BYTES) as usize)).max(1);
    let runs = (0..batches.max(1)).step_by(per_run);
    Ok(IpcSurvey {
        schema: reader.schema(),
        runs: (runs.map(|first| IpcDecoder::File(first..batches.min(first + per_run)))).collect(),
    })
}

/// Arrow's reader of streams trusts the length of the schema, and ignores the byte order.
fn check_stream(storage: &Storage, file: &DataFile, start: &[u8]) -> Result<()> {
    // Before Arrow 0.15 a message did not start with a marker.
    let at = if start.starts_with(&[0xFF; 4]) { 4 } else { 0 };
    let length = (start.get(at..).and_then(|rest| rest.first_chunk()))
        .map(|length| u64::from(u32::from_le_bytes(*length)))
        .filter(|&length| length <= MAX_SCHEMA_BYTES.min(file.size()));
    let length = length.ok_or_else(|| file.damaged("it does not start as Arrow data does"))?;
    let bytes = storage.bytes_at(file, at as u64 + 4, length)?;
    let message = root_as_message(&bytes).map_err(|error| file.damaged(error))?;
    match message.header_as_schema().map(|schema| schema.endianness()) {
        Some(Endianness::Big) => Err(big_endian(file)),
        Some(_) => Ok(()),
        None => Err(file.damaged("it does not start with a schema")),
    }
}

fn big_endian(file: &DataFile) -> DataFusionError {
    plan_datafusion_err!(
        "{file} is big-endian Arrow data, which is not read; save it again with pyarrow"
    )
}

fn fault(file: &DataFile, error: ArrowError) -> DataFusionError {
    match error.to_string().contains("endianness") {
        true => big_endian(file),
        false => file.damaged(error),
    }
}

impl IpcDecoder {
    /// Those of the file's columns that `wanted` names.
    pub fn read<'a>(
        &self,
        storage: &Storage,
        file: &'a DataFile,
        wanted: &Schema,
    ) -> Result<BatchIter<'a>> {
        let failure = move |error| fault(file, error);
        let projection = |own: SchemaRef| {
            let is_wanted = |at: &usize| wanted.fields().find(own.field(*at).name()).is_some();
            Some(
                (0..own.fields().len())
                    .filter(is_wanted)
                    .collect::<Vec<_>>(),
            )
        };
        // A reader takes its projection before it has read the schema.
        let (first, second) = (storage.seekable(file)?, storage.seekable(file)?);
        let batches: Box<dyn Iterator<Item = Result<RecordBatch, ArrowError>>> = match self {
            Self::Stream => {
                let own = StreamReader::try_new(first, None)
                    .map_err(failure)?
                    .schema();
                Box::new(StreamReader::try_new(second, projection(own)).map_err(failure)?)
            }
            Self::File(run) if run.is_empty() => Box::new(std::iter::empty()),
            Self::File(run) => {
                let own = FileReader::try_new(first, None).map_err(failure)?.schema();
                let mut reader = FileReader::try_new(second, projection(own)).map_err(failure)?;
                reader.set_index(run.start).map_err(failure)?;
                Box::new(reader.take(run.len()))
            }
        };
        Ok(Box::new(batches.map(move |batch| {
            batch.and_then(with_aligned_intervals).map_err(failure)
        })))
    }
}

/// Arrow's reader aligns month-day-nanosecond intervals to 8 bytes, but its `MutableArrayData`, which
/// filters lists, takes them for `i128` and panics unless they are aligned to 16.
fn with_aligned_intervals(batch: RecordBatch) -> Result<RecordBatch, ArrowError> {
    fn is_misaligned(data: &ArrayData) -> bool {
        match data.data_type() {
            DataType::Interval(IntervalUnit::MonthDayNano) => {
                !data.buffers()[0].as_ptr().cast::<i128>().is_aligned()
            }
            _ => data.child_data().iter().any(is_misaligned),
        }
    }
    fn aligned(data: ArrayData) -> Result<ArrayData, ArrowError> {
        if !is_misaligned(&data) {
            return Ok(data);
        }
        let children: Result<Vec<_>, _> = data.child_data().iter().cloned().map(aligned).collect();
        let mut buffers = data.buffers().to_vec();
        if data.child_data().is_empty() {
            buffers[0] = Buffer::from_slice_ref(buffers[0].as_slice());
        }
        data.into_builder()
            .buffers(buffers)
            .child_data(children?)
            .build()
    }
    let columns = (batch.columns().iter()).map(|column| aligned(column.to_data()).map(make_array));
    let columns: Vec<ArrayRef> = columns.collect::<Result<_, _>>()?;
    let rows = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    RecordBatch::try_new_with_options(batch.schema(), columns, &rows)
}
