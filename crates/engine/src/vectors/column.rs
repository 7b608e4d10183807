//! Decodes an Arrow list column into vectors for the kernel.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, GenericListArray, OffsetSizeTrait};
use arrow::buffer::{Buffer, ScalarBuffer};
use arrow::datatypes::{ArrowPrimitiveType, DataType, Float32Type, Float64Type};
use datafusion_common::{Result, exec_err};

use super::{check_lengths, element_type};
use sieve_kernel::{Elements, Kernel, MAX_DIMENSION, Vector};
use sieve_runtime::cast;

/// The numbers of many vectors, end to end.
#[derive(Clone, Debug)]
pub enum Values {
    F32(ScalarBuffer<f32>),
    F64(ScalarBuffer<f64>),
}

impl Values {
    #[inline]
    pub fn slice(&self, range: Range<usize>) -> Elements<'_> {
        match self {
            Self::F32(values) => Elements::F32(&values[range]),
            Self::F64(values) => Elements::F64(&values[range]),
        }
    }

    /// The same values, in the buffer that `place` gives for theirs.
    pub fn moved(&self, place: impl Fn(&Buffer) -> Result<Buffer>) -> Result<Self> {
        Ok(match self {
            Self::F32(values) => Self::F32(place(values.inner())?.into()),
            Self::F64(values) => Self::F64(place(values.inner())?.into()),
        })
    }
}

/// One batch of a vector column. Lists of `f32` are not copied.
#[derive(Debug)]
pub struct Vectors {
    pub(super) values: Values,
    /// Where each row is in `values`. The span of a null row is empty.
    pub(super) spans: Vec<Range<usize>>,
    /// This is zero for a row that cannot match: one that is null, empty, zero, or with a null or non-finite element.
    pub(super) squared_lengths: Vec<f64>,
    /// The type and the bytes of elements that are narrower than `f32`. A scratch file holds those, and not `values`.
    pub(super) narrow: Option<(DataType, Buffer)>,
    copied_bytes: usize,
}

impl Vectors {
    /// Decodes vectors of any lengths for the cosine, which has no use for a zero vector and lets a row be scaled.
    pub fn new(kernel: Kernel, array: &dyn Array) -> Result<Self> {
        let usable = |squared: f64| if squared.is_finite() { squared } else { 0.0 };
        Self::decode(kernel, array, tame, usable)
    }

    /// Decodes vectors of any lengths for a metric that needs them as they are stored. A zero vector is usable, so its
    /// squared length is given as the least that is above zero.
    pub fn as_stored(kernel: Kernel, array: &dyn Array) -> Result<Self> {
        /// Beyond this squared length, a squared distance could overflow.
        const MAX_SQUARED_LENGTH: f64 = 1e300;
        let usable = |squared: f64| {
            if squared <= MAX_SQUARED_LENGTH {
                squared.max(f64::MIN_POSITIVE)
            } else {
                0.0
            }
        };
        Self::decode(kernel, array, |values, _| values, usable)
    }

    /// `rescale` may change 64-bit values, and `usable` turns a row's squared length into the one that is recorded.
    fn decode(
        kernel: Kernel,
        array: &dyn Array,
        rescale: fn(ScalarBuffer<f64>, &[Range<usize>]) -> ScalarBuffer<f64>,
        usable: impl Fn(f64) -> f64,
    ) -> Result<Self> {
        let Some(element) = element_type(array.data_type()) else {
            return exec_err!(
                "a vector must be a list of numbers, not {}",
                array.data_type()
            );
        };
        let (elements, mut spans) = match array.data_type() {
            DataType::List(_) => list_parts(array.as_list::<i32>()),
            DataType::LargeList(_) => list_parts(array.as_list::<i64>()),
            _ => {
                let list = array.as_fixed_size_list();
                let length = list.value_length() as usize;
                let spans = (0..list.len()).map(|row| row * length..(row + 1) * length);
                (ArrayRef::clone(list.values()), spans.collect())
            }
        };
        for (_, span) in (spans.iter_mut().enumerate()).filter(|(row, _)| array.is_null(*row)) {
            *span = 0..0;
        }
        let fits_f32 = *element == DataType::Float32 || element.primitive_width() <= Some(2);
        let values = if fits_f32 {
            Values::F32(floats::<Float32Type>(&elements)?)
        } else {
            Values::F64(rescale(floats::<Float64Type>(&elements)?, &spans))
        };
        let element_nulls = elements.nulls().filter(|nulls| nulls.null_count() > 0);
        let squared_length = |span: &Range<usize>| {
            let has_null = element_nulls
                .is_some_and(|nulls| nulls.slice(span.start, span.len()).null_count() > 0);
            let row = values.slice(span.clone());
            if span.is_empty() || has_null {
                0.0
            } else {
                usable(kernel.dot(row, row))
            }
        };
        let narrow = element
            .primitive_width()
            .filter(|&width| width <= 2)
            .map(|width| {
                let data = elements.to_data();
                let bytes =
                    data.buffers()[0].slice_with_length(data.offset() * width, data.len() * width);
                (element.clone(), bytes)
            });
        let copied = !matches!(element, DataType::Float32 | DataType::Float64);
        Ok(Self {
            squared_lengths: spans.iter().map(squared_length).collect(),
            copied_bytes: usize::from(copied) * values.slice(0..elements.len()).bytes().len(),
            values,
            spans,
            narrow,
        })
    }

    /// The length that all rows but the null and empty ones share, if there are any.
    pub fn dimension(&self, column: &str) -> Result<Option<usize>> {
        let mut lengths = (0..self.len()).filter_map(|row| self.length(row));
        let first = lengths.next();
        let other = lengths.find(|&length| Some(length) != first);
        if other.is_some() {
            check_lengths((&format!("a row of '{column}'"), first), ("another", other))?;
        }
        match first {
            Some(length) if length > MAX_DIMENSION => exec_err!(
                "the vectors of '{column}' have length {length}; the limit is {MAX_DIMENSION}"
            ),
            _ => Ok(first),
        }
    }

    pub fn len(&self) -> usize {
        self.spans.len()
    }

    /// `None` for a row that is null or empty.
    pub fn length(&self, row: usize) -> Option<usize> {
        Some(self.spans[row].len()).filter(|&length| length > 0)
    }

    /// `None` for a row that cannot match.
    pub fn get(&self, row: usize) -> Option<Vector<'_>> {
        let squared_length = self.squared_lengths[row];
        (squared_length > 0.0).then(|| Vector {
            elements: self.values.slice(self.spans[row].clone()),
            squared_length,
        })
    }

    /// Makes a row unusable.
    pub fn hide(&mut self, row: usize) {
        self.squared_lengths[row] = 0.0;
    }

    /// The rows that can match.
    pub fn usable(&self) -> impl Iterator<Item = (usize, Vector<'_>)> {
        (0..self.len()).filter_map(|row| Some((row, self.get(row)?)))
    }

    /// The type that the elements are held as.
    pub fn held_type(&self) -> DataType {
        match self.values {
            Values::F32(_) => DataType::Float32,
            Values::F64(_) => DataType::Float64,
        }
    }

    /// Memory held beyond the Arrow array's own.
    pub fn extra_bytes(&self) -> usize {
        self.copied_bytes + self.len() * (size_of::<Range<usize>>() + size_of::<f64>())
    }
}

fn list_parts<O: OffsetSizeTrait>(list: &GenericListArray<O>) -> (ArrayRef, Vec<Range<usize>>) {
    let offsets = list.value_offsets();
    let first = offsets[0].as_usize();
    let last = offsets[list.len()].as_usize();
    let spans = (offsets.windows(2)).map(|at| at[0].as_usize() - first..at[1].as_usize() - first);
    (list.values().slice(first, last - first), spans.collect())
}

pub(super) fn floats<T: ArrowPrimitiveType>(
    elements: &ArrayRef,
) -> Result<ScalarBuffer<T::Native>> {
    Ok(cast(elements, &T::DATA_TYPE)?
        .as_primitive::<T>()
        .values()
        .clone())
}

/// Scales by a power of two, which changes no cosine, the rows whose squared lengths would
/// overflow or vanish when multiplied.
fn tame(values: ScalarBuffer<f64>, spans: &[Range<usize>]) -> ScalarBuffer<f64> {
    let mut scaled: Option<Vec<f64>> = None;
    for span in spans {
        let magnitudes = values[span.clone()].iter().map(|v| v.abs().to_bits());
        let largest = f64::from_bits(magnitudes.max().unwrap_or(0));
        if largest.is_finite() && largest > 0.0 && !(1e-60..1e60).contains(&largest) {
            // In two steps, since the whole factor may itself be out of range.
            let half = 2.0_f64.powi(-(largest.log2() / 2.0) as i32);
            let row = &mut scaled.get_or_insert_with(|| values.to_vec())[span.clone()];
            row.iter_mut()
                .for_each(|value| *value = *value * half * half);
        }
    }
    scaled.map_or(values, ScalarBuffer::from)
}
