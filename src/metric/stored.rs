//! Vectors with their lengths as stored, and the one routine behind every reported distance.

use std::ops::Range;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, GenericListArray, OffsetSizeTrait};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type};
use datafusion::common::{Result, exec_err};
use sieve_engine::runtime::cast;
use sieve_engine::vectors::{check_lengths, element_type};
use sieve_kernel::{Elements, Kernel};

/// Beyond this squared length, a squared distance could overflow.
const MAX_SQUARED_LENGTH: f64 = 1e300;

#[derive(Debug)]
enum Values {
    F32(ScalarBuffer<f32>),
    F64(ScalarBuffer<f64>),
}

/// One batch of a vector column. Unlike the engine's, it keeps zero vectors and scales none.
#[derive(Debug)]
pub(crate) struct StoredVectors {
    values: Values,
    /// Empty for a null row.
    spans: Vec<Range<usize>>,
    usable: Vec<bool>,
}

impl StoredVectors {
    pub fn new(kernel: Kernel, array: &dyn Array) -> Result<Self> {
        let data_type = array.data_type();
        let Some(element) = element_type(data_type) else {
            return exec_err!("a vector must be a list of numbers, not {data_type}");
        };
        let (elements, mut spans) = match data_type {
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
        let values = if *element == DataType::Float32 || element.primitive_width() <= Some(2) {
            let floats = cast(&elements, &DataType::Float32)?;
            Values::F32(floats.as_primitive::<Float32Type>().values().clone())
        } else {
            let floats = cast(&elements, &DataType::Float64)?;
            Values::F64(floats.as_primitive::<Float64Type>().values().clone())
        };
        let nulls = elements.nulls().filter(|nulls| nulls.null_count() > 0);
        let is_usable = |span: &Range<usize>| {
            let row = values.slice(span.clone());
            !span.is_empty()
                && nulls.is_none_or(|nulls| nulls.slice(span.start, span.len()).null_count() == 0)
                && kernel.dot(row, row) <= MAX_SQUARED_LENGTH
        };
        Ok(Self {
            usable: spans.iter().map(is_usable).collect(),
            values,
            spans,
        })
    }

    pub fn len(&self) -> usize {
        self.spans.len()
    }

    /// `None` for a row that is null or empty.
    pub fn length(&self, row: usize) -> Option<usize> {
        Some(self.spans[row].len()).filter(|&length| length > 0)
    }

    /// `None` for a row that is null or empty, or has a null or non-finite element.
    pub fn get(&self, row: usize) -> Option<Elements<'_>> {
        self.usable[row].then(|| self.values.slice(self.spans[row].clone()))
    }

    /// Fails unless every vector has the table's `dimension`. These are called `name`.
    pub fn check_dimension(&self, name: &str, dimension: Option<usize>) -> Result<()> {
        let table = ("the table's vector column", dimension);
        (0..self.len()).try_for_each(|row| check_lengths((name, self.length(row)), table))
    }

    /// Makes a row unusable.
    pub fn hide(&mut self, row: usize) {
        self.usable[row] = false;
    }

    pub fn bytes(&self) -> usize {
        let values = match &self.values {
            Values::F32(values) => values.inner().len(),
            Values::F64(values) => values.inner().len(),
        };
        values + self.len() * (size_of::<Range<usize>>() + 1)
    }

    /// The same value whatever the operands' order or their element types.
    pub fn distance(a: Elements, b: Elements) -> f64 {
        use Elements::{F32, F64};
        let squared = match (a, b) {
            (F32(a), F32(b)) => squared_distance(a, b),
            (F64(a), F64(b)) => squared_distance(a, b),
            (F32(a), F64(b)) | (F64(b), F32(a)) => squared_distance(a, b),
        };
        squared.sqrt()
    }
}

impl Values {
    fn slice(&self, range: Range<usize>) -> Elements<'_> {
        match self {
            Self::F32(values) => Elements::F32(&values[range]),
            Self::F64(values) => Elements::F64(&values[range]),
        }
    }
}

fn list_parts<O: OffsetSizeTrait>(list: &GenericListArray<O>) -> (ArrayRef, Vec<Range<usize>>) {
    let offsets = list.value_offsets();
    let (first, last) = (offsets[0].as_usize(), offsets[list.len()].as_usize());
    let spans = (offsets.windows(2)).map(|at| at[0].as_usize() - first..at[1].as_usize() - first);
    (list.values().slice(first, last - first), spans.collect())
}

/// From the differences, since `|a|² + |b|² - 2ab` loses all its digits under a large offset.
fn squared_distance<A: Copy + Into<f64>, B: Copy + Into<f64>>(a: &[A], b: &[B]) -> f64 {
    // Enough independent sums to hide the latency of an addition.
    const SUMS: usize = 8;
    let square = |a: A, b: B| (a.into() - b.into()) * (a.into() - b.into());
    let ((a_chunks, a_rest), (b_chunks, b_rest)) = (a.as_chunks::<SUMS>(), b.as_chunks::<SUMS>());
    let mut sums = [0.0; SUMS];
    for (a, b) in a_chunks.iter().zip(b_chunks) {
        for at in 0..SUMS {
            sums[at] += square(a[at], b[at]);
        }
    }
    let rest = a_rest.iter().zip(b_rest).map(|(&a, &b)| square(a, b));
    sums.into_iter().chain(rest).sum()
}
