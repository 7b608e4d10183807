//! Where the records that a statement keeps for each row go when the pool has no room for them.
//!
//! They go to mapped scratch files, so the code that uses them is the same in both places, and so are its results. The
//! system keeps as much of those files in memory as it can spare.

use std::fs::File;
use std::io::{self, Read};
use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use bytes::Bytes;
use datafusion_common::{Result, internal_datafusion_err};
use datafusion_execution::disk_manager::DiskManager;
use parking_lot::Mutex;
use sieve_kernel::{Mapping, Movable, Room, Slab};

use crate::batches::detached;
use crate::spill::{decoded, encoded, failure, scratch_root};
use crate::{Memory, Reservation, batch_of, used_bytes};

/// A process may have only some 65,000 mappings, so arrays that are smaller than this share files.
const LARGE_BYTES: usize = 16 << 20;
const LEAST_SHARED_BYTES: usize = 1 << 20;
const MOST_SHARED_BYTES: usize = 256 << 20;

/// Hands out room in scratch files. A file is gone once nothing lies in it.
#[derive(Debug)]
pub(crate) struct Overflow {
    disk: Arc<DiskManager>,
    /// The file that small arrays are being put in.
    shared: Mutex<Weak<Mapping>>,
}

impl Overflow {
    pub fn new(disk: &Arc<DiskManager>) -> Self {
        Self {
            disk: Arc::clone(disk),
            shared: Mutex::default(),
        }
    }

    fn room(&self, bytes: usize) -> Result<Room> {
        if bytes >= LARGE_BYTES {
            return first_room(&self.map(bytes)?, bytes);
        }
        let mut shared = self.shared.lock();
        let last = shared.upgrade();
        if let Some(room) = last.as_ref().and_then(|last| last.take(bytes)) {
            return Ok(room);
        }
        let size = last.map_or(LEAST_SHARED_BYTES, |last| 2 * last.len());
        let mapping = self.map(size.clamp(bytes, MOST_SHARED_BYTES))?;
        *shared = Arc::downgrade(&mapping);
        first_room(&mapping, bytes)
    }

    fn map(&self, bytes: usize) -> Result<Arc<Mapping>> {
        let folder = scratch_root(&self.disk)?;
        let map = || {
            let mut file = tempfile::tempfile_in(&folder)?;
            allocate(&mut file, bytes as u64)?;
            Mapping::new(file)
        };
        map().map_err(|error| failure(&folder, &error))
    }
}

fn first_room(mapping: &Arc<Mapping>, bytes: usize) -> Result<Room> {
    (mapping.take(bytes)).ok_or_else(|| internal_datafusion_err!("a scratch file is too short"))
}

/// Takes the disk's blocks at once. A full disk is then an error, where a write to a mapping would end the process.
fn allocate(file: &mut File, bytes: u64) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    match rustix::fs::fallocate(&*file, rustix::fs::FallocateFlags::empty(), 0, bytes) {
        Err(rustix::io::Errno::OPNOTSUPP | rustix::io::Errno::INTR) => {}
        outcome => return Ok(outcome?),
    }
    io::copy(&mut io::repeat(0).take(bytes), file).map(drop)
}

impl Memory {
    /// Whether the session allows scratch files.
    pub fn can_spill(&self) -> bool {
        self.overflow.disk.tmp_files_enabled()
    }

    /// Moves `slab` to a scratch file, however much memory is free.
    pub fn spill(&self, slab: &mut dyn Movable) -> Result<()> {
        if slab.heap_bytes() > 0 && slab.used_bytes() > 0 {
            slab.move_to(self.overflow.room(slab.used_bytes())?);
        }
        Ok(())
    }

    /// A copy of `bytes` in a scratch file.
    pub fn spilled_buffer(&self, bytes: &[u8]) -> Result<Buffer> {
        let mut copy = Slab::in_room(self.overflow.room(bytes.len())?);
        copy.extend_from_slice(bytes);
        Ok(Bytes::from_owner(copy).into())
    }

    /// A copy of `batch` whose buffers are in a scratch file.
    pub fn spilled_batch(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        if batch.num_columns() == 0 {
            return Ok(batch.clone());
        }
        let copy = decoded(self.spilled_buffer(&encoded(batch)?)?)?;
        batch_of(batch.schema_ref(), copy.columns().to_vec(), copy.num_rows())
    }
}

impl Reservation {
    /// Charges `bytes` of records that could spill, and says whether it did. If not, they must spill. A third of the
    /// pool is left for the buffers that cannot.
    fn grow_for_records(&self, bytes: usize) -> Result<bool> {
        let memory = self.memory();
        if !memory.can_spill() {
            return self.grow(bytes).map(|()| true);
        }
        Ok(bytes == 0 || self.grow_leaving(bytes, memory.limit() / 3))
    }

    /// An empty slab for `capacity` values, which is charged to this or else lies in a scratch file.
    pub fn slab<T>(&self, capacity: usize) -> Result<Slab<T>> {
        let bytes = capacity * size_of::<T>();
        if self.grow_for_records(bytes)? {
            return Ok(Slab::with_capacity(capacity));
        }
        Ok(Slab::in_room(self.memory().overflow.room(bytes)?))
    }

    /// A slab of `values`, placed as by [`Self::slab`].
    pub fn collect<T>(&self, values: impl ExactSizeIterator<Item = T>) -> Result<Slab<T>> {
        let mut slab = self.slab(values.len())?;
        slab.extend(values);
        Ok(slab)
    }

    /// Charges `slab` to this, or else moves it to a scratch file.
    pub fn hold(&self, slab: &mut dyn Movable) -> Result<()> {
        if !self.grow_for_records(slab.heap_bytes())? {
            self.memory().spill(slab)?;
        }
        Ok(())
    }

    /// [Holds](Self::hold) each of `slabs`.
    pub fn hold_all(&self, slabs: Vec<&mut dyn Movable>) -> Result<()> {
        slabs.into_iter().try_for_each(|slab| self.hold(slab))
    }

    /// Takes `values` as a slab, and [holds](Self::hold) it.
    pub fn held<T>(&self, values: Vec<T>) -> Result<Slab<T>> {
        let mut slab = Slab::from(values);
        self.hold(&mut slab)?;
        Ok(slab)
    }

    /// `buffer` itself if it can be charged to this, or else a copy in a scratch file.
    pub fn held_buffer(&self, buffer: &Buffer) -> Result<Buffer> {
        if self.grow_for_records(buffer.len())? {
            return Ok(buffer.clone());
        }
        self.memory().spilled_buffer(buffer)
    }

    /// A copy of `batch`, which is charged to this or else lies in a scratch file.
    pub fn held_batch(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let copy = detached(batch)?;
        if self.grow_for_records(used_bytes(&copy))? {
            return Ok(copy);
        }
        self.memory().spilled_batch(&copy)
    }
}
