//! Reads one buffer of a large batch from front to back, a part at a time.

use std::io::{self, Read};
use std::ops::Range;

use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::ipc::CompressionType;
use datafusion::common::{DataFusionError, Result};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use lz4_flex::frame::FrameDecoder;

use super::messages::StoredBuffer;
use crate::formats::batches::SMALL_BYTES;
use crate::formats::file::DataFile;
use crate::formats::storage::Storage;

/// This is small, because all the buffers of a batch are read side by side.
const READ_AHEAD_BYTES: usize = 1 << 20;

pub(super) struct BufferReader<'a> {
    storage: &'a Storage,
    file: &'a DataFile,
    buffer: StoredBuffer,
    /// The decompressed bytes from `position` on, once any have been asked for.
    bytes: Option<Box<dyn Read + Send>>,
    position: usize,
    /// The last offset that was read, which is also the first of the next rows.
    last_offset: Option<i64>,
    whole: Option<Buffer>,
}

impl<'a> BufferReader<'a> {
    pub fn new(storage: &'a Storage, file: &'a DataFile, buffer: StoredBuffer) -> Self {
        Self {
            storage,
            file,
            buffer,
            bytes: None,
            position: 0,
            last_offset: None,
            whole: None,
        }
    }

    pub fn size(&self) -> u64 {
        self.buffer.size
    }

    fn too_short(&self) -> DataFusionError {
        self.file.damaged("a buffer does not fit its column")
    }

    fn open(&self) -> Result<Box<dyn Read + Send>> {
        let range = self.buffer.stored.clone();
        let stored = self.storage.range(self.file, range, READ_AHEAD_BYTES);
        match self.buffer.codec {
            None => Ok(Box::new(stored)),
            Some(CompressionType::LZ4_FRAME) => Ok(Box::new(FrameDecoder::new(stored))),
            Some(CompressionType::ZSTD) => FileCompressionType::ZSTD.convert_read(stored),
            Some(_) => Err(self.file.damaged("its compression is unknown")),
        }
    }

    /// Reads the values at `places`, of `width` bytes each. They must follow those read before.
    pub fn values(&mut self, places: Range<usize>, width: usize) -> Result<Buffer> {
        let start = places.start.saturating_mul(width);
        let end = places.end.saturating_mul(width);
        if start < self.position || end as u64 > self.size() {
            return Err(self.too_short());
        }
        let mut bytes = self.bytes.take().map_or_else(|| self.open(), Ok)?;
        let mut values = Vec::with_capacity((end - start).min(SMALL_BYTES as usize));
        let mut gap = bytes.by_ref().take((start - self.position) as u64);
        io::copy(&mut gap, &mut io::sink()).map_err(|error| self.file.damaged(error))?;
        let mut wanted = bytes.by_ref().take((end - start) as u64);
        let count = wanted.read_to_end(&mut values);
        if count.map_err(|error| self.file.damaged(error))? != end - start {
            return Err(self.too_short());
        }
        self.bytes = Some(bytes);
        self.position = end;
        Ok(Buffer::from_vec(values))
    }

    /// Reads the offsets of `rows`, of `width` bytes each. Returns them counted from zero, and the
    /// range of values that they cover.
    pub fn offsets(&mut self, rows: Range<usize>, width: usize) -> Result<(Buffer, Range<usize>)> {
        let follows_last = self.position == (rows.start + 1).saturating_mul(width);
        let mut offsets = Vec::from_iter(self.last_offset.filter(|_| follows_last));
        let stored = self.values(rows.start + offsets.len()..rows.end + 1, width)?;
        if width == 4 {
            let narrow = stored.as_chunks().0.iter().copied();
            offsets.extend(narrow.map(i32::from_le_bytes).map(i64::from));
        } else {
            offsets.extend(stored.as_chunks().0.iter().copied().map(i64::from_le_bytes));
        }
        let first = offsets[0];
        let last = offsets[rows.len()];
        if first < 0 || !offsets.is_sorted() {
            return Err(self.too_short());
        }
        self.last_offset = Some(last);
        let from_zero = offsets.iter().map(|offset| offset - first);
        let buffer = if width == 4 {
            from_zero.map(|offset| offset as i32).collect()
        } else {
            from_zero.collect()
        };
        Ok((buffer, first as usize..last as usize))
    }

    /// Reads the bits at `places`. A bitmap is small beside its values, so it is held whole.
    pub fn bits(&mut self, places: Range<usize>) -> Result<Buffer> {
        let bitmap = self.whole()?;
        if places.end.div_ceil(8) > bitmap.len() {
            return Err(self.too_short());
        }
        Ok(bitmap.bit_slice(places.start, places.len()))
    }

    /// Reads all of the buffer, and holds it until [`Self::release`].
    pub fn whole(&mut self) -> Result<Buffer> {
        let whole = match self.whole.take() {
            Some(whole) => whole,
            None => self.values(0..self.size() as usize, 1)?,
        };
        self.bytes = None;
        self.position = 0;
        Ok(self.whole.insert(whole).clone())
    }

    pub fn release(&mut self) {
        self.whole = None;
    }
}
