//! Encodes a column of float vectors of a Parquet row group, by copying their bytes.
//!
//! Arrow's writer works out two levels and an index for every element, which is most of the time
//! of writing embeddings. With no nulls, the levels are two runs a row.

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type};
use datafusion::common::Result;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::schema::types::ColumnDescPtr;

use super::parquet_chunk::{DataPage, OwnChunk, push_levels, push_varint};

const PAGE_BYTES: usize = 1 << 20;
/// Below this length, a row's runs take more room than Arrow's packed bits.
const MIN_LENGTH: usize = 32;

/// Vectors of one length, end to end.
struct Matrix {
    bytes: Buffer,
    length: usize,
    row_bytes: usize,
}

/// Returns `None` unless each of `arrays`, the parts of a top-level column, has float vectors of
/// one length and no null.
pub(super) fn encode(
    column: ColumnDescPtr,
    codec: Compression,
    arrays: &[&ArrayRef],
) -> Result<Option<OwnChunk>> {
    let filled = arrays.iter().filter(|array| !array.is_empty());
    let matrices: Option<Vec<Matrix>> = filled.map(|array| Matrix::of(array)).collect();
    let Some(matrices) = matrices.filter(|all| !all.is_empty() && cfg!(target_endian = "little"))
    else {
        return Ok(None);
    };
    let defined = column.max_def_level() as u8;
    let pages = matrices.iter().flat_map(|matrix| {
        let step = PAGE_BYTES / matrix.row_bytes * matrix.row_bytes;
        matrix
            .bytes
            .chunks(step)
            .map(move |values| matrix.page(values, defined))
    });
    let bytes: usize = matrices.iter().map(|matrix| matrix.bytes.len()).sum();
    OwnChunk::new(column, codec, None, pages, bytes + bytes / 16).map(Some)
}

impl Matrix {
    /// `array` must have a row.
    fn of(array: &dyn Array) -> Option<Self> {
        let (values, first, length) = match array.data_type() {
            DataType::FixedSizeList(_, length) => {
                (array.as_fixed_size_list().values(), 0, *length as usize)
            }
            DataType::List(_) => {
                let list = array.as_list::<i32>();
                let offsets = list.offsets();
                (
                    list.values(),
                    offsets[0] as usize,
                    common_length(offsets.lengths())?,
                )
            }
            DataType::LargeList(_) => {
                let list = array.as_list::<i64>();
                let offsets = list.offsets();
                (
                    list.values(),
                    offsets[0] as usize,
                    common_length(offsets.lengths())?,
                )
            }
            _ => return None,
        };
        let values = values.slice(first, array.len() * length);
        let bytes = match values.data_type() {
            DataType::Float32 => values.as_primitive::<Float32Type>().values().inner(),
            DataType::Float64 => values.as_primitive::<Float64Type>().values().inner(),
            _ => return None,
        };
        let row_bytes = bytes.len() / array.len();
        let suits = length >= MIN_LENGTH && row_bytes <= PAGE_BYTES;
        (suits && array.null_count() == 0 && values.null_count() == 0).then(|| Self {
            bytes: bytes.clone(),
            length,
            row_bytes,
        })
    }

    /// `defined` is the definition level of an element that is there.
    fn page(&self, values: &[u8], defined: u8) -> DataPage {
        let rows = values.len() / self.row_bytes;
        // A repetition level of 0 starts a row, and 1 goes on with it.
        let repetitions = [run(1, 0), run(self.length - 1, 1)].concat().repeat(rows);
        let mut bytes = Vec::with_capacity(repetitions.len() + values.len() + 32);
        push_levels(&mut bytes, &repetitions);
        push_levels(&mut bytes, &run(rows * self.length, defined));
        bytes.extend_from_slice(values);
        DataPage {
            bytes,
            values: rows * self.length,
            rows,
        }
    }
}

fn common_length(mut lengths: impl Iterator<Item = usize>) -> Option<usize> {
    lengths
        .next()
        .filter(|&first| lengths.all(|length| length == first))
}

/// Encodes a run of one level, in Parquet's RLE and bit-packing hybrid.
fn run(count: usize, level: u8) -> Vec<u8> {
    let mut run = Vec::new();
    push_varint(&mut run, count << 1);
    run.push(level);
    run
}
