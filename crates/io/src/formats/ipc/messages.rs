//! Cuts an Arrow file or stream into its messages, and checks every length before it is used.
//!
//! Arrow's own readers take a stream that is cut inside a marker for a whole one, and abort the
//! process on a damaged length (<https://github.com/apache/arrow-rs/issues/10521>).

use std::io::{Read, Seek};
use std::ops::Range;

use datafusion::arrow::buffer::{Buffer, MutableBuffer};
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::ipc::convert::fb_to_schema;
use datafusion::arrow::ipc::reader::read_footer_length;
use datafusion::arrow::ipc::{self, Block, CompressionType, root_as_footer, root_as_message};
use datafusion::common::{Result, plan_err};

use crate::formats::file::DataFile;
use crate::formats::storage::{Seekable, Storage};

const MAX_SCHEMA_BYTES: u64 = 64 << 20;
/// Since Arrow 0.15, each message starts with this.
const MARKER: [u8; 4] = [0xFF; 4];
/// A writer may pad a stream to a multiple of this.
const ALIGNMENT: u64 = 64;
/// Neither LZ4 nor Zstandard can do better, so a buffer that claims more is damaged.
const MAX_RATIO: u64 = 1 << 15;

pub(super) struct Message {
    metadata: Buffer,
    /// Where the body is in the file. The next message of a stream follows it.
    pub body: Range<u64>,
}

/// What the end of an Arrow file says.
pub(super) struct FileFooter {
    pub schema: Schema,
    /// Where the messages of each kind start.
    pub dictionaries: Vec<u64>,
    pub batches: Vec<u64>,
}

/// One buffer of a batch.
#[derive(Clone)]
pub(super) struct StoredBuffer {
    /// Where it is in the file.
    pub stored: Range<u64>,
    pub codec: Option<CompressionType>,
    /// Its size once it is decompressed.
    pub size: u64,
}

impl Message {
    pub fn header(&self, file: &DataFile) -> Result<ipc::Message<'_>> {
        root_as_message(&self.metadata).map_err(|error| file.damaged(error))
    }
}

pub(super) struct MessageReader<'a> {
    file: &'a DataFile,
    bytes: Box<dyn Seekable>,
    position: u64,
}

impl<'a> MessageReader<'a> {
    pub fn open(storage: &Storage, file: &'a DataFile) -> Result<Self> {
        Ok(Self {
            file,
            bytes: storage.seekable(file)?,
            position: 0,
        })
    }

    /// Returns where `length` bytes from `start` end, if the file has them.
    fn end_of(&self, start: u64, length: u64) -> Result<u64> {
        let end = start.checked_add(length);
        let end = end.filter(|&end| end <= self.file.size());
        end.ok_or_else(|| self.file.damaged("it ends inside a message"))
    }

    pub fn read(&mut self, start: u64, length: u64) -> Result<Buffer> {
        let end = self.end_of(start, length)?;
        let mut buffer = MutableBuffer::from_len_zeroed(length as usize);
        let moved = (self.bytes).seek_relative(start as i64 - self.position as i64);
        let read = moved.and_then(|()| self.bytes.read_exact(&mut buffer));
        read.map_err(|error| self.file.unreadable(error))?;
        self.position = end;
        Ok(buffer.into())
    }

    fn read_array<const LENGTH: usize>(&mut self, start: u64) -> Result<[u8; LENGTH]> {
        let mut bytes = [0; LENGTH];
        bytes.copy_from_slice(&self.read(start, LENGTH as u64)?);
        Ok(bytes)
    }

    /// Returns where the metadata of the message at `offset` starts, and its length.
    fn metadata_at(&mut self, offset: u64) -> Result<(u64, u64)> {
        let (start, length) = match self.read_array(offset)? {
            MARKER => (offset + 8, self.read_array(offset + 4)?),
            length => (offset + 4, length),
        };
        Ok((start, u32::from_le_bytes(length).into()))
    }

    /// Reads the message at `offset`, or returns `None` if a stream ends there.
    pub fn message_at(&mut self, offset: u64) -> Result<Option<Message>> {
        // The format lets a writer leave out the mark of the end.
        if offset == self.file.size() {
            return Ok(None);
        }
        let (start, length) = self.metadata_at(offset)?;
        if length == 0 {
            if self.file.size() - start >= ALIGNMENT {
                return Err(self.file.damaged(
                    "there is more after the end of its stream; keep each stream in a file of its own",
                ));
            }
            return Ok(None);
        }
        let body_start = self.end_of(start, length)?;
        let mut message = Message {
            metadata: self.read(start, length)?,
            body: body_start..body_start,
        };
        let body_length = message.header(self.file)?.bodyLength() as u64;
        message.body.end = self.end_of(body_start, body_length)?;
        Ok(Some(message))
    }

    /// Reads the schema of a stream, and returns where the next message starts.
    pub fn stream_schema(&mut self) -> Result<(Schema, u64)> {
        let file = self.file;
        let not_arrow = || file.damaged("it does not start as Arrow data does");
        let (_, length) = self.metadata_at(0)?;
        if length > file.size() {
            return Err(not_arrow());
        }
        if length > MAX_SCHEMA_BYTES {
            return plan_err!("the schema of {file} is over 64 MiB; save it with less metadata");
        }
        let message = self.message_at(0)?.ok_or_else(not_arrow)?;
        let schema = message.header(file)?.header_as_schema();
        let schema = convert(file, schema.ok_or_else(not_arrow)?)?;
        Ok((schema, message.body.end))
    }

    pub fn footer(&mut self) -> Result<FileFooter> {
        let file = self.file;
        let no_footer = || file.damaged("it has no footer");
        let end = file.size().checked_sub(10).ok_or_else(no_footer)?;
        let length = read_footer_length(self.read_array(end)?).map_err(|_| no_footer())? as u64;
        let bytes = self.read(end.checked_sub(length).ok_or_else(no_footer)?, length)?;
        let footer = root_as_footer(&bytes).map_err(|error| file.damaged(error))?;
        let start = |block: &Block| block.offset() as u64;
        let batches = footer.recordBatches().ok_or_else(no_footer)?;
        Ok(FileFooter {
            schema: convert(file, footer.schema().ok_or_else(no_footer)?)?,
            dictionaries: (footer.dictionaries().into_iter().flatten().map(start)).collect(),
            batches: batches.iter().map(start).collect(),
        })
    }

    /// Finds the buffers of `batch`, whose message has `body`. `loaded` is that body, if it has
    /// already been read.
    pub fn buffers(
        &mut self,
        batch: ipc::RecordBatch,
        body: &Range<u64>,
        loaded: Option<&Buffer>,
    ) -> Result<Vec<StoredBuffer>> {
        let file = self.file;
        let damaged = || file.damaged("a buffer does not fit its message");
        let mut buffers = Vec::new();
        for buffer in batch.buffers().into_iter().flatten() {
            let offset = buffer.offset() as u64;
            let length = buffer.length() as u64;
            if offset.saturating_add(length) > body.end - body.start {
                return Err(damaged());
            }
            let mut stored = body.start + offset..body.start + offset + length;
            let mut size = length;
            let mut codec = batch.compression().map(|method| method.codec());
            if length == 0 {
                codec = None;
            } else if codec.is_some() {
                // A compressed buffer starts with its size, or with -1 if it was left as it is.
                let rest = length.checked_sub(8).ok_or_else(damaged)?;
                let prefix = match loaded {
                    Some(body) => *body[offset as usize..].first_chunk().ok_or_else(damaged)?,
                    None => self.read_array(stored.start)?,
                };
                stored.start += 8;
                size = u64::from_le_bytes(prefix);
                if size == u64::MAX {
                    size = rest;
                    codec = None;
                } else if size / MAX_RATIO > rest {
                    return Err(damaged());
                }
            }
            buffers.push(StoredBuffer {
                stored,
                codec,
                size,
            });
        }
        Ok(buffers)
    }
}

fn convert(file: &DataFile, schema: ipc::Schema) -> Result<Schema> {
    if !schema.endianness().equals_to_target_endianness() {
        return plan_err!(
            "{file} is big-endian Arrow data, which is not read; save it again with pyarrow"
        );
    }
    Ok(fb_to_schema(schema))
}
