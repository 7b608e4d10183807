//! Labelled sets of usable vectors, left where they are: in Arrow buffers or in a spill file.

use std::sync::Arc;

use datafusion::arrow::buffer::MutableBuffer;
use datafusion::common::Result;

use super::Vectors;
use super::column::Values;
use crate::kernel::{Elements, Kernel, UnitRows, Vector};
use crate::runtime::SpillFile;

/// Where a vector is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    squared_length: f64,
    /// In memory, a buffer's index above [`OFFSET_BITS`] of offset in it. On disk, a byte offset.
    at: u64,
}

const OFFSET_BITS: u32 = 38;

impl Place {
    /// The place of `row` when `vectors` is buffer number `buffer` of a set.
    pub fn in_memory(buffer: usize, vectors: &Vectors, row: usize) -> Self {
        Self {
            squared_length: vectors.squared_lengths[row],
            at: (buffer as u64) << OFFSET_BITS | vectors.spans[row].start as u64,
        }
    }
}

/// Vectors that can be read at once.
#[derive(Clone, Debug)]
pub(crate) struct MemoryRows {
    places: Arc<[Place]>,
    buffers: Arc<[Values]>,
    dimension: usize,
}

impl MemoryRows {
    /// An empty set over `buffers`, for [`MemoryRows::at`] to pick from.
    pub fn over(buffers: &[Arc<Vectors>], dimension: usize) -> Self {
        Self {
            places: Arc::new([]),
            buffers: buffers.iter().map(|v| v.values.clone()).collect(),
            dimension,
        }
    }

    /// A copy that keeps no batch alive. The vectors must share an element type.
    pub fn copy_of(dimension: usize, vectors: &[Vector]) -> Self {
        let mut bytes = MutableBuffer::new(vectors.iter().map(|v| v.elements.bytes().len()).sum());
        (vectors.iter()).for_each(|vector| bytes.extend_from_slice(vector.elements.bytes()));
        let values = match vectors.first().map(|vector| vector.elements) {
            Some(Elements::F64(_)) => Values::F64(bytes.into()),
            _ => Values::F32(bytes.into()),
        };
        Self::contiguous(values, dimension, vectors.iter().map(|v| v.squared_length))
    }

    fn contiguous(
        values: Values,
        dimension: usize,
        squared_lengths: impl Iterator<Item = f64>,
    ) -> Self {
        let place = |(row, squared_length)| Place {
            squared_length,
            at: (row * dimension) as u64,
        };
        Self {
            places: squared_lengths.enumerate().map(place).collect(),
            buffers: Arc::new([values]),
            dimension,
        }
    }

    /// Other rows of the same buffers.
    pub fn at(&self, places: impl Into<Arc<[Place]>>) -> Self {
        Self {
            places: places.into(),
            ..self.clone()
        }
    }

    /// The rows of each part in turn. No vector is copied.
    pub fn concat(parts: &[Self]) -> Self {
        let (mut places, mut buffers, mut first) = (Vec::new(), Vec::new(), 0);
        for (at, part) in parts.iter().enumerate() {
            if at == 0 || !Arc::ptr_eq(&part.buffers, &parts[at - 1].buffers) {
                first = buffers.len() as u64;
                buffers.extend_from_slice(&part.buffers);
            }
            places.extend(part.places.iter().map(|place| Place {
                at: place.at + (first << OFFSET_BITS),
                ..*place
            }));
        }
        Self {
            places: places.into(),
            buffers: buffers.into(),
            dimension: parts.first().map_or(1, |part| part.dimension),
        }
    }

    pub fn select(&self, rows: impl Iterator<Item = usize>) -> Self {
        self.at(rows.map(|row| self.places[row]).collect::<Vec<_>>())
    }

    pub fn dimension(&self) -> usize {
        self.dimension
    }

    pub fn len(&self) -> usize {
        self.places.len()
    }

    #[inline]
    pub fn get(&self, row: usize) -> Vector<'_> {
        let Place { squared_length, at } = self.places[row];
        let start = (at & ((1 << OFFSET_BITS) - 1)) as usize;
        let buffer = &self.buffers[(at >> OFFSET_BITS) as usize];
        Vector {
            elements: buffer.slice(start..start + self.dimension),
            squared_length,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Vector<'_>> {
        (0..self.len()).map(|row| self.get(row))
    }

    pub fn unit_rows(&self, kernel: Kernel, rows: impl Iterator<Item = usize>) -> UnitRows {
        UnitRows::new(kernel, self.dimension, rows.map(|row| self.get(row)))
    }
}

/// Spilled vectors of one length and element type.
#[derive(Debug)]
pub(crate) struct VectorFile {
    file: SpillFile,
    dimension: usize,
    wide: bool,
}

impl VectorFile {
    pub fn new(file: SpillFile, dimension: usize, wide: bool) -> Self {
        Self {
            file,
            dimension,
            wide,
        }
    }

    pub fn row_bytes(&self) -> usize {
        self.dimension
            * if self.wide {
                size_of::<f64>()
            } else {
                size_of::<f32>()
            }
    }

    /// Writes `vectors` side by side, so that they can be read together.
    pub fn append(&self, vectors: &[Vector]) -> Result<Vec<Place>> {
        let rows: Vec<&[u8]> = vectors.iter().map(|v| v.elements.bytes()).collect();
        let start = self.file.append(&rows.concat())?;
        let place = |(row, vector): (usize, &Vector)| Place {
            squared_length: vector.squared_length,
            at: start + (row * self.row_bytes()) as u64,
        };
        Ok(vectors.iter().enumerate().map(place).collect())
    }

    fn read(&self, places: &[Place]) -> Result<MemoryRows> {
        let values = match self.wide {
            true => Values::F64(self.read_values::<f64>(places)?.into()),
            false => Values::F32(self.read_values::<f32>(places)?.into()),
        };
        let squared_lengths = places.iter().map(|place| place.squared_length);
        Ok(MemoryRows::contiguous(
            values,
            self.dimension,
            squared_lengths,
        ))
    }

    /// The stretches of `places` that lie side by side.
    fn runs<'a>(&self, places: &'a [Place]) -> impl Iterator<Item = &'a [Place]> {
        places.chunk_by(|a, b| a.at + self.row_bytes() as u64 == b.at)
    }

    fn read_values<T: bytemuck::Pod>(&self, places: &[Place]) -> Result<Vec<T>> {
        let mut values = vec![T::zeroed(); places.len() * self.dimension];
        let mut unread: &mut [u8] = bytemuck::cast_slice_mut(&mut values);
        for run in self.runs(places) {
            let (bytes, rest) = unread.split_at_mut(run.len() * self.row_bytes());
            self.file.read(run[0].at, bytes)?;
            unread = rest;
        }
        Ok(values)
    }
}

/// Vectors with a number each: a row's position in its table or batch.
#[derive(Clone, Debug)]
pub(crate) struct RowSet {
    pub labels: Arc<[u32]>,
    backing: Backing,
}

#[derive(Clone, Debug)]
enum Backing {
    Memory(MemoryRows),
    Disk(Arc<VectorFile>, Arc<[Place]>),
}

impl RowSet {
    /// What a set costs for each row, its vector aside.
    pub const BYTES_PER_ROW: usize = size_of::<u32>() + size_of::<Place>();

    pub fn in_memory(labels: Vec<u32>, rows: MemoryRows) -> Self {
        Self {
            labels: labels.into(),
            backing: Backing::Memory(rows),
        }
    }

    pub fn on_disk(labels: Vec<u32>, file: Arc<VectorFile>, places: Vec<Place>) -> Self {
        Self {
            labels: labels.into(),
            backing: Backing::Disk(file, places.into()),
        }
    }

    /// The usable rows of `vectors`, which all have length `dimension`.
    pub fn of(vectors: Vectors, dimension: usize, label: impl Fn(usize) -> u32) -> Self {
        let rows: Vec<usize> = vectors.usable().map(|(row, _)| row).collect();
        let places: Vec<Place> =
            (rows.iter().map(|&row| Place::in_memory(0, &vectors, row))).collect();
        let memory = MemoryRows::over(&[Arc::new(vectors)], dimension).at(places);
        Self::in_memory(rows.into_iter().map(label).collect(), memory)
    }

    pub fn len(&self) -> usize {
        self.labels.len()
    }

    pub fn select(&self, rows: impl Iterator<Item = usize>) -> Self {
        let places = match &self.backing {
            Backing::Memory(memory) => &memory.places,
            Backing::Disk(_, places) => places,
        };
        let (labels, places): (Vec<u32>, Vec<Place>) =
            rows.map(|row| (self.labels[row], places[row])).unzip();
        match &self.backing {
            Backing::Memory(memory) => Self::in_memory(labels, memory.at(places)),
            Backing::Disk(file, _) => Self::on_disk(labels, Arc::clone(file), places),
        }
    }

    /// The memory that [`RowSet::load`] takes for each row.
    pub fn load_bytes_per_row(&self) -> usize {
        match &self.backing {
            Backing::Memory(_) => 0,
            Backing::Disk(file, _) => file.row_bytes() + size_of::<Place>(),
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
            for run in vectors.runs(places) {
                vectors
                    .file
                    .read_ahead(run[0].at, run.len() * vectors.row_bytes());
            }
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
pub(crate) struct RowReader<'a> {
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
                && places.len() * file.row_bytes() <= MAX_WHOLE_BYTES =>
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
