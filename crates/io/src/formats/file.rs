//! A file's bytes, read the same way from a disk, an object store or a zip archive.
//!
//! Our readers are plain blocking code, so each runs on a thread that may block.

use std::fmt;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use flate2::CrcReader;
use flate2::read::DeflateDecoder;
use object_store::path::Path as StorePath;
use object_store::{ObjectStore, ObjectStoreExt};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

pub(super) const LOCAL_STORE: &str = "file:///";
/// The most rows in a batch from one of our readers.
pub(super) const BATCH_ROWS: usize = 8192;
/// A reader ends its batch early at about this size.
pub(super) const BATCH_BYTES: usize = 16 << 20;

/// What a reader gives.
pub(super) type BatchIter<'a> = Box<dyn Iterator<Item = Result<RecordBatch>> + 'a>;

/// Where a file is, in terms that hold in any process.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct DataFile {
    /// As the user would write it.
    pub name: String,
    /// Such as `s3://bucket`.
    pub store: String,
    pub location: String,
    pub stored_bytes: u64,
    /// Set if `location` is a zip archive that holds the file.
    pub member: Option<ZipMember>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct ZipMember {
    pub archive_name: String,
    pub stored: Range<u64>,
    pub size: u64,
    pub deflated: bool,
    pub crc: u32,
}

impl DataFile {
    pub fn size(&self) -> u64 {
        (self.member.as_ref()).map_or(self.stored_bytes, |member| member.size)
    }

    /// The name without its folders.
    pub fn base_name(&self) -> &str {
        self.name.rsplit('/').next().unwrap_or_default()
    }

    /// The name up to and including its last slash.
    pub fn folder(&self) -> &str {
        &self.name[..self.name.len() - self.base_name().len()]
    }

    pub fn store_path(&self) -> Result<StorePath> {
        Ok(StorePath::parse(&self.location)?)
    }

    pub fn unreadable(&self, error: impl fmt::Display) -> DataFusionError {
        exec_datafusion_err!("cannot read {self}: {error}")
    }

    pub fn damaged(&self, error: impl fmt::Display) -> DataFusionError {
        exec_datafusion_err!("{self} is damaged or cut short: {error}")
    }

    /// Arrow's and Parquet's decoders panic on some damaged files.
    pub fn guard<T>(&self, decode: impl FnOnce() -> Result<T>) -> Result<T> {
        catch_unwind(AssertUnwindSafe(decode))
            .unwrap_or_else(|_| Err(self.damaged("its decoder gave up")))
    }
}

impl fmt::Display for DataFile {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.name)
    }
}

pub(super) trait Seekable: Read + Seek + Send {}

impl<T: Read + Seek + Send> Seekable for T {}

/// Blocking access to the session's stores. Use it only on a thread that may block.
pub(super) struct Storage {
    pub runtime: Arc<RuntimeEnv>,
    handle: Handle,
}

impl Storage {
    pub fn new(runtime: Arc<RuntimeEnv>) -> Self {
        let handle = Handle::current();
        Self { runtime, handle }
    }

    /// Does `work` on a thread that may block.
    pub async fn run<T: Send + 'static>(
        runtime: Arc<RuntimeEnv>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let task = SpawnedTask::spawn_blocking(move || work(&Self::new(runtime)));
        let joined = task.join_unwind().await;
        joined.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
    }

    pub fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        self.handle.block_on(future)
    }

    pub fn store(&self, file: &DataFile) -> Result<Arc<dyn ObjectStore>> {
        self.runtime
            .object_store(ObjectStoreUrl::parse(&file.store)?)
    }

    /// The stored bytes, which for a member are those of the whole archive.
    pub fn seekable(&self, file: &DataFile) -> Result<Box<dyn Seekable>> {
        if file.store != LOCAL_STORE {
            return Ok(Box::new(RangeReader {
                store: self.store(file)?,
                path: file.store_path()?,
                handle: self.handle.clone(),
                size: file.stored_bytes,
                position: 0,
                window: Bytes::new(),
                window_start: 0,
            }));
        }
        let opened = File::open(format!("/{}", file.location));
        let opened = opened.map_err(|error| file.unreadable(error))?;
        if opened.metadata()?.len() != file.stored_bytes {
            return exec_err!("{file} has changed since it was opened; open it again");
        }
        Ok(Box::new(BufReader::new(opened)))
    }

    /// The file's own bytes, from `offset` on.
    pub fn read_from(&self, file: &DataFile, offset: u64) -> Result<Box<dyn Read + Send>> {
        let mut stored = self.seekable(file)?;
        let Some(member) = &file.member else {
            stored.seek(SeekFrom::Start(offset))?;
            return Ok(Box::new(stored));
        };
        stored.seek(SeekFrom::Start(member.stored.start))?;
        let stored = stored.take(member.stored.end - member.stored.start);
        let unpacked: Box<dyn Read + Send> = match member.deflated {
            true => Box::new(DeflateDecoder::new(stored)),
            false => Box::new(stored),
        };
        let mut checked = CheckedMember {
            bytes: CrcReader::new(unpacked.take(member.size)),
            remaining: member.size,
            crc: member.crc,
        };
        io::copy(&mut checked.by_ref().take(offset), &mut io::sink())
            .map_err(|error| file.unreadable(error))?;
        Ok(Box::new(checked))
    }

    /// At most `count` bytes from `offset` on. Memory grows only as bytes arrive.
    pub fn bytes_at(&self, file: &DataFile, offset: u64, count: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = (self.read_from(file, offset)?.take(count)).read_to_end(&mut bytes);
        read.map(|_| bytes).map_err(|error| file.unreadable(error))
    }
}

/// Fails unless a member has the size and the checksum that its archive gives.
struct CheckedMember<R> {
    bytes: CrcReader<R>,
    remaining: u64,
    crc: u32,
}

impl<R: Read> Read for CheckedMember<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.bytes.read(out)?;
        self.remaining -= count as u64;
        let is_whole = match self.remaining {
            0 => self.bytes.crc().sum() == self.crc,
            _ => count > 0 || out.is_empty(),
        };
        match is_whole {
            true => Ok(count),
            false => Err(io::Error::other("the archive is damaged or cut short")),
        }
    }
}

/// An object read by ranges, which grow as long as it is read in order.
struct RangeReader {
    store: Arc<dyn ObjectStore>,
    path: StorePath,
    handle: Handle,
    size: u64,
    position: u64,
    window: Bytes,
    window_start: u64,
}

impl Read for RangeReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        const LEAST: usize = 128 << 10;
        const MOST: usize = 16 << 20;
        if self.position >= self.size {
            return Ok(0);
        }
        let window_end = self.window_start + self.window.len() as u64;
        if !(self.window_start..window_end).contains(&self.position) {
            let in_order = usize::from(self.position == window_end);
            let length = (in_order * 4 * self.window.len()).max(out.len());
            let end = self.position + length.clamp(LEAST, MOST) as u64;
            let range = self.position..end.min(self.size);
            let fetched = (self.handle).block_on(self.store.get_range(&self.path, range));
            self.window = fetched.map_err(io::Error::other)?;
            self.window_start = self.position;
        }
        let count = (&self.window[(self.position - self.window_start) as usize..]).read(out)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for RangeReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(offset) => self.size.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
