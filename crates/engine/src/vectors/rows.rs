//! Vectors picked out of Arrow buffers, without copying them.

use std::sync::Arc;

use arrow::buffer::{Buffer, MutableBuffer};
use datafusion_common::Result;

use super::Vectors;
use super::column::Values;
use sieve_kernel::{Elements, Kernel, Slab, UnitRows, Vector};
use sieve_runtime::Reservation;

/// Where a vector is.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub(super) squared_length: f64,
    /// In memory, a buffer's index above [`OFFSET_BITS`] of offset in it. On disk, a byte offset.
    pub(super) at: u64,
}

const OFFSET_BITS: u32 = 38;

impl Place {
    pub fn is_usable(&self) -> bool {
        self.squared_length > 0.0
    }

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
pub struct MemoryRows {
    pub(super) places: Arc<Slab<Place>>,
    buffers: Arc<[Values]>,
    dimension: usize,
}

impl MemoryRows {
    /// An empty set over `buffers`, for [`MemoryRows::at`] to pick from.
    pub fn over(buffers: &[Arc<Vectors>], dimension: usize) -> Self {
        Self {
            places: Arc::default(),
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

    pub(super) fn contiguous(
        values: Values,
        dimension: usize,
        squared_lengths: impl Iterator<Item = f64>,
    ) -> Self {
        let place = |(row, squared_length)| Place {
            squared_length,
            at: (row * dimension) as u64,
        };
        Self {
            places: Arc::new(squared_lengths.enumerate().map(place).collect()),
            buffers: Arc::new([values]),
            dimension,
        }
    }

    /// Other rows of the same buffers.
    pub fn at(&self, places: impl Into<Slab<Place>>) -> Self {
        Self {
            places: Arc::new(places.into()),
            ..self.clone()
        }
    }

    /// The rows of each part in turn. No vector is copied.
    pub fn concat(parts: &[Self]) -> Self {
        let mut places = Vec::new();
        let mut buffers = Vec::new();
        let mut first = 0;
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
            places: Arc::new(places.into()),
            buffers: buffers.into(),
            dimension: parts.first().map_or(1, |part| part.dimension),
        }
    }

    pub fn select(&self, rows: impl Iterator<Item = usize>) -> Self {
        self.at(rows.map(|row| self.places[row]).collect::<Vec<_>>())
    }

    /// The same rows, in the buffers that `place` gives for theirs.
    pub fn moved(self, place: impl Fn(&Buffer) -> Result<Buffer>) -> Result<Self> {
        let moved = self.buffers.iter().map(|values| values.moved(&place));
        Ok(Self {
            buffers: moved.collect::<Result<_>>()?,
            ..self
        })
    }

    /// The same rows, whose places are charged to `memory` or else lie in a scratch file.
    pub fn with_places_held(mut self, memory: &Reservation) -> Result<Self> {
        memory.hold(Arc::<Slab<Place>>::make_mut(&mut self.places))?;
        Ok(self)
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
