//! Arrow IPC, as a file (Feather) or as a stream.

mod buffer;
mod messages;
mod slices;

use std::collections::HashMap;
use std::iter;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayData, ArrayRef, make_array};
use datafusion::arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use datafusion::arrow::datatypes::{DataType, IntervalUnit, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::reader::{read_dictionary, read_record_batch};
use datafusion::arrow::ipc::{self, MetadataVersion};
use datafusion::common::{Result, plan_err};
use serde::{Deserialize, Serialize};
use sieve_runtime::batch_of;

use self::buffer::BufferReader;
use self::messages::{Message, MessageReader};
use self::slices::BatchLayout;
use super::batches::{BatchIter, SMALL_BYTES, Wanted};
use super::file::DataFile;
use super::format::refusal;
use super::storage::Storage;

/// A file is cut into runs of batches of about this size, so that several cores can read it.
const RUN_BYTES: u64 = 32 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum IpcDecoder {
    Stream,
    /// The positions of the batches to read from a file.
    File(Range<usize>),
}

#[derive(Debug)]
pub(super) struct IpcSurvey {
    pub schema: SchemaRef,
    /// A decoder for each run of batches.
    pub runs: Vec<IpcDecoder>,
}

impl IpcSurvey {
    /// Returns one decoder for all the runs.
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
    let mut messages = MessageReader::open(storage, file)?;
    if !start.starts_with(b"ARROW1") {
        return Ok(IpcSurvey {
            schema: Arc::new(messages.stream_schema()?.0),
            runs: vec![IpcDecoder::Stream],
        });
    }
    let footer = messages.footer()?;
    let batches = footer.batches.len();
    let per_run = (batches.div_ceil(file.size().div_ceil(RUN_BYTES) as usize)).max(1);
    let runs = (0..batches.max(1)).step_by(per_run);
    Ok(IpcSurvey {
        schema: Arc::new(footer.schema),
        runs: (runs.map(|first| IpcDecoder::File(first..batches.min(first + per_run)))).collect(),
    })
}

/// Returns the codec of the file's first batch, if it has one and that is compressed.
pub(super) fn codec(storage: &Storage, file: &DataFile) -> Result<Option<ipc::CompressionType>> {
    let mut messages = MessageReader::open(storage, file)?;
    let first = if storage.bytes_at(file, 0, 6)?.starts_with(b"ARROW1") {
        messages.footer()?.batches.first().copied()
    } else {
        Some(messages.stream_schema()?.1)
    };
    let Some(message) = first.map_or(Ok(None), |offset| messages.message_at(offset))? else {
        return Ok(None);
    };
    let header = message.header(file)?;
    let dictionary = || header.header_as_dictionary_batch()?.data();
    let batch = header.header_as_record_batch().or_else(dictionary);
    Ok(batch.and_then(|batch| Some(batch.compression()?.codec())))
}

impl IpcDecoder {
    /// Reads those of the file's columns that are `wanted`.
    pub fn read<'a>(
        &self,
        storage: &'a Storage,
        file: &'a DataFile,
        wanted: &Wanted,
    ) -> Result<BatchIter<'a>> {
        let mut messages = MessageReader::open(storage, file)?;
        let (schema, upcoming) = match self {
            Self::Stream => {
                let (schema, offset) = messages.stream_schema()?;
                (schema, Upcoming::Stream(offset))
            }
            Self::File(run) => {
                let footer = messages.footer()?;
                let mut offsets = footer.dictionaries;
                offsets.extend(footer.batches.iter().take(run.end).skip(run.start));
                (footer.schema, Upcoming::Listed(offsets.into_iter()))
            }
        };
        let is_wanted = |at: &usize| wanted.contains(schema.field(*at).name().as_str());
        let projection: Vec<usize> = (0..schema.fields().len()).filter(is_wanted).collect();
        let mut reader = BatchReader {
            storage,
            file,
            messages,
            upcoming,
            projected: Arc::new(schema.project(&projection)?),
            schema: Arc::new(schema),
            projection,
            dictionaries: HashMap::new(),
        };
        let stored = iter::from_fn(move || reader.next_stored_batch().transpose());
        Ok(Box::new(stored.flat_map(|slices| {
            slices.unwrap_or_else(|error| Box::new(iter::once(Err(error))))
        })))
    }
}

/// Where the messages that are still to be read start.
enum Upcoming {
    /// The next message is here, and each is followed by another.
    Stream(u64),
    Listed(std::vec::IntoIter<u64>),
}

struct BatchReader<'a> {
    storage: &'a Storage,
    file: &'a DataFile,
    messages: MessageReader<'a>,
    upcoming: Upcoming,
    schema: SchemaRef,
    /// The positions of the wanted columns, in ascending order.
    projection: Vec<usize>,
    projected: SchemaRef,
    dictionaries: HashMap<i64, ArrayRef>,
}

impl<'a> BatchReader<'a> {
    fn next_message(&mut self) -> Result<Option<Message>> {
        match &mut self.upcoming {
            Upcoming::Stream(offset) => {
                let message = self.messages.message_at(*offset)?;
                Ok(message.inspect(|message| *offset = message.body.end))
            }
            Upcoming::Listed(offsets) => {
                let missing = || self.file.damaged("a batch is not where the footer says");
                let read = |offset| self.messages.message_at(offset)?.ok_or_else(missing);
                offsets.next().map(read).transpose()
            }
        }
    }

    /// Gives the rows of the next batch, and takes in the dictionaries that come before it.
    fn next_stored_batch(&mut self) -> Result<Option<BatchIter<'a>>> {
        let file = self.file;
        while let Some(message) = self.next_message()? {
            let header = message.header(file)?;
            let body = &message.body;
            if let Some(batch) = header.header_as_record_batch() {
                return self.decode(batch, body, header.version()).map(Some);
            }
            let dictionary = header.header_as_dictionary_batch();
            let Some((dictionary, values)) = dictionary.and_then(|own| Some((own, own.data()?)))
            else {
                return Err(file.damaged("a message is neither a batch nor a dictionary"));
            };
            let bytes = self.messages.read(body.start, body.end - body.start)?;
            self.messages.buffers(values, body, Some(&bytes))?;
            let known = &mut self.dictionaries;
            read_dictionary(&bytes, dictionary, &self.schema, known, &header.version())
                .map_err(|error| file.damaged(error))?;
        }
        Ok(None)
    }

    fn decode(
        &mut self,
        batch: ipc::RecordBatch,
        body: &Range<u64>,
        version: MetadataVersion,
    ) -> Result<BatchIter<'a>> {
        let file = self.file;
        let first_column = batch.nodes().into_iter().flatten().next();
        let rows = usize::try_from(batch.length()).ok();
        let rows = rows.filter(|_| first_column.is_none_or(|own| own.length() == batch.length()));
        let rows = rows.ok_or_else(|| file.damaged("a batch and its columns differ in length"))?;
        if self.projection.is_empty() {
            let counted = batch_of(&self.projected, Vec::new(), rows);
            return Ok(Box::new(iter::once(counted)));
        }
        let length = body.end - body.start;
        let mut loaded = None;
        if length <= SMALL_BYTES {
            loaded = Some(self.messages.read(body.start, length)?);
        }
        let buffers = self.messages.buffers(batch, body, loaded.as_ref())?;
        let sizes = buffers.iter().map(|buffer| buffer.size);
        if sizes.fold(0, u64::saturating_add) > SMALL_BYTES {
            let reader = |buffer| BufferReader::new(self.storage, file, buffer);
            let readers = buffers.into_iter().map(reader).collect();
            let mut layout = BatchLayout::new(file, batch, readers, version, &self.dictionaries);
            let mut columns = Vec::new();
            for (at, field) in self.schema.fields().iter().enumerate() {
                let column = layout.column(field)?;
                if self.projection.binary_search(&at).is_ok() {
                    columns.push(column);
                }
            }
            if columns.iter().all(|column| column.is_in_row_order()) {
                return Ok(slices::read(Arc::clone(&self.projected), columns, rows));
            }
        }
        let bytes = loaded.map_or_else(|| self.messages.read(body.start, length), Ok)?;
        let schema = Arc::clone(&self.schema);
        let projection = Some(&self.projection[..]);
        let whole = read_record_batch(
            &bytes,
            batch,
            schema,
            &self.dictionaries,
            projection,
            &version,
        );
        let whole = whole.map_err(|error| file.damaged(error))?;
        let mut columns = Vec::new();
        for column in whole.columns() {
            let data = detach(&column.to_data(), &bytes).map_err(|error| file.damaged(error))?;
            columns.push(data.map_or_else(|| Arc::clone(column), make_array));
        }
        Ok(Box::new(iter::once(batch_of(
            &self.projected,
            columns,
            rows,
        ))))
    }
}

/// Copies those buffers of `data` that should not stay in their message's `body`, if there are any.
///
/// A small column, such as the ids, would otherwise keep the large ones beside it in memory. And
/// Arrow's reader aligns intervals to 8 bytes, but its `MutableArrayData`, which filters lists,
/// panics unless they are aligned to 16 (<https://github.com/apache/arrow-rs/issues/5917>).
fn detach(data: &ArrayData, body: &Buffer) -> Result<Option<ArrayData>, ArrowError> {
    let is_interval = *data.data_type() == DataType::Interval(IntervalUnit::MonthDayNano);
    let mut is_changed = false;
    let mut copy = |buffer: &Buffer| {
        let is_small = buffer.data_ptr() == body.data_ptr() && buffer.len() < body.len() / 2;
        if !is_small && (!is_interval || buffer.as_ptr().cast::<i128>().is_aligned()) {
            return buffer.clone();
        }
        is_changed = true;
        Buffer::from_slice_ref(buffer.as_slice())
    };
    let buffers = data.buffers().iter().map(&mut copy).collect();
    let nulls = data.nulls().map(|nulls| {
        let bits = BooleanBuffer::new(copy(nulls.buffer()), nulls.offset(), nulls.len());
        NullBuffer::new(bits)
    });
    let mut children = Vec::new();
    for child in data.child_data() {
        let detached = detach(child, body)?;
        is_changed |= detached.is_some();
        children.push(detached.unwrap_or_else(|| child.clone()));
    }
    let builder = data.clone().into_builder().buffers(buffers).nulls(nulls);
    is_changed
        .then(|| builder.child_data(children).build())
        .transpose()
}
