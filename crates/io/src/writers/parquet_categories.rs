//! Encodes a categorical column of a Parquet row group with its own dictionary.
//!
//! Readers take a column's categories from the dictionary page. Arrow's writer builds that page
//! anew from the rows, which reorders ordered categories and loses those that no row uses.

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::parquet::basic::{Compression, Encoding, Type};
use datafusion::parquet::column::page::Page;
use datafusion::parquet::schema::types::ColumnDescPtr;
use sieve_runtime::cast;

use super::parquet_chunk::{DataPage, OwnChunk, push_levels, push_varint};

/// Every row group repeats the dictionary. A larger one is a way to compress, and not a list of
/// categories, so it is left to Arrow's writer.
pub(super) const MAX_DICTIONARY_BYTES: usize = 1 << 20;

/// Returns `None` unless `arrays`, the parts of a top-level column, share one small dictionary of
/// text or bytes.
pub(super) fn encode(
    column: ColumnDescPtr,
    codec: Compression,
    arrays: &[&ArrayRef],
) -> Result<Option<OwnChunk>> {
    let Some(values) = shared_values(arrays).filter(|_| column.physical_type() == Type::BYTE_ARRAY)
    else {
        return Ok(None);
    };
    let mut plain = Vec::new();
    let values = cast(values, &DataType::LargeBinary)?;
    for value in values.as_binary::<i64>().iter().flatten() {
        plain.extend((value.len() as u32).to_le_bytes());
        plain.extend(value);
        if plain.len() > 2 * MAX_DICTIONARY_BYTES {
            return Ok(None);
        }
    }
    let capacity = plain.len();
    let dictionary = Page::DictionaryPage {
        buf: plain.into(),
        num_values: values.len() as u32,
        encoding: Encoding::PLAIN,
        is_sorted: false,
    };
    let is_optional = column.max_def_level() > 0;
    let key_bits = (values.len() - 1).max(1).ilog2() + 1;
    let pages = arrays
        .iter()
        .map(|array| data_page(array, is_optional, key_bits));
    OwnChunk::new(column, codec, Some(dictionary), pages, capacity).map(Some)
}

/// Returns the dictionary that all of `arrays` share, if it has no null, which a dictionary page
/// cannot hold.
fn shared_values<'a>(arrays: &[&'a ArrayRef]) -> Option<&'a ArrayRef> {
    let values = arrays.first()?.as_any_dictionary_opt()?.values();
    let data = values.to_data();
    let is_same = |array: &&ArrayRef| array.as_any_dictionary().values().to_data().ptr_eq(&data);
    (!values.is_empty() && values.null_count() == 0 && arrays.iter().all(is_same)).then_some(values)
}

fn data_page(array: &dyn Array, is_optional: bool, key_bits: u32) -> DataPage {
    let mut buffer = Vec::new();
    if is_optional {
        let defined: Vec<usize> = (0..array.len())
            .map(|row| array.is_valid(row).into())
            .collect();
        push_levels(&mut buffer, &bit_packed_run(&defined, 1));
    }
    let keys = array.as_any_dictionary().normalized_keys().into_iter();
    let present = keys.enumerate().filter(|(row, _)| array.is_valid(*row));
    let present: Vec<usize> = present.map(|(_, key)| key).collect();
    buffer.push(key_bits as u8);
    buffer.extend(bit_packed_run(&present, key_bits));
    DataPage {
        bytes: buffer,
        values: array.len(),
        rows: array.len(),
    }
}

/// Encodes one run of Parquet's RLE and bit-packing hybrid: the count of groups of eight as a varint,
/// and then the values, lowest bit first, padded to a whole group.
fn bit_packed_run(values: &[usize], bits: u32) -> Vec<u8> {
    let mut run = Vec::new();
    let groups = values.len().div_ceil(8);
    push_varint(&mut run, groups.max(1) << 1 | 1);
    let padded = values.iter().chain(std::iter::repeat(&0));
    let mut pending = 0_u64;
    let mut pending_bits = 0;
    for &value in padded.take(8 * groups.max(1)) {
        pending |= (value as u64) << pending_bits;
        pending_bits += bits;
        while pending_bits >= 8 {
            run.push(pending as u8);
            pending >>= 8;
            pending_bits -= 8;
        }
    }
    run
}
