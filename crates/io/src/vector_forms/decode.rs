//! Reads a column of any form that holds vectors.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, ListArray, PrimitiveArray, StructArray};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer, ScalarBuffer};
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Field, Fields, Float32Type, Float64Type,
};
use datafusion::common::{Result, exec_err, internal_datafusion_err};
use sieve_kernel::MAX_DIMENSION;
use sieve_runtime::cast;
use sieve_runtime::message;
use sieve_runtime::messages::Message;

use super::encoding::Encoding;
use super::lists::{Lists, item_of};
use super::text;

/// How a type holds vectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VectorForm<'a> {
    /// Any list of numbers of this type.
    Numbers(&'a DataType),
    /// A list of two-byte values, as Lance stores bfloat16.
    Halves,
    /// A list of one vector, which has this type.
    Batch(&'a DataType),
    /// Spark ML's struct, dense or sparse.
    Spark,
    Text,
    Bytes,
    /// Nulls or empty lists, of no known type.
    Nothing,
}

impl<'a> VectorForm<'a> {
    pub fn of(data_type: &'a DataType) -> Option<Self> {
        Some(
            match (data_type, item_of(data_type).map(|i| i.data_type())) {
                (DataType::Null, _) | (_, Some(DataType::Null)) => Self::Nothing,
                (_, Some(DataType::FixedSizeBinary(2))) => Self::Halves,
                (_, Some(item)) if item.is_numeric() => Self::Numbers(item),
                (_, Some(item)) => match Self::of(item)? {
                    Self::Numbers(_) | Self::Halves | Self::Batch(_) => Self::Batch(item),
                    _ => return None,
                },
                (DataType::Struct(fields), _) if is_spark_vector(fields) => Self::Spark,
                (DataType::Dictionary(_, values), _) => {
                    Self::of(values).filter(|form| matches!(form, Self::Text | Self::Bytes))?
                }
                (DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View, _) => Self::Text,
                (DataType::Binary | DataType::LargeBinary | DataType::BinaryView, _) => Self::Bytes,
                (DataType::FixedSizeBinary(_), _) => Self::Bytes,
                _ => return None,
            },
        )
    }

    /// Returns the form inside any batch axes.
    pub fn innermost(self) -> Self {
        match self {
            Self::Batch(item) => Self::of(item).map_or(self, Self::innermost),
            other => other,
        }
    }

    /// Returns the narrower float type that holds the decoded numbers exactly.
    pub fn element(self, encoding: Option<Encoding>) -> DataType {
        use Encoding::{BFloat16, Bits, Float16, Float64, UInt8};
        let is_wide = match (self.innermost(), encoding) {
            (_, Some(Float16 | BFloat16 | UInt8 | Bits)) => false,
            (Self::Numbers(item), _) => {
                *item != DataType::Float32 && item.primitive_width() > Some(2)
            }
            (Self::Spark, _) | (Self::Text, None) | (_, Some(Float64)) => true,
            _ => false,
        };
        if is_wide {
            DataType::Float64
        } else {
            DataType::Float32
        }
    }
}

fn is_spark_vector(fields: &Fields) -> bool {
    let type_of = |name| fields.find(name).map(|(_, field)| field.data_type());
    // JSON gives no type to what is always null, as a dense vector's size and indices are.
    let is_list = |name| {
        matches!(
            type_of(name).and_then(VectorForm::of),
            Some(VectorForm::Numbers(_) | VectorForm::Nothing)
        )
    };
    is_list("values")
        && is_list("indices")
        && type_of("size").is_some_and(|size| size.is_numeric() || size.is_null())
}

/// Appends the numbers of one row, which are none if it has no vector.
pub(super) type RowDecoder = Box<dyn Fn(usize, &mut Vec<f64>) -> Result<(), Message>>;

/// Decodes `array` into lists of `element`. A row with no vector, or with an empty one, is NULL.
pub(super) fn decode(
    array: &dyn Array,
    encoding: Option<Encoding>,
    element: &DataType,
) -> Result<ArrayRef> {
    let decoder = row_decoder(array, encoding)?;
    match element {
        DataType::Float32 => collect::<Float32Type>(&decoder, array.len(), |wide| wide as f32),
        _ => collect::<Float64Type>(&decoder, array.len(), |wide| wide),
    }
}

fn collect<T: ArrowPrimitiveType>(
    decoder: &RowDecoder,
    rows: usize,
    narrow: impl Fn(f64) -> T::Native,
) -> Result<ArrayRef> {
    let mut values = Vec::new();
    let mut lengths = Vec::new();
    let mut vector = Vec::new();
    for row in 0..rows {
        vector.clear();
        decoder(row, &mut vector).map_err(Message::into_execution_error)?;
        values.extend(vector.iter().copied().map(&narrow));
        lengths.push(vector.len());
        if values.len() > i32::MAX as usize {
            return exec_err!(
                "too many numbers in one batch; lower datafusion.execution.batch_size"
            );
        }
    }
    values.shrink_to_fit();
    let present: NullBuffer = lengths.iter().map(|&length| length > 0).collect();
    Ok(Arc::new(ListArray::try_new(
        Arc::new(Field::new_list_field(T::DATA_TYPE, true)),
        OffsetBuffer::from_lengths(lengths),
        Arc::new(PrimitiveArray::<T>::new(values.into(), None)),
        Some(present),
    )?))
}

pub(super) fn row_decoder(array: &dyn Array, encoding: Option<Encoding>) -> Result<RowDecoder> {
    let no_vectors = || internal_datafusion_err!("{} holds no vectors", array.data_type());
    let lists = || Lists::of(array).ok_or_else(no_vectors);
    Ok(
        match VectorForm::of(array.data_type()).ok_or_else(no_vectors)? {
            VectorForm::Nothing => Box::new(|_, _| Ok(())),
            VectorForm::Numbers(item) => {
                let Lists { items, spans } = lists()?;
                let numbers = as_floats(&items)?;
                // Floats are what they say, unless they stand for bytes, as those of a CSV file may.
                let encoding = encoding.filter(|given| given.is_quantised() || item.is_integer());
                let encoding = encoding.unwrap_or(Encoding::Float64);
                Box::new(move |row, out| encoding.read_numbers(&numbers[spans[row].clone()], out))
            }
            VectorForm::Halves => {
                let Lists { items, spans } = lists()?;
                let encoding = encoding.filter(|given| *given == Encoding::Float16);
                let encoding = encoding.unwrap_or(Encoding::BFloat16);
                let halves = items.as_fixed_size_binary().clone();
                Box::new(move |row, out| {
                    for at in spans[row].clone() {
                        if halves.is_valid(at) {
                            encoding.read_bytes(halves.value(at), out)?
                        } else {
                            out.push(f64::NAN)
                        }
                    }
                    Ok(())
                })
            }
            VectorForm::Batch(_) => without_batch_axis(lists()?, encoding)?,
            VectorForm::Spark => spark_vectors(array.as_struct())?,
            VectorForm::Text => {
                let cells = cast(array, &DataType::Utf8View)?.as_string_view().clone();
                Box::new(move |row, out| {
                    if cells.is_valid(row) {
                        text::read(cells.value(row), encoding, out)
                    } else {
                        Ok(())
                    }
                })
            }
            VectorForm::Bytes => {
                let encoding = encoding.ok_or_else(no_vectors)?;
                let cells = cast(array, &DataType::LargeBinary)?
                    .as_binary::<i64>()
                    .clone();
                Box::new(move |row, out| match (cells.is_valid(row), encoding) {
                    (false, _) => Ok(()),
                    (true, Encoding::Base64) => text::read(
                        &String::from_utf8_lossy(cells.value(row)),
                        Some(encoding),
                        out,
                    ),
                    (true, _) => encoding.read_bytes(cells.value(row), out),
                })
            }
        },
    )
}

/// Converts `numbers` to floats, with NaN for NULL.
fn as_floats(numbers: &dyn Array) -> Result<ScalarBuffer<f64>> {
    let floats = cast(numbers, &DataType::Float64)?;
    let floats = floats.as_primitive::<Float64Type>();
    Ok(match floats.null_count() {
        0 => floats.values().clone(),
        _ => floats
            .iter()
            .map(|number| number.unwrap_or(f64::NAN))
            .collect(),
    })
}

/// Reads the shapes (1, n) and (n, 1).
fn without_batch_axis(outer: Lists, encoding: Option<Encoding>) -> Result<RowDecoder> {
    let inner = row_decoder(&outer.items, encoding)?;
    Ok(Box::new(move |row, out| {
        let span = outer.spans[row].clone();
        for at in span.clone() {
            let before = out.len();
            inner(at, out)?;
            if span.len() > 1 && out.len() - before != 1 {
                return Err(message!(
                    "a row holds {} vectors and not one; pool them, or choose one with a path such as 'embedding[0]'",
                    span.len()
                ));
            }
        }
        Ok(())
    }))
}

/// Reads Spark's vectors. A dense one has only `values`. A sparse one also has a `size`, and the
/// `indices` of its values.
fn spark_vectors(vectors: &StructArray) -> Result<RowDecoder> {
    let field = |name| {
        let found = vectors.column_by_name(name);
        found.ok_or_else(|| internal_datafusion_err!("a Spark vector has no {name}"))
    };
    let values = row_decoder(field("values")?, None)?;
    let indices = row_decoder(field("indices")?, None)?;
    let sizes = as_floats(field("size")?)?;
    let nulls = vectors.nulls().cloned();
    let no_indices = field("indices")?.logical_nulls();
    let is_null = |nulls: &Option<NullBuffer>, row| nulls.as_ref().is_some_and(|n| n.is_null(row));
    Ok(Box::new(move |row, out| {
        let size = sizes[row];
        if is_null(&nulls, row) {
            return Ok(());
        }
        let mut places = Vec::new();
        let mut numbers = Vec::new();
        indices(row, &mut places)?;
        if is_null(&no_indices, row) || size.is_nan() && places.is_empty() {
            return values(row, out);
        }
        values(row, &mut numbers)?;
        if !(0.0..=MAX_DIMENSION as f64).contains(&size) {
            return Err(message!(
                "a sparse vector has size {size}; the limit is {MAX_DIMENSION}"
            ));
        }
        if places.len() != numbers.len()
            || places.iter().any(|at| !(0.0..size.floor()).contains(at))
        {
            return Err(message!(
                "a sparse vector's indices do not fit its values and its size of {size}"
            ));
        }
        let start = out.len();
        out.resize(start + size as usize, 0.0);
        for (at, number) in places.into_iter().zip(numbers) {
            out[start + at as usize] = number;
        }
        Ok(())
    }))
}
