//! A column of a Parquet row group, put together from pages that we encode ourselves.

use std::io::{self, Write};

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::parquet::basic::{Compression, Encoding};
use datafusion::parquet::column::page::{CompressedPage, Page, PageWriter};
use datafusion::parquet::column::writer::ColumnCloseResult;
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, OffsetIndexBuilder};
use datafusion::parquet::file::writer::{
    SerializedPageWriter, SerializedRowGroupWriter, TrackedWrite,
};
use datafusion::parquet::schema::types::ColumnDescPtr;
use flate2::write::GzEncoder;

/// A column chunk that has no statistics.
pub(super) struct OwnChunk {
    pages: Bytes,
    summary: ColumnCloseResult,
}

pub(super) struct DataPage {
    /// The repetition and definition levels come first, and then the values.
    pub bytes: Vec<u8>,
    /// The count of values, with the nulls.
    pub values: usize,
    pub rows: usize,
}

impl OwnChunk {
    /// With a `dictionary`, the pages hold its keys. `capacity` is about how many bytes they take.
    /// They are left uncompressed unless [`can_compress`] accepts `codec`.
    pub fn new(
        column: ColumnDescPtr,
        codec: Compression,
        dictionary: Option<Page>,
        pages: impl Iterator<Item = DataPage>,
        capacity: usize,
    ) -> Result<Self> {
        let mut sink = TrackedWrite::new(Vec::with_capacity(capacity));
        let mut writer = SerializedPageWriter::new(&mut sink);
        let compress = compressor(codec);
        let mut uncompressed_bytes = 0;
        let mut write = |mut page: Page| -> Result<_> {
            let size = page.buffer().len();
            if let Some(compress) = compress
                && let Page::DataPage { buf, .. } | Page::DictionaryPage { buf, .. } = &mut page
            {
                *buf = compress(buf)?.into();
            }
            let written = writer.write_page(CompressedPage::new(page, size))?;
            uncompressed_bytes += written.uncompressed_size;
            Ok(written)
        };
        let dictionary = dictionary.map(&mut write).transpose()?;
        let mut encodings = vec![Encoding::RLE, Encoding::PLAIN];
        encodings.extend(dictionary.as_ref().map(|_| Encoding::RLE_DICTIONARY));
        let mut offsets = OffsetIndexBuilder::new();
        let mut rows = 0;
        let mut values = 0;
        for page in pages {
            let written = write(Page::DataPage {
                buf: page.bytes.into(),
                num_values: page.values as u32,
                encoding: encodings[encodings.len() - 1],
                def_level_encoding: Encoding::RLE,
                rep_level_encoding: Encoding::RLE,
                statistics: None,
            })?;
            offsets.append_offset_and_size(written.offset as i64, written.bytes_written as i32);
            offsets.append_row_count(page.rows as i64);
            rows += page.rows;
            values += page.values;
        }
        let pages = Bytes::from(sink.into_inner()?);
        let metadata = ColumnChunkMetaData::builder(column)
            .set_compression(compress.map_or(Compression::UNCOMPRESSED, |_| codec))
            .set_encodings(encodings)
            .set_total_compressed_size(pages.len() as i64)
            .set_total_uncompressed_size(uncompressed_bytes as i64)
            .set_num_values(values as i64)
            .set_dictionary_page_offset(dictionary.as_ref().map(|_| 0))
            .set_data_page_offset(dictionary.map_or(0, |page| page.bytes_written as i64));
        let summary = ColumnCloseResult {
            bytes_written: pages.len() as u64,
            rows_written: rows as u64,
            metadata: metadata.build()?,
            bloom_filter: None,
            column_index: None,
            offset_index: Some(offsets.build()),
        };
        Ok(Self { pages, summary })
    }

    pub fn append_to(self, group: &mut SerializedRowGroupWriter<impl Write + Send>) -> Result<()> {
        Ok(group.append_column(&self.pages, self.summary)?)
    }
}

pub(super) fn can_compress(codec: Compression) -> bool {
    codec == Compression::UNCOMPRESSED || compressor(codec).is_some()
}

type Compress = fn(&[u8]) -> io::Result<Vec<u8>>;

/// The Parquet crate does not export its codecs, so the common ones are called here.
fn compressor(codec: Compression) -> Option<Compress> {
    Some(match codec {
        Compression::SNAPPY => |page| Ok(snap::raw::Encoder::new().compress_vec(page)?),
        Compression::ZSTD(_) => |page| zstd::bulk::compress(page, 1),
        Compression::LZ4_RAW => |page| Ok(lz4_flex::block::compress(page)),
        Compression::GZIP(_) => |page| {
            let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
            encoder.write_all(page)?;
            encoder.finish()
        },
        _ => return None,
    })
}

pub(super) fn push_varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// A page's levels come after their length.
pub(super) fn push_levels(page: &mut Vec<u8>, levels: &[u8]) {
    page.extend((levels.len() as u32).to_le_bytes());
    page.extend(levels);
}
