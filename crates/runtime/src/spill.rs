//! Scratch files for what does not fit in memory.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use arrow::array::RecordBatch;
use arrow::buffer::{Buffer, MutableBuffer};
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::StreamWriter;
use datafusion_common::{DataFusionError, Result, internal_datafusion_err, resources_err};
use datafusion_execution::disk_manager::DiskManager;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::{Resources, used_bytes};
use crate::batches::without_unused_bytes;

/// Append-only files with no name, so that they are gone however the process ends. A file takes one
/// write at a time, so there are several, and the high bits of an offset say which.
#[derive(Debug)]
pub struct SpillFile {
    lanes: Vec<Lane>,
    folder: PathBuf,
}

#[derive(Debug, Default)]
struct Lane {
    /// Opened when a writer finds the lanes before it busy.
    file: OnceLock<Option<File>>,
    length: Mutex<u64>,
}

const MAX_LANES: usize = 8;
const OFFSET_BITS: u32 = 56;

/// Where a batch is in a [`SpillFile`].
#[derive(Clone, Copy, Debug)]
pub struct SpilledBatch {
    offset: u64,
    bytes: usize,
}

pub(crate) fn scratch_root(disk: &DiskManager) -> Result<PathBuf> {
    if !disk.tmp_files_enabled() {
        return resources_err!(
            "the statement needs scratch space and the disk manager is disabled; enable it, \
             or raise datafusion.runtime.memory_limit"
        );
    }
    let configured = disk.temp_dir_paths().into_iter().next();
    Ok(configured.unwrap_or_else(std::env::temp_dir))
}

impl Resources {
    /// A folder that is removed on drop.
    pub fn scratch_folder(&self) -> Result<TempDir> {
        let root = scratch_root(&self.runtime.disk_manager)?;
        tempfile::tempdir_in(&root).map_err(|error| failure(&root, &error))
    }
}

impl SpillFile {
    pub fn create(resources: &Resources) -> Result<Self> {
        let folder = scratch_root(&resources.runtime.disk_manager)?;
        let first = tempfile::tempfile_in(&folder).map_err(|error| failure(&folder, &error))?;
        let lanes: Vec<Lane> = (0..resources.workers.count().min(MAX_LANES))
            .map(|_| Lane::default())
            .collect();
        lanes[0].file.get_or_init(|| Some(first));
        Ok(Self { lanes, folder })
    }

    /// Returns where `bytes` start.
    pub fn append(&self, bytes: &[u8]) -> Result<u64> {
        let mut open = self.lanes.iter().enumerate().filter_map(|(at, lane)| {
            let length = lane.length.try_lock()?;
            // With no descriptor to spare, the first lane will do.
            lane.file
                .get_or_init(|| tempfile::tempfile_in(&self.folder).ok())
                .as_ref()?;
            Some((at, length))
        });
        let (lane, mut length) = open
            .next()
            .unwrap_or_else(|| (0, self.lanes[0].length.lock()));
        let start = (lane as u64) << OFFSET_BITS | *length;
        let written = self
            .locate(start)
            .and_then(|(file, offset)| file.write_all_at(bytes, offset));
        written.map_err(|error| failure(&self.folder, &error))?;
        *length += bytes.len() as u64;
        Ok(start)
    }

    fn locate(&self, offset: u64) -> io::Result<(&File, u64)> {
        let file = self.lanes[(offset >> OFFSET_BITS) as usize]
            .file
            .get()
            .and_then(Option::as_ref);
        Ok((
            file.ok_or(io::ErrorKind::NotFound)?,
            offset & ((1 << OFFSET_BITS) - 1),
        ))
    }

    pub fn append_batch(&self, batch: &RecordBatch) -> Result<SpilledBatch> {
        Ok(self.append_batch_with(batch, &[])?.0)
    }

    /// Also returns where the file has `values`. They are written apart only if the batch does not
    /// hold them as they are.
    pub fn append_batch_with(
        &self,
        batch: &RecordBatch,
        values: &[u8],
    ) -> Result<(SpilledBatch, u64)> {
        let encoded = encoded(batch)?;
        let offset = self.append(&encoded)?;
        let bytes = encoded.len();
        let start = match find_buffer(&encoded, values) {
            Some(at) => offset + at as u64,
            None => self.append(values)?,
        };
        Ok((SpilledBatch { offset, bytes }, start))
    }

    pub fn read_batch(&self, batch: SpilledBatch) -> Result<RecordBatch> {
        let mut encoded = MutableBuffer::from_len_zeroed(batch.bytes);
        self.read(batch.offset, &mut encoded)?;
        decoded(encoded.into())
    }

    /// Has the system start reading these bytes into its cache. Only a hint, so it cannot fail.
    #[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
    pub fn read_ahead(&self, offset: u64, bytes: usize) {
        // To the system, a length of zero means the rest of the file.
        if bytes == 0 {
            return;
        }
        let Ok((file, offset)) = self.locate(offset) else {
            return;
        };
        #[cfg(target_os = "linux")]
        rustix::fs::fadvise(
            file,
            offset,
            std::num::NonZero::new(bytes as u64),
            rustix::fs::Advice::WillNeed,
        )
        .ok();
    }

    pub fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let read = self
            .locate(offset)
            .and_then(|(file, offset)| file.read_exact_at(out, offset));
        read.map_err(|error| failure(&self.folder, &error))
    }
}

/// `batch` as an Arrow IPC stream.
pub(crate) fn encoded(batch: &RecordBatch) -> Result<Vec<u8>> {
    let encoded = Vec::with_capacity(used_bytes(batch) + 4096);
    let mut writer = StreamWriter::try_new(encoded, batch.schema_ref())?;
    writer.write(&without_unused_bytes(batch)?)?;
    Ok(writer.into_inner()?)
}

/// The batch that was [`encoded`] as `stream`. Its buffers are slices of that one.
pub(crate) fn decoded(mut stream: Buffer) -> Result<RecordBatch> {
    let batch = StreamDecoder::new().decode(&mut stream)?;
    batch.ok_or_else(|| internal_datafusion_err!("a spilled batch is missing"))
}

/// A place where an Arrow IPC stream has `values`. Its buffers start at multiples of 8.
fn find_buffer(stream: &[u8], values: &[u8]) -> Option<usize> {
    /// Data that repeats itself could otherwise take quadratic time.
    const TRIES: usize = 64;
    let head = values.first_chunk::<8>()?;
    let tail = values.last_chunk::<8>()?;
    let starts = (0..=stream.len().checked_sub(values.len())?).step_by(8);
    let here = |at: usize| &stream[at..][..values.len()];
    let likely = starts.filter(|&at| here(at).starts_with(head) && here(at).ends_with(tail));
    likely.take(TRIES).find(|&at| here(at) == values)
}

pub(crate) fn failure(folder: &Path, error: &io::Error) -> DataFusionError {
    let fault = crate::message!(
        "cannot spill to {}: {error}; free some space, point TMPDIR or \
         datafusion.runtime.temp_directory elsewhere, or raise {MEMORY_LIMIT}",
        folder.display()
    );
    fault.into_execution_error()
}
