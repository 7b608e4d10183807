//! A file's bytes, read the same way from a disk, an object store or a zip archive.
//!
//! Our readers are plain blocking code, so each runs on a thread that may block.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use flate2::CrcReader;
use flate2::read::DeflateDecoder;
use object_store::ObjectStore;
use tokio::runtime::Handle;

use super::file::DataFile;

const LOCAL_BUFFER_BYTES: usize = 32 << 10;
const LEAST_REQUEST_BYTES: usize = 128 << 10;
const MOST_REQUEST_BYTES: usize = 16 << 20;

pub(super) trait Seekable: Read + Seek + Send {}

impl<T: Read + Seek + Send> Seekable for T {}

/// Blocking access to the session's stores.
#[derive(Clone)]
pub(super) struct Storage {
    pub runtime: Arc<RuntimeEnv>,
    handle: Handle,
    /// The first read that failed, because it was denied or its file had changed. A parser may take
    /// such a failure for damage, or for a sign of another format, so it is reported from here.
    failure: Arc<OnceLock<String>>,
}

impl Storage {
    /// Does `work` on this thread, which must be one that may block. If any read fails, that is
    /// the outcome, whatever `work` returns.
    pub fn run_here<T>(
        runtime: Arc<RuntimeEnv>,
        work: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        let storage = Self {
            runtime,
            handle: Handle::current(),
            failure: Arc::default(),
        };
        let outcome = work(&storage);
        match storage.failure.get() {
            Some(failure) => Err(DataFusionError::Execution(failure.clone())),
            None => outcome,
        }
    }

    /// Calls [`Self::run_here`] on a thread that may block.
    pub async fn run<T: Send + 'static>(
        runtime: Arc<RuntimeEnv>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let task = SpawnedTask::spawn_blocking(move || Self::run_here(runtime, work));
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

    /// Notes that a read has failed, and passes the error on.
    pub fn failed(&self, error: DataFusionError) -> DataFusionError {
        self.failure.get_or_init(|| error.message().into_owned());
        error
    }

    /// Reads `ranges` of the stored bytes, which for a member are those of the whole archive.
    pub fn fetch(&self, file: &DataFile, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let store = self.store(file)?;
        let fetched = self.wait(file.fetch(store.as_ref(), ranges));
        fetched.map_err(|error| self.failed(error))
    }

    /// Opens the stored bytes, which for a member are those of the whole archive.
    pub fn seekable(&self, file: &DataFile) -> Result<Box<dyn Seekable>> {
        if !file.is_local() {
            let whole = 0..file.stored_bytes;
            return Ok(Box::new(self.range(file, whole, MOST_REQUEST_BYTES)));
        }
        let opened = File::open(file.local_path());
        let local = LocalReader {
            opened: opened.map_err(|error| self.failed(file.unreadable(error)))?,
            file: file.clone(),
            storage: self.clone(),
        };
        Ok(Box::new(BufReader::with_capacity(
            LOCAL_BUFFER_BYTES,
            local,
        )))
    }

    /// Reads `range` of the stored bytes, at most `read_ahead` beyond what is asked for. The reader
    /// holds no file open, so there may be thousands of them.
    pub fn range(&self, file: &DataFile, range: Range<u64>, read_ahead: usize) -> RangeReader {
        RangeReader {
            storage: self.clone(),
            file: file.clone(),
            read_ahead,
            position: range.start,
            end: range.end,
            window: Bytes::new(),
            window_start: range.start,
        }
    }

    /// Opens the file's own bytes, from `offset` on.
    pub fn read_from(&self, file: &DataFile, offset: u64) -> Result<Box<dyn Read + Send>> {
        let mut stored = self.seekable(file)?;
        let Some(member) = &file.member else {
            stored.seek(SeekFrom::Start(offset))?;
            return Ok(Box::new(stored));
        };
        stored.seek(SeekFrom::Start(member.stored.start))?;
        let stored = stored.take(member.stored.end - member.stored.start);
        let unpacked: Box<dyn Read + Send> = if member.deflated {
            Box::new(DeflateDecoder::new(stored))
        } else {
            Box::new(stored)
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

    /// Reads the first `count` of the stored bytes, or all if there are fewer, by one read or request.
    pub fn start_of(&self, file: &DataFile, count: u64) -> Result<Vec<u8>> {
        let range = 0..count.min(file.stored_bytes);
        if !file.is_local() {
            // A store refuses a range of no bytes.
            if range.is_empty() {
                return Ok(Vec::new());
            }
            return Ok(self.fetch(file, &[range])?.remove(0).into());
        }
        let mut bytes = Vec::new();
        let mut read = || -> io::Result<_> {
            let opened = File::open(file.local_path())?;
            bytes.try_reserve_exact(range.end as usize)?;
            (&opened).take(range.end).read_to_end(&mut bytes)?;
            opened.metadata()
        };
        let metadata = read().map_err(|error| file.unreadable(error));
        let checked = metadata.and_then(|metadata| file.check_local(&metadata));
        checked.map(|()| bytes).map_err(|error| self.failed(error))
    }

    /// Reads at most `count` bytes from `offset` on. Memory grows only as bytes arrive.
    pub fn bytes_at(&self, file: &DataFile, offset: u64, count: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = (self.read_from(file, offset)?.take(count)).read_to_end(&mut bytes);
        read.map(|_| bytes).map_err(|error| file.unreadable(error))
    }
}

/// A local file that is checked after each read, since it may be rewritten while it is open.
struct LocalReader {
    opened: File,
    file: DataFile,
    storage: Storage,
}

impl Read for LocalReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let read = self.opened.read(out);
        let checked = match read.and_then(|count| Ok((count, self.opened.metadata()?))) {
            Ok((count, metadata)) => self.file.check_local(&metadata).map(|()| count),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Err(error),
            Err(error) => Err(self.file.unreadable(error)),
        };
        checked.map_err(|error| io::Error::other(self.storage.failed(error)))
    }
}

impl Seek for LocalReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.opened.seek(to)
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
        if !is_whole {
            return Err(io::Error::other("the archive is damaged or cut short"));
        }
        Ok(count)
    }
}

/// Reads a file by requests for ranges, which grow as long as it is read in order.
pub(super) struct RangeReader {
    storage: Storage,
    file: DataFile,
    read_ahead: usize,
    position: u64,
    end: u64,
    /// The bytes of the last request.
    window: Bytes,
    window_start: u64,
}

impl Read for RangeReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.position >= self.end {
            return Ok(0);
        }
        let window_end = self.window_start + self.window.len() as u64;
        if !(self.window_start..window_end).contains(&self.position) {
            let in_order = usize::from(self.position == window_end);
            let ahead = (in_order * 4 * self.window.len()).min(self.read_ahead);
            let length = (ahead.max(out.len())).clamp(LEAST_REQUEST_BYTES, MOST_REQUEST_BYTES);
            let range = self.position..self.end.min(self.position + length as u64);
            // The last request's bytes are freed first, so that two are never held at once.
            self.window = Bytes::new();
            let fetched = self.storage.fetch(&self.file, &[range]);
            self.window = fetched.map_err(io::Error::other)?.remove(0);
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
            SeekFrom::End(offset) => self.end.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
