//! Vectors in a spill file.

use std::ops::Range;
use std::sync::Arc;

use datafusion_common::Result;

use super::column::Values;
use super::{MemoryRows, Place, Vectors};
use sieve_kernel::Vector;
use sieve_runtime::SpillFile;

/// Spilled vectors of one length and element type.
#[derive(Debug)]
pub struct VectorFile {
    file: Arc<SpillFile>,
    dimension: usize,
    wide: bool,
}

impl VectorFile {
    pub fn new(file: Arc<SpillFile>, dimension: usize, wide: bool) -> Self {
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

    /// Starts fetching `places` from disk, without waiting for it.
    pub(super) fn read_ahead(&self, places: &[Place]) {
        for run in self.runs(places) {
            self.file
                .read_ahead(run[0].at, run.len() * self.row_bytes());
        }
    }

    pub(super) fn read(&self, places: &[Place]) -> Result<MemoryRows> {
        let values = if self.wide {
            Values::F64(self.read_values::<f64>(places)?.into())
        } else {
            Values::F32(self.read_values::<f32>(places)?.into())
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

impl Vectors {
    /// All the values, end to end.
    pub fn bytes(&self) -> &[u8] {
        match &self.values {
            Values::F32(values) => values.inner(),
            Values::F64(values) => values.inner(),
        }
    }

    /// Each row's place in a file that has [`Vectors::bytes`] at `start`.
    pub fn places_in_file(&self, start: u64) -> Vec<Place> {
        let width = if self.is_wide() {
            size_of::<f64>()
        } else {
            size_of::<f32>()
        };
        let place = |(span, &squared_length): (&Range<usize>, _)| Place {
            squared_length,
            at: start + (span.start * width) as u64,
        };
        self.spans
            .iter()
            .zip(&self.squared_lengths)
            .map(place)
            .collect()
    }
}
