//! Deals records into parts that are each small enough to be sorted in memory. The parts spill, so a search makes the
//! same passes over its keys whether they fit or not.

use bytemuck::Pod;
use datafusion_common::Result;
use parking_lot::Mutex;
use sieve_runtime::{Reservation, Resources};

use crate::store::{Store, Stored};

const PURPOSE: &str = "sorting the keys of texts";

/// The memory that a search may give to any one buffer or table whose size is its own choice.
pub(crate) fn working_bytes(resources: &Resources) -> usize {
    (resources.memory.limit() / 16).min(32 << 20)
}

/// The most bytes that should be loaded at once by one task, of which there are two for each core.
pub(crate) fn most_part_bytes(resources: &Resources) -> usize {
    (resources.memory.limit() / 16 / resources.workers.count()).clamp(4 << 10, 128 << 20)
}

pub(crate) struct Shuffle<T> {
    store: Store,
    parts: Vec<Mutex<Part<T>>>,
    /// A part's records are put in the store this many at a time.
    run_length: usize,
    _memory: Reservation,
}

struct Part<T> {
    runs: Vec<Stored<T>>,
    open: Vec<T>,
}

/// Some records of a [`Shuffle`], with the charge for them.
pub(crate) struct Loaded<T> {
    pub records: Vec<T>,
    _memory: Reservation,
}

impl<T: Pod> Shuffle<T> {
    /// Chooses the number of parts for about `records` records.
    pub fn new(resources: &Resources, records: usize) -> Result<Self> {
        /// A part of this size is sorted within the processor's cache.
        const BEST_PART_BYTES: usize = 2 << 20;
        /// More parts than this make their runs short, and so the reads from a disk small.
        const MANY_PARTS: usize = 512;
        const LEAST_RUN_BYTES: usize = 512;
        let bytes = records * size_of::<T>();
        let working = working_bytes(resources);
        let parts = (bytes.div_ceil(BEST_PART_BYTES).min(MANY_PARTS))
            .max(bytes.div_ceil(most_part_bytes(resources)))
            .min(working / LEAST_RUN_BYTES)
            .max(1);
        let run_bytes = (working.min(bytes) / parts).clamp(LEAST_RUN_BYTES, 128 << 10);
        let part = |_| {
            Mutex::new(Part {
                runs: Vec::new(),
                open: Vec::new(),
            })
        };
        Ok(Self {
            store: Store::new(resources, PURPOSE),
            parts: (0..parts).map(part).collect(),
            run_length: run_bytes / size_of::<T>(),
            _memory: resources.memory.reserve(PURPOSE, parts * run_bytes)?,
        })
    }

    pub fn parts(&self) -> usize {
        self.parts.len()
    }

    /// How many records `part` has.
    pub fn len(&self, part: usize) -> usize {
        let part = self.parts[part].lock();
        part.runs.len() * self.run_length + part.open.len()
    }

    /// Adds each of `records` to the part that `part_of` gives for it.
    pub fn add(&self, records: &[T], part_of: impl Fn(&T) -> usize) -> Result<()> {
        // A counting sort comes first, so that each part is locked once.
        let mut places = vec![0; self.parts() + 1];
        for record in records {
            places[part_of(record) + 1] += 1;
        }
        for part in 0..self.parts() {
            places[part + 1] += places[part];
        }
        let mut sorted = vec![T::zeroed(); records.len()];
        for record in records {
            let place = &mut places[part_of(record)];
            sorted[*place] = *record;
            *place += 1;
        }
        let mut start = 0;
        for (part, &end) in self.parts.iter().zip(&places) {
            if start < end {
                self.extend(&mut part.lock(), &sorted[start..end])?;
            }
            start = end;
        }
        Ok(())
    }

    fn extend(&self, part: &mut Part<T>, mut records: &[T]) -> Result<()> {
        while !records.is_empty() {
            let room = self.run_length - part.open.len();
            let (now, later) = records.split_at(room.min(records.len()));
            part.open.reserve_exact(room);
            part.open.extend_from_slice(now);
            if now.len() == room {
                part.runs.push(self.store.put(&part.open)?);
                part.open.clear();
            }
            records = later;
        }
        Ok(())
    }

    /// The records of `part` that are `wanted`, in no particular order.
    pub fn load(
        &self,
        resources: &Resources,
        part: usize,
        wanted: impl Fn(&T) -> bool,
    ) -> Result<Loaded<T>> {
        let most = self
            .len(part)
            .min(most_part_bytes(resources) / size_of::<T>());
        let mut records = Vec::with_capacity(most);
        let part = self.parts[part].lock();
        if self.store.may_be_uncached() {
            for run in &part.runs {
                self.store.read_ahead(run, 0..run.len());
            }
        }
        let mut buffer = Vec::new();
        for run in &part.runs {
            let run = self.store.get(run, 0..run.len(), &mut buffer)?;
            records.extend(run.iter().copied().filter(&wanted));
        }
        records.extend(part.open.iter().copied().filter(&wanted));
        Ok(Loaded {
            _memory: resources
                .memory
                .reserve(PURPOSE, size_of_val(&records[..]))?,
            records,
        })
    }
}

/// Maps a well-mixed `hash` to one of `count` places, by its high bits.
#[inline]
pub(crate) fn place_of(hash: u64, count: usize) -> usize {
    ((u128::from(hash) * count as u128) >> 64) as usize
}
