//! Encodes a categorical column of a Parquet row group with its own dictionary.
//!
//! Readers take a column's categories from the dictionary page. Arrow's writer builds that page
//! anew from the rows, which reorders ordered categories and loses those that no row uses.

use std::io::Write;

use bytes::Bytes;
use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::parquet::basic::{Compression, Encoding, Type};
use datafusion::parquet::column::page::{CompressedPage, Page, PageWriter};
use datafusion::parquet::column::writer::ColumnCloseResult;
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, OffsetIndexBuilder};
use datafusion::parquet::file::writer::{
    SerializedPageWriter, SerializedRowGroupWriter, TrackedWrite,
};
use datafusion::parquet::schema::types::ColumnDescPtr;
use sieve_engine::runtime::cast;

/// Every row group repeats the dictionary. A larger one is a way to compress, and not a list of
/// categories, so it is left to Arrow's writer.
pub(super) const MAX_DICTIONARY_BYTES: usize = 1 << 20;

pub(super) struct CategoryChunk {
    pages: Bytes,
    summary: ColumnCloseResult,
}

impl CategoryChunk {
    /// `None` unless `arrays`, the parts of a top-level column, share one small dictionary of text
    /// or bytes.
    pub fn encode(column: ColumnDescPtr, arrays: &[&ArrayRef]) -> Result<Option<Self>> {
        let Some(values) =
            shared_values(arrays).filter(|_| column.physical_type() == Type::BYTE_ARRAY)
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
        let mut sink = TrackedWrite::new(Vec::new());
        let mut writer = SerializedPageWriter::new(&mut sink);
        let mut write = |page: Page| {
            let size = page.buffer().len();
            writer.write_page(CompressedPage::new(page, size))
        };
        let dictionary = write(Page::DictionaryPage {
            buf: plain.into(),
            num_values: values.len() as u32,
            encoding: Encoding::PLAIN,
            is_sorted: false,
        })?;
        let key_bits = (values.len() - 1).max(1).ilog2() + 1;
        let (mut offsets, mut rows) = (OffsetIndexBuilder::new(), 0);
        for array in arrays {
            let page = write(data_page(array, column.max_def_level() > 0, key_bits))?;
            offsets.append_offset_and_size(page.offset as i64, page.bytes_written as i32);
            offsets.append_row_count(array.len() as i64);
            rows += array.len();
        }
        let pages = Bytes::from(sink.into_inner()?);
        let encodings = vec![Encoding::PLAIN, Encoding::RLE, Encoding::RLE_DICTIONARY];
        let metadata = ColumnChunkMetaData::builder(column)
            .set_compression(Compression::UNCOMPRESSED)
            .set_encodings(encodings)
            .set_total_compressed_size(pages.len() as i64)
            .set_total_uncompressed_size(pages.len() as i64)
            .set_num_values(rows as i64)
            .set_dictionary_page_offset(Some(0))
            .set_data_page_offset(dictionary.bytes_written as i64);
        let summary = ColumnCloseResult {
            bytes_written: pages.len() as u64,
            rows_written: rows as u64,
            metadata: metadata.build()?,
            bloom_filter: None,
            column_index: None,
            offset_index: Some(offsets.build()),
        };
        Ok(Some(Self { pages, summary }))
    }

    pub fn append_to(self, group: &mut SerializedRowGroupWriter<impl Write + Send>) -> Result<()> {
        Ok(group.append_column(&self.pages, self.summary)?)
    }
}

/// A dictionary page can hold no null.
fn shared_values<'a>(arrays: &[&'a ArrayRef]) -> Option<&'a ArrayRef> {
    let values = arrays.first()?.as_any_dictionary_opt()?.values();
    let data = values.to_data();
    let is_same = |array: &&ArrayRef| array.as_any_dictionary().values().to_data().ptr_eq(&data);
    (!values.is_empty() && values.null_count() == 0 && arrays.iter().all(is_same)).then_some(values)
}

fn data_page(array: &dyn Array, is_optional: bool, key_bits: u32) -> Page {
    let mut buffer = Vec::new();
    if is_optional {
        let defined: Vec<usize> = (0..array.len())
            .map(|row| array.is_valid(row).into())
            .collect();
        let levels = bit_packed_run(&defined, 1);
        buffer.extend((levels.len() as u32).to_le_bytes());
        buffer.extend(levels);
    }
    let keys = array.as_any_dictionary().normalized_keys().into_iter();
    let present = keys.enumerate().filter(|(row, _)| array.is_valid(*row));
    let present: Vec<usize> = present.map(|(_, key)| key).collect();
    buffer.push(key_bits as u8);
    buffer.extend(bit_packed_run(&present, key_bits));
    Page::DataPage {
        buf: buffer.into(),
        num_values: array.len() as u32,
        encoding: Encoding::RLE_DICTIONARY,
        def_level_encoding: Encoding::RLE,
        rep_level_encoding: Encoding::RLE,
        statistics: None,
    }
}

/// One run of Parquet's RLE and bit-packing hybrid: the count of groups of eight as a varint, and
/// then the values, lowest bit first, padded to a whole group.
fn bit_packed_run(values: &[usize], bits: u32) -> Vec<u8> {
    let (mut run, groups) = (Vec::new(), values.len().div_ceil(8));
    let mut header = groups.max(1) << 1 | 1;
    while header >= 0x80 {
        run.push(header as u8 | 0x80);
        header >>= 7;
    }
    run.push(header as u8);
    let padded = values.iter().chain(std::iter::repeat(&0));
    let (mut pending, mut pending_bits) = (0_u64, 0);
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
