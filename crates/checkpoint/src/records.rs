//! A file of records that survives a kill at any moment.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use datafusion_common::{DataFusionError, Result, exec_datafusion_err, plan_err};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Every log starts with this. No other file is ever written over or removed.
const MAGIC: &[u8] = b"datafusion-sieve checkpoint\n";
/// A record starts with its length and its checksum.
const HEADER_BYTES: u64 = 16;
/// A kill loses nothing that was appended, but a machine that stops loses up to this much work.
const SYNC_INTERVAL: Duration = Duration::from_secs(10);

/// Records that are read from the first, and then added to. One that is cut short or damaged counts as the end.
#[derive(Debug)]
pub struct Log {
    file: File,
    path: PathBuf,
    /// Where the records that have been read or appended end.
    end: u64,
    length: u64,
    synced: Instant,
}

/// Whether the file at `path` is a log, or the start of one.
pub(crate) fn is_log(path: &Path) -> io::Result<bool> {
    if !path.symlink_metadata()?.is_file() {
        return Ok(false);
    }
    let mut start = Vec::new();
    (File::open(path)?.take(MAGIC.len() as u64)).read_to_end(&mut start)?;
    Ok(MAGIC.starts_with(&start))
}

pub(crate) fn failure(path: &Path, error: &io::Error) -> DataFusionError {
    exec_datafusion_err!("cannot keep a checkpoint in '{}': {error}", path.display())
}

impl Log {
    /// Opens the log at its first record, and makes it if need be.
    pub(crate) fn open(path: PathBuf) -> Result<Self> {
        if is_log(&path).is_ok_and(|is_ours| !is_ours) {
            return plan_err!(
                "'{}' is in the way of the checkpoint, and is no part of one; move it, or name another folder",
                path.display()
            );
        }
        let open = || {
            let mut options = OpenOptions::new();
            let options = options.read(true).write(true).create(true).truncate(false);
            let file = options.open(&path)?;
            if file.metadata()?.len() < MAGIC.len() as u64 {
                file.write_all_at(MAGIC, 0)?;
            }
            io::Result::Ok((file.metadata()?.len(), file))
        };
        let (length, file) = open().map_err(|error| failure(&path, &error))?;
        Ok(Self {
            file,
            path,
            end: MAGIC.len() as u64,
            length,
            synced: Instant::now(),
        })
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    /// Goes back to the first record. The next one to be appended then replaces them all.
    pub(crate) fn rewind(&mut self) -> Result<()> {
        self.end = MAGIC.len() as u64;
        self.length = self.checked(self.file.metadata())?.len();
        Ok(())
    }

    /// The next record, or `None` at the end.
    pub fn read(&mut self) -> Result<Option<Vec<u8>>> {
        let start = self.end + HEADER_BYTES;
        if start > self.length {
            return Ok(None);
        }
        let mut header = [[0; 8]; 2];
        self.checked(self.file.read_exact_at(header.as_flattened_mut(), self.end))?;
        let [length, checksum] = header.map(u64::from_le_bytes);
        if length > self.length - start {
            return Ok(None);
        }
        let mut record = vec![0; length as usize];
        self.checked(self.file.read_exact_at(&mut record, start))?;
        if xxh3_64_with_seed(&record, self.end) != checksum {
            return Ok(None);
        }
        self.end = start + length;
        Ok(Some(record))
    }

    /// Adds `record` after the last one that was read or appended, in place of any that follow.
    pub fn append(&mut self, record: &[u8]) -> Result<()> {
        if self.length > self.end {
            self.checked(self.file.set_len(self.end))?;
            // If the machine stopped, old records could otherwise turn up after the new ones.
            self.sync()?;
        }
        let header = [record.len() as u64, xxh3_64_with_seed(record, self.end)];
        let header = header.map(u64::to_le_bytes);
        let start = self.end + HEADER_BYTES;
        self.length = start + record.len() as u64;
        self.checked(self.file.write_all_at(header.as_flattened(), self.end))?;
        self.checked(self.file.write_all_at(record, start))?;
        self.end = self.length;
        if self.synced.elapsed() > SYNC_INTERVAL {
            self.sync()?;
        }
        Ok(())
    }

    /// Waits until the records are on the disk.
    pub fn sync(&mut self) -> Result<()> {
        self.synced = Instant::now();
        self.checked(self.file.sync_data())
    }

    /// Marks the log as complete, with an empty record. So no other record of such a log may be empty.
    pub fn finish(mut self) -> Result<()> {
        self.append(&[])?;
        self.sync()
    }

    /// Whether the log is complete and all its records are sound. It is then at its first record again.
    pub fn is_finished(&mut self) -> Result<bool> {
        let mut is_finished = false;
        while let Some(record) = self.read()? {
            is_finished = record.is_empty();
        }
        self.rewind()?;
        Ok(is_finished)
    }

    /// The next record of a log that [is finished](Self::is_finished), or `None` after the last.
    pub fn read_finished(&mut self) -> Result<Option<Vec<u8>>> {
        match self.read()? {
            Some(record) => Ok(Some(record).filter(|record| !record.is_empty())),
            None => Err(failure(&self.path, &io::ErrorKind::UnexpectedEof.into())),
        }
    }

    fn checked<T>(&self, outcome: io::Result<T>) -> Result<T> {
        outcome.map_err(|error| failure(&self.path, &error))
    }
}
