//! Where an array's values are in its file, and how to read them.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayData, ArrayRef, BinaryArray, BooleanArray, FixedSizeListArray, Float32Array, RecordBatch,
    StringArray, make_array,
};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::datatypes::{DataType, Field, Schema, TimeUnit};
use datafusion::common::{Result, exec_err};
use serde::{Deserialize, Serialize};
use sieve_kernel::MAX_DIMENSION;
use sieve_runtime::batch_of;

use crate::formats::batches::{BATCH_BYTES, BatchIter, Wanted, batch_rows};
use crate::formats::file::DataFile;
use crate::formats::storage::Storage;

/// An archive's member cannot be read out of order, so one stored by columns is held in memory.
const MAX_TRANSPOSED_BYTES: u64 = 1 << 30;

/// The type of an array's values. A `usize` is the size of a value in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::formats) enum Element {
    Float(usize),
    Signed(usize),
    Unsigned(usize),
    /// These are read as `f32`, which holds each exactly.
    BFloat16,
    Boolean,
    /// The text is UTF-32, padded with zeros.
    Unicode(usize),
    /// The bytes are padded with zeros.
    Bytes(usize),
    /// A time counts from 1970, with this many decimal places of a second.
    Time(u8),
}

impl Element {
    pub(super) fn bytes(self) -> usize {
        match self {
            Self::Float(bytes) | Self::Signed(bytes) | Self::Unsigned(bytes) => bytes,
            Self::Unicode(bytes) | Self::Bytes(bytes) => bytes,
            Self::BFloat16 => 2,
            Self::Boolean => 1,
            Self::Time(_) => 8,
        }
    }

    /// Returns the Arrow type, or `None` for a size that Arrow has no type of.
    pub(super) fn data_type(self) -> Option<DataType> {
        Some(match self {
            Self::Float(2) => DataType::Float16,
            Self::Float(4) | Self::BFloat16 => DataType::Float32,
            Self::Float(8) => DataType::Float64,
            Self::Signed(1) => DataType::Int8,
            Self::Signed(2) => DataType::Int16,
            Self::Signed(4) => DataType::Int32,
            Self::Signed(8) => DataType::Int64,
            Self::Unsigned(1) => DataType::UInt8,
            Self::Unsigned(2) => DataType::UInt16,
            Self::Unsigned(4) => DataType::UInt32,
            Self::Unsigned(8) => DataType::UInt64,
            Self::Boolean => DataType::Boolean,
            Self::Unicode(1..=BATCH_BYTES) => DataType::Utf8,
            Self::Bytes(1..=BATCH_BYTES) => DataType::Binary,
            Self::Time(0) => DataType::Timestamp(TimeUnit::Second, None),
            Self::Time(3) => DataType::Timestamp(TimeUnit::Millisecond, None),
            Self::Time(6) => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Time(9) => DataType::Timestamp(TimeUnit::Nanosecond, None),
            _ => return None,
        })
    }

    /// Builds an array from little-endian values.
    fn decode(self, bytes: &[u8]) -> Result<ArrayRef> {
        let values = bytes.chunks_exact(self.bytes());
        let unpadded = |value: &[u8]| {
            value
                .iter()
                .rposition(|&byte| byte != 0)
                .map_or(0, |at| at + 1)
        };
        Ok(match self {
            Self::BFloat16 => Arc::new(Float32Array::from_iter_values(
                values.map(|value| f32::from_le_bytes([0, 0, value[0], value[1]])),
            )),
            Self::Boolean => Arc::new(
                values
                    .map(|value| Some(value[0] != 0))
                    .collect::<BooleanArray>(),
            ),
            Self::Bytes(_) => Arc::new(BinaryArray::from_iter_values(
                values.map(|value| &value[..unpadded(value)]),
            )),
            Self::Unicode(_) => Arc::new(StringArray::from_iter_values(values.map(|value| {
                let units = &value.as_chunks::<4>().0[..unpadded(value).div_ceil(4)];
                (units
                    .iter()
                    .map(|unit| char::from_u32(u32::from_le_bytes(*unit))))
                .map(|character| character.unwrap_or(char::REPLACEMENT_CHARACTER))
                .collect::<String>()
            }))),
            _ => {
                // NumPy's "not a time" is the least integer.
                let is_time = |value: &[u8]| value != i64::MIN.to_le_bytes();
                let nulls =
                    matches!(self, Self::Time(_)).then(|| values.clone().map(is_time).collect());
                let data = ArrayData::builder(self.data_type().unwrap_or(DataType::Null))
                    .len(values.len())
                    .nulls(nulls)
                    .add_buffer(Buffer::from(bytes));
                make_array(data.build()?)
            }
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::formats) struct StoredArray {
    pub element: Element,
    pub rows: usize,
    /// The length of each row's vector, or `None` if a row is one value.
    pub length: Option<usize>,
    pub(super) data_start: u64,
    pub(super) big_endian: bool,
    pub(super) column_major: bool,
    /// Whether each row starts with its length, in four bytes.
    pub(super) has_prefix: bool,
}

impl StoredArray {
    /// Describes an array that is little-endian and stored by rows. An error is worded to follow
    /// the array's name.
    pub(super) fn new(element: Element, shape: &[usize], data_start: u64) -> Result<Self, String> {
        let (rows, length) = match *shape {
            [rows] => (rows, None),
            // An axis of one is what encoding one text at a time leaves.
            [rows, length] | [rows, 1, length] | [rows, length, 1] | [rows, length, 1, 1] => {
                (rows, Some(length))
            }
            _ => {
                return Err(format!(
                    "has shape {shape:?}; save a 2-D array with a row for each vector"
                ));
            }
        };
        match length {
            Some(length) if rows > 0 && !(1..=MAX_DIMENSION).contains(&length) => Err(format!(
                "has vectors of length {length}; the limits are 1 and {MAX_DIMENSION}"
            )),
            Some(_) if matches!(element, Element::Unicode(_) | Element::Bytes(_)) => {
                Err("is a matrix of text; save it as numbers".to_owned())
            }
            _ => Ok(Self {
                element,
                rows,
                length,
                data_start,
                big_endian: false,
                column_major: false,
                has_prefix: false,
            }),
        }
    }

    /// Takes a 1-D array for a single vector, if it could be one.
    pub fn as_one_row(&self) -> Option<Self> {
        (self.length.is_none() && (1..=MAX_DIMENSION).contains(&self.rows)).then(|| Self {
            rows: 1,
            length: Some(self.rows),
            ..self.clone()
        })
    }

    pub fn data_type(&self) -> DataType {
        let element = self.element.data_type().unwrap_or(DataType::Null);
        match self.length {
            Some(length) => DataType::new_fixed_size_list(element, length as i32, true),
            None => element,
        }
    }

    pub(super) fn value_bytes(&self) -> usize {
        self.length.unwrap_or(1) * self.element.bytes()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::formats) struct ArrayDecoder {
    pub column: String,
    pub array: StoredArray,
}

/// Gives the values of consecutive rows, by rows and with nothing between them.
type ReadRows<'a> = Box<dyn FnMut(Range<usize>) -> Result<Vec<u8>> + 'a>;

impl ArrayDecoder {
    pub fn field(&self) -> Field {
        let is_time = matches!(self.array.element, Element::Time(_));
        Field::new(&self.column, self.array.data_type(), is_time)
    }

    /// Reads the array as one column. If that is not `wanted`, the batches only count the rows.
    pub fn read<'a>(
        &'a self,
        storage: &'a Storage,
        file: &'a DataFile,
        wanted: &Wanted,
    ) -> Result<BatchIter<'a>> {
        let array = &self.array;
        let step = batch_rows(array.value_bytes() as u64);
        let runs = (0..array.rows)
            .step_by(step)
            .map(move |at| at..array.rows.min(at + step));
        if !wanted.contains(self.column.as_str()) {
            let empty = Arc::new(Schema::empty());
            return Ok(Box::new(
                runs.map(move |rows| batch_of(&empty, Vec::new(), rows.len())),
            ));
        }
        let mut read = if array.column_major {
            self.by_columns(storage, file)?
        } else {
            self.by_rows(storage, file)?
        };
        let schema = Arc::new(Schema::new(vec![self.field()]));
        Ok(Box::new(runs.map(move |rows| {
            let column = self.decode(read(rows)?)?;
            Ok(RecordBatch::try_new(Arc::clone(&schema), vec![column])?)
        })))
    }

    fn decode(&self, mut bytes: Vec<u8>) -> Result<ArrayRef> {
        let StoredArray {
            element, length, ..
        } = self.array;
        match element {
            _ if !self.array.big_endian => {}
            Element::Unicode(_) => bytes.chunks_exact_mut(4).for_each(<[u8]>::reverse),
            _ => bytes
                .chunks_exact_mut(element.bytes())
                .for_each(<[u8]>::reverse),
        }
        let values = element.decode(&bytes)?;
        let Some(length) = length else {
            return Ok(values);
        };
        let item = Arc::new(Field::new_list_field(values.data_type().clone(), true));
        Ok(Arc::new(FixedSizeListArray::try_new(
            item,
            length as i32,
            values,
            None,
        )?))
    }

    fn by_rows<'a>(&'a self, storage: &Storage, file: &'a DataFile) -> Result<ReadRows<'a>> {
        let array = &self.array;
        let mut reader = storage.read_from(file, array.data_start)?;
        let row_bytes = array.value_bytes() + 4 * usize::from(array.has_prefix);
        Ok(Box::new(move |rows: Range<usize>| {
            let mut bytes = vec![0; rows.len() * row_bytes];
            (reader.read_exact(&mut bytes)).map_err(|error| file.unreadable(error))?;
            let Some(length) = array.length.filter(|_| array.has_prefix) else {
                return Ok(bytes);
            };
            let mut values = Vec::with_capacity(bytes.len());
            for (row, stored) in rows.zip(bytes.chunks_exact(row_bytes)) {
                match stored.strip_prefix(&(length as u32).to_le_bytes()) {
                    Some(numbers) => values.extend_from_slice(numbers),
                    None => {
                        return exec_err!(
                            "{file}: row {row} does not have the first row's length, {length}"
                        );
                    }
                }
            }
            Ok(values)
        }))
    }

    fn by_columns<'a>(&'a self, storage: &'a Storage, file: &'a DataFile) -> Result<ReadRows<'a>> {
        let array = &self.array;
        let width = array.element.bytes();
        let length = array.length.unwrap_or(1);
        let whole = match file.member {
            Some(_) if file.size() > MAX_TRANSPOSED_BYTES => {
                return exec_err!(
                    "{file} is over 1 GiB and stored by columns; unpack it, or save it with numpy.ascontiguousarray"
                );
            }
            Some(_) => Some(bytes::Bytes::from(storage.bytes_at(
                file,
                0,
                file.size(),
            )?)),
            None => None,
        };
        Ok(Box::new(move |rows: Range<usize>| {
            let place =
                |column, row| array.data_start + ((column * array.rows + row) * width) as u64;
            let ranges: Vec<Range<u64>> = (0..length)
                .map(|at| place(at, rows.start)..place(at, rows.end))
                .collect();
            let columns = match &whole {
                Some(whole) => (ranges.iter())
                    .map(|range| whole.slice(range.start as usize..range.end as usize))
                    .collect(),
                None => storage.fetch(file, &ranges)?,
            };
            let mut values = vec![0; rows.len() * length * width];
            for (at, column) in columns.iter().enumerate() {
                if column.len() != rows.len() * width {
                    return exec_err!("{file} was cut short while it was being read");
                }
                for (row, value) in column.chunks_exact(width).enumerate() {
                    values[(row * length + at) * width..][..width].copy_from_slice(value);
                }
            }
            Ok(values)
        }))
    }
}
