//! Gives the Parquet crate the pages of a row group as it asks for them, so that a large row group
//! is never in memory all at once.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::parquet::errors::{ParquetError, Result as ParquetResult};
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::reader::{ChunkReader, Length};
use memmap2::MmapMut;
use parking_lot::Mutex;

use crate::formats::batches::SMALL_BYTES;
use crate::formats::file::DataFile;
use crate::formats::storage::Storage;

/// The limits of one request for the next pages of a column.
const LEAST_WINDOW_BYTES: u64 = 256 << 10;
const MOST_WINDOW_BYTES: u64 = 16 << 20;

#[derive(Clone)]
pub(super) struct Pages(Arc<RowGroup>);

struct RowGroup {
    storage: Storage,
    file: DataFile,
    /// The columns to read, in the order of the file.
    chunks: Vec<Chunk>,
    window_bytes: u64,
}

struct Chunk {
    range: Range<u64>,
    /// Where the last request for this column started, and its bytes.
    window: Mutex<(u64, Bytes)>,
}

impl Pages {
    /// Fetches the first pages of all the `chunks` together, which is all of a small row group.
    pub fn open(
        storage: &Storage,
        file: &DataFile,
        chunks: &[&ColumnChunkMetaData],
    ) -> Result<Self> {
        let mut ranges = Vec::new();
        for chunk in chunks {
            let start = chunk.dictionary_page_offset();
            let start = start.unwrap_or(chunk.data_page_offset()) as u64;
            let end = start.saturating_add(chunk.compressed_size() as u64);
            if end > file.stored_bytes {
                return Err(file.damaged("a column ends after the file does"));
            }
            if start < end {
                ranges.push(start..end);
            }
        }
        ranges.sort_by_key(|range| range.start);
        let share = SMALL_BYTES / ranges.len().max(1) as u64;
        let window_bytes = share.clamp(LEAST_WINDOW_BYTES, MOST_WINDOW_BYTES);
        let first = |range: &Range<u64>| range.start..range.end.min(range.start + window_bytes);
        let windows = storage.fetch(file, &ranges.iter().map(first).collect::<Vec<_>>())?;
        let chunks = ranges.into_iter().zip(windows).map(|(range, bytes)| Chunk {
            window: Mutex::new((range.start, bytes)),
            range,
        });
        Ok(Self(Arc::new(RowGroup {
            storage: storage.clone(),
            file: file.clone(),
            chunks: chunks.collect(),
            window_bytes,
        })))
    }

    /// Returns the bytes from `start` on, of which there are at least `length`.
    fn at_least(&self, start: u64, length: u64) -> Result<Bytes> {
        let group = &*self.0;
        let outside = || group.file.damaged("a page is outside its column");
        let after = (group.chunks).partition_point(|chunk| chunk.range.start <= start);
        let chunk = group.chunks[..after].last().ok_or_else(outside)?;
        let end = start.saturating_add(length);
        if end > chunk.range.end {
            return Err(outside());
        }
        let mut window = chunk.window.lock();
        if start >= window.0 && end <= window.0 + window.1.len() as u64 {
            return Ok(window.1.slice((start - window.0) as usize..));
        }
        *window = (start, Bytes::new());
        if length > MOST_WINDOW_BYTES {
            return self.large_page(start..end);
        }
        let range = start..chunk.range.end.min(start + group.window_bytes).max(end);
        let bytes = group.storage.fetch(&group.file, &[range])?.remove(0);
        if (bytes.len() as u64) < length {
            return Err(outside());
        }
        // A page that is larger than a window is freed as soon as it has been decoded.
        if length < group.window_bytes {
            window.1 = bytes.clone();
        }
        Ok(bytes)
    }

    /// Reads a page into memory of its own, which goes back to the system as soon as the page has
    /// been decompressed. An allocator would keep it for a while, beside the decompressed
    /// copy, and pyarrow puts as many as 1,024 pictures in one page.
    fn large_page(&self, range: Range<u64>) -> Result<Bytes> {
        let group = &*self.0;
        let mut page = MmapMut::map_anon((range.end - range.start) as usize)?;
        let mut reader = group.storage.range(&group.file, range, 0);
        reader
            .read_exact(&mut page)
            .map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => group.file.damaged("a page is outside its column"),
                _ => group.file.unreadable(error),
            })?;
        Ok(Bytes::from_owner(page))
    }
}

impl Length for Pages {
    fn len(&self) -> u64 {
        self.0.file.stored_bytes
    }
}

impl ChunkReader for Pages {
    type T = HeaderReader;

    fn get_read(&self, start: u64) -> ParquetResult<HeaderReader> {
        Ok(HeaderReader {
            pages: self.clone(),
            position: start,
        })
    }

    fn get_bytes(&self, start: u64, length: usize) -> ParquetResult<Bytes> {
        match self.at_least(start, length as u64) {
            Ok(bytes) => Ok(bytes.slice(..length)),
            Err(error) => Err(ParquetError::General(error.message().into_owned())),
        }
    }
}

/// Reads the header of a page, whose length is not known beforehand.
pub(super) struct HeaderReader {
    pages: Pages,
    position: u64,
}

impl Read for HeaderReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let bytes = self.pages.at_least(self.position, 1);
        let count = bytes.map_err(io::Error::other)?.as_ref().read(out)?;
        self.position += count as u64;
        Ok(count)
    }
}
