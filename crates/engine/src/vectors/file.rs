//! Vectors in a spill file.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayData, make_array};
use arrow::buffer::MutableBuffer;
use arrow::datatypes::{DataType, Float32Type};
use datafusion_common::Result;

use super::column::{Values, floats};
use super::{MemoryRows, Place, Vectors};
use sieve_kernel::Vector;
use sieve_runtime::SpillFile;

/// Spilled vectors of one length and element type.
#[derive(Debug)]
pub struct VectorFile {
    file: Arc<SpillFile>,
    dimension: usize,
    element: DataType,
}

impl VectorFile {
    pub fn new(file: Arc<SpillFile>, dimension: usize, element: DataType) -> Self {
        Self {
            file,
            dimension,
            element,
        }
    }

    pub fn row_bytes(&self) -> usize {
        self.dimension * width_of(&self.element)
    }

    /// Writes `vectors` side by side, so that they can be read together. They must have the file's element type.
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
        let values = self.read_values(places)?;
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

    /// The memory that [`Self::read`] takes for each row.
    pub(super) fn read_row_bytes(&self) -> usize {
        self.row_bytes().max(self.dimension * size_of::<f32>())
    }

    fn read_values(&self, places: &[Place]) -> Result<Values> {
        let mut stored = MutableBuffer::from_len_zeroed(places.len() * self.row_bytes());
        let mut unread = stored.as_slice_mut();
        for run in self.runs(places) {
            let (bytes, rest) = unread.split_at_mut(run.len() * self.row_bytes());
            self.file.read(run[0].at, bytes)?;
            unread = rest;
        }
        Ok(match &self.element {
            DataType::Float32 => Values::F32(stored.into()),
            DataType::Float64 => Values::F64(stored.into()),
            narrow => {
                let data = ArrayData::builder(narrow.clone())
                    .len(places.len() * self.dimension)
                    .add_buffer(stored.into());
                Values::F32(floats::<Float32Type>(&make_array(data.build()?))?)
            }
        })
    }
}

fn width_of(element: &DataType) -> usize {
    element.primitive_width().expect("an element is a number")
}

impl Vectors {
    /// All the values, end to end.
    pub fn bytes(&self) -> &[u8] {
        match &self.values {
            Values::F32(values) => values.inner(),
            Values::F64(values) => values.inner(),
        }
    }

    /// The type and the bytes of the values, in their shortest exact form.
    pub fn stored(&self) -> (DataType, &[u8]) {
        match &self.narrow {
            Some((element, bytes)) => (element.clone(), bytes),
            None => (self.held_type(), self.bytes()),
        }
    }

    /// Each row's place in a file that has the [stored](Self::stored) bytes at `start`.
    pub fn places_in_file(&self, start: u64) -> Vec<Place> {
        let width = width_of(&self.stored().0);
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
