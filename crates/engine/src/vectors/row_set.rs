//! Labelled sets of usable vectors, left where they are: in Arrow buffers or in a spill file.

use std::sync::Arc;

use datafusion_common::Result;

use super::{MemoryRows, Place, VectorFile, Vectors};
use sieve_kernel::{Slab, Vector};
use sieve_runtime::Reservation;

/// Vectors with a number each: a row's position in its table or batch.
#[derive(Clone, Debug)]
pub struct RowSet {
    pub labels: Arc<Slab<u32>>,
    backing: Backing,
}

#[derive(Clone, Debug)]
enum Backing {
    Memory(MemoryRows),
    Disk(Arc<VectorFile>, Arc<Slab<Place>>),
}

impl RowSet {
    /// What a set costs for each row, its vector aside.
    pub const BYTES_PER_ROW: usize = size_of::<u32>() + size_of::<Place>();

    pub fn in_memory(labels: impl Into<Slab<u32>>, rows: MemoryRows) -> Self {
        Self {
            labels: Arc::new(labels.into()),
            backing: Backing::Memory(rows),
        }
    }

    pub fn on_disk(
        labels: impl Into<Slab<u32>>,
        file: Arc<VectorFile>,
        places: impl Into<Slab<Place>>,
    ) -> Self {
        Self {
            labels: Arc::new(labels.into()),
            backing: Backing::Disk(file, Arc::new(places.into())),
        }
    }

    /// The usable rows of `vectors`, which all have length `dimension`.
    pub fn of(vectors: Vectors, dimension: usize, label: impl Fn(usize) -> u32) -> Self {
        let rows: Vec<usize> = vectors.usable().map(|(row, _)| row).collect();
        let places: Vec<Place> =
            (rows.iter().map(|&row| Place::in_memory(0, &vectors, row))).collect();
        let memory = MemoryRows::over(&[Arc::new(vectors)], dimension).at(places);
        Self::in_memory(Vec::from_iter(rows.into_iter().map(label)), memory)
    }

    /// The same set, whose labels and places are charged to `memory` or else lie in a scratch file.
    pub fn held(mut self, memory: &Reservation) -> Result<Self> {
        let places = match &mut self.backing {
            Backing::Memory(rows) => &mut rows.places,
            Backing::Disk(_, places) => places,
        };
        memory.hold(Arc::<Slab<Place>>::make_mut(places))?;
        memory.hold(Arc::<Slab<u32>>::make_mut(&mut self.labels))?;
        Ok(self)
    }

    pub fn len(&self) -> usize {
        self.labels.len()
    }

    pub fn select(&self, rows: impl Iterator<Item = usize>) -> Self {
        self.pick(rows.map(|row| (self, row)))
    }

    /// A row each of several sets, which are all in this one's buffers or file.
    pub fn pick<'a>(&self, rows: impl Iterator<Item = (&'a Self, usize)>) -> Self {
        let place = |set: &Self, row: usize| match &set.backing {
            Backing::Memory(memory) => memory.places[row],
            Backing::Disk(_, places) => places[row],
        };
        let (labels, places): (Vec<u32>, Vec<Place>) = rows
            .map(|(set, row)| (set.labels[row], place(set, row)))
            .unzip();
        match &self.backing {
            Backing::Memory(memory) => Self::in_memory(labels, memory.at(places)),
            Backing::Disk(file, _) => Self::on_disk(labels, Arc::clone(file), places),
        }
    }

    /// The memory that [`RowSet::load`] takes for each row.
    pub fn load_bytes_per_row(&self) -> usize {
        match &self.backing {
            Backing::Memory(_) => 0,
            Backing::Disk(file, _) => file.read_row_bytes() + size_of::<Place>(),
        }
    }

    pub fn load(&self) -> Result<MemoryRows> {
        match &self.backing {
            Backing::Memory(memory) => Ok(memory.clone()),
            Backing::Disk(file, places) => file.read(places),
        }
    }

    #[inline]
    pub fn prefetch(&self, row: usize) {
        if let Backing::Memory(memory) = &self.backing {
            memory.get(row).prefetch();
        }
    }

    /// Starts fetching a spilled set from disk, without waiting for it.
    pub fn read_ahead(&self) {
        if let Backing::Disk(vectors, places) = &self.backing {
            vectors.read_ahead(places);
        }
    }

    pub fn reader(&self) -> RowReader<'_> {
        RowReader {
            set: self,
            read: None,
            single_reads: 0,
        }
    }
}

/// Random access to a set. From disk it reads row by row until reading them all is cheaper.
pub struct RowReader<'a> {
    set: &'a RowSet,
    read: Option<MemoryRows>,
    single_reads: usize,
}

impl RowReader<'_> {
    #[inline]
    pub fn get(&mut self, row: usize) -> Result<Vector<'_>> {
        /// A system call costs about as much as copying this many rows.
        const ROWS_PER_CALL: usize = 8;
        /// Larger sets are never read whole: nothing has reserved the memory.
        const MAX_WHOLE_BYTES: usize = 32 << 20;
        let (file, places) = match &self.set.backing {
            Backing::Memory(memory) => return Ok(memory.get(row)),
            Backing::Disk(file, places) => (file, places),
        };
        let whole = match self.read.take() {
            Some(rows) if rows.len() == places.len() => rows,
            _ if self.single_reads * ROWS_PER_CALL > places.len()
                && places.len() * file.read_row_bytes() <= MAX_WHOLE_BYTES =>
            {
                file.read(places)?
            }
            _ => {
                self.single_reads += 1;
                return Ok(self.read.insert(file.read(&places[row..=row])?).get(0));
            }
        };
        Ok(self.read.insert(whole).get(row))
    }
}
