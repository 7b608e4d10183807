//! Arrays of plain records that are written once, and held in memory up to a cap or else in a scratch file.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytemuck::Pod;
use datafusion_common::{Result, internal_datafusion_err};
use sieve_runtime::{Reservation, Resources, Slab, SpillFile};

/// A store holds no more than this in memory, however high the limit is. Reading back from the system's cache of a
/// scratch file is nearly as fast, and the system can take that memory back.
const MOST_HELD_BYTES: usize = 48 << 20;

/// Takes arrays from any number of threads at once.
pub(crate) struct Store {
    resources: Resources,
    memory: Reservation,
    offered_bytes: AtomicUsize,
    file: OnceLock<SpillFile>,
}

/// An array that was put in a [`Store`], which must outlive it.
pub(crate) enum Stored<T> {
    Memory(Box<[T]>),
    Disk { offset: u64, length: usize },
}

impl<T> Stored<T> {
    pub fn len(&self) -> usize {
        match self {
            Self::Memory(records) => records.len(),
            Self::Disk { length, .. } => *length,
        }
    }
}

impl Store {
    /// `purpose` completes "not enough memory for ...".
    pub fn new(resources: &Resources, purpose: &'static str) -> Self {
        Self {
            resources: resources.clone(),
            memory: resources.memory.reservation(purpose),
            offered_bytes: AtomicUsize::new(0),
            file: OnceLock::new(),
        }
    }

    pub fn put<T: Pod>(&self, records: &[T]) -> Result<Stored<T>> {
        let bytes = size_of_val(records);
        let offered = self.offered_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes;
        // A search has three stores beside that of the shingles, and what cannot spill needs room too.
        let cap = MOST_HELD_BYTES.min(self.resources.memory.limit() / 16);
        if bytes == 0 || offered <= cap && self.memory.grow_if_ample(bytes) {
            return Ok(Stored::Memory(records.into()));
        }
        let file = match self.file.get() {
            Some(file) => file,
            None => {
                let file = SpillFile::create(&self.resources)?;
                self.file.get_or_init(|| file)
            }
        };
        Ok(Stored::Disk {
            offset: file.append(bytemuck::cast_slice(records))?,
            length: records.len(),
        })
    }

    /// Whether it is so large that the system may not have its file cached.
    pub fn may_be_uncached(&self) -> bool {
        self.offered_bytes.load(Ordering::Relaxed) > self.resources.memory.limit() / 2
    }

    /// Has the system start to read the records of `stored` in `range`. A disk answers many requests at once far
    /// sooner than it answers them one after another.
    pub fn read_ahead<T>(&self, stored: &Stored<T>, range: Range<usize>) {
        if let (Stored::Disk { offset, .. }, Some(file)) = (stored, self.file.get()) {
            let start = offset + (range.start * size_of::<T>()) as u64;
            file.read_ahead(start, range.len() * size_of::<T>());
        }
    }

    /// The records of `stored` in `range`. If they are on disk, they are read into `buffer`.
    pub fn get<'a, T: Pod>(
        &self,
        stored: &'a Stored<T>,
        range: Range<usize>,
        buffer: &'a mut Vec<T>,
    ) -> Result<&'a [T]> {
        let offset = match stored {
            Stored::Memory(records) => return Ok(&records[range]),
            Stored::Disk { offset, .. } => offset + (range.start * size_of::<T>()) as u64,
        };
        if buffer.len() < range.len() {
            buffer.resize(range.len(), T::zeroed());
        }
        let records = &mut buffer[..range.len()];
        let file = (self.file.get())
            .ok_or_else(|| internal_datafusion_err!("a scratch file is missing"))?;
        file.read(offset, bytemuck::cast_slice_mut(records))?;
        Ok(records)
    }
}

/// Several lists, stored one after another as one array.
pub(crate) struct Lists<T> {
    pub records: Stored<T>,
    pub ends: Slab<usize>,
}

impl<T> Lists<T> {
    /// Where list number `list` is among the records.
    pub fn range(&self, list: usize) -> Range<usize> {
        list.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[list]
    }
}
