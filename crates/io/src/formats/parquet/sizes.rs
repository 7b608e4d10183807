//! How many rows of a Parquet file make a batch, going by the sizes in its footer.
//!
//! The Parquet crate cuts batches only by rows, and fails when a column of a batch passes 2 GiB
//! (<https://github.com/apache/arrow-rs/issues/7973>).

use std::collections::HashMap;

use datafusion::parquet::basic::{Encoding, Type};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};

use crate::formats::batches::{UNEVEN_BATCH_ROWS, batch_rows};

/// A column of this size is well within 32-bit offsets.
pub(super) const MAX_COLUMN_BYTES: u64 = 1 << 30;
/// Writers end a page at about this size.
const USUAL_PAGE_BYTES: u64 = 1 << 20;

/// The decoded size of some columns, in the row group where it is greatest.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct DecodedSize {
    /// The bytes of the whole row group.
    pub group_bytes: u64,
    /// The bytes of an average row.
    row_bytes: u64,
    /// The bytes that may be spread unevenly over the rows.
    uneven_bytes: u64,
    /// An older writer does not say how large a dictionary's column is when decoded. Each row may
    /// then repeat a value of up to this size.
    repeated_bytes: u64,
}

impl DecodedSize {
    /// Returns the size of each top-level column of `groups`, by name.
    pub fn by_column(groups: &[RowGroupMetaData]) -> HashMap<String, Self> {
        let mut columns = HashMap::<String, Self>::new();
        let leaves = groups.first().map_or(&[][..], RowGroupMetaData::columns);
        for (at, leaf) in leaves.iter().enumerate() {
            let sizes = (groups.iter()).map(|group| Self::of(group.column(at), group.num_rows()));
            let name = leaf.column_path().parts().first().cloned();
            let column = columns.entry(name.unwrap_or_default()).or_default();
            *column = column.beside(sizes.fold(Self::default(), Self::greatest));
        }
        columns
    }

    pub fn of(chunk: &ColumnChunkMetaData, rows: i64) -> Self {
        let count = |number: i64| u64::try_from(number).unwrap_or(0);
        let values = count(chunk.num_values());
        let stored = count(chunk.uncompressed_size());
        let width = match chunk.column_type() {
            Type::BOOLEAN => 1,
            Type::INT32 | Type::FLOAT | Type::BYTE_ARRAY => 4,
            Type::INT64 | Type::INT96 | Type::DOUBLE => 8,
            Type::FIXED_LEN_BYTE_ARRAY => count(chunk.column_descr().type_length().into()),
        };
        let mut bytes = values.saturating_mul(width);
        let mut repeated_bytes = 0;
        let is_byte_array = chunk.column_type() == Type::BYTE_ARRAY;
        if is_byte_array {
            let decoded = chunk.unencoded_byte_array_data_bytes().map(count);
            bytes = bytes.saturating_add(decoded.unwrap_or(0).max(stored));
            if decoded.is_none() {
                repeated_bytes = largest_repeated_value(chunk).min(stored);
            }
        }
        // Lists that divide evenly among the rows are taken for vectors of one length.
        let is_even = !is_byte_array && values.is_multiple_of(count(rows));
        Self {
            group_bytes: bytes,
            row_bytes: bytes / count(rows).max(1),
            uneven_bytes: if is_even { 0 } else { bytes },
            repeated_bytes,
        }
    }

    /// Returns the size of these columns and of `other` columns together.
    pub fn beside(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }

    /// Returns a size that covers both these rows and `other` rows.
    pub fn greatest(self, other: Self) -> Self {
        self.combine(other, u64::max)
    }

    fn combine(self, other: Self, merge: fn(u64, u64) -> u64) -> Self {
        Self {
            group_bytes: merge(self.group_bytes, other.group_bytes),
            row_bytes: merge(self.row_bytes, other.row_bytes),
            uneven_bytes: merge(self.uneven_bytes, other.uneven_bytes),
            repeated_bytes: self.repeated_bytes.max(other.repeated_bytes),
        }
    }

    /// Returns the rows of a batch. It has the usual size on average, and is made smaller if it
    /// could pass `most_bytes` at worst.
    pub fn batch_rows(self, most_bytes: u64) -> usize {
        let mut rows = batch_rows(self.row_bytes);
        if self.uneven_bytes > most_bytes {
            rows = rows.min(UNEVEN_BATCH_ROWS);
        }
        let repeats_within = |bytes: u64| (bytes / self.repeated_bytes.max(1)) as usize;
        rows.min(repeats_within(most_bytes).max(UNEVEN_BATCH_ROWS))
            .min(repeats_within(MAX_COLUMN_BYTES).max(1))
    }
}

/// Estimates the largest value that `chunk` may store once for many rows, which is the size of its dictionary.
pub(super) fn largest_repeated_value(chunk: &ColumnChunkMetaData) -> u64 {
    if let Some(start) = chunk.dictionary_page_offset()
        && (1..chunk.data_page_offset()).contains(&start)
    {
        let ratio = chunk.uncompressed_size() as f64 / chunk.compressed_size().max(1) as f64;
        return ((chunk.data_page_offset() - start) as f64 * ratio) as u64;
    }
    let shares_values = |encoding| {
        matches!(
            encoding,
            Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY | Encoding::DELTA_BYTE_ARRAY
        )
    };
    if chunk.encodings().any(shares_values) {
        USUAL_PAGE_BYTES
    } else {
        0
    }
}
