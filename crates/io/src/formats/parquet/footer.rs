//! What a Parquet file's footer says, less what cannot be trusted.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, RecordBatch, make_array};
use datafusion::arrow::datatypes::{DataType, Int64Type, Schema, SchemaRef, TimeUnit};
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, DataFusionError, Result, plan_err};
use datafusion::datasource::physical_plan::parquet::Int96Coercer;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::parquet::arrow::{ProjectionMask, parquet_to_arrow_schema};
use datafusion::parquet::file::metadata::ParquetMetaData;
use sieve_runtime::cast;

use super::decoder::ParquetDecoder;
use super::sizes::DecodedSize;
use super::types::{int96_without_unit, with_annotations, with_microseconds};
use crate::formats::file::DataFile;
use crate::formats::storage::Storage;

/// Our reader takes row groups in runs of about this size, so that several cores can share a file.
const RUN_BYTES: i64 = 32 << 20;
/// This much of a file's end holds most footers, so that one request fetches them.
const FOOTER_HINT: usize = 512 << 10;

#[derive(Debug)]
pub(in crate::formats) struct Footer {
    pub schema: SchemaRef,
    pub rows: usize,
    /// A decoder for each run of row groups, and the rows before that run.
    pub runs: Vec<(ParquetDecoder, usize)>,
    pub(super) sizes: HashMap<String, DecodedSize>,
    pub(super) statistics: HashMap<String, ColumnStatistics>,
    pub(super) int96: Int96Reading,
}

/// What DataFusion's scan, which has one setting for all INT96 columns, needs for a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Int96Reading {
    Absent,
    Nanoseconds,
    Microseconds,
    /// No setting gives the right types.
    Mixed,
}

impl Footer {
    pub fn blank_columns(&self) -> Vec<String> {
        let columns = self.statistics.iter();
        let blank = columns.filter(|(_, known)| known.null_count == Precision::Exact(self.rows));
        blank.map(|(name, _)| name.clone()).collect()
    }
}

/// Reads the footer, or takes it from the session's cache.
pub(in crate::formats) fn fetch_metadata(
    storage: &Storage,
    file: &DataFile,
) -> Result<Arc<ParquetMetaData>> {
    let store = storage.store(file)?;
    let object = file.object_meta()?;
    let cache = storage.runtime.cache_manager.get_file_metadata_cache();
    let fetcher = DFParquetMetadata::new(store.as_ref(), &object)
        .with_metadata_size_hint(Some(FOOTER_HINT))
        .with_file_metadata_cache(Some(cache));
    let fetched = storage.wait(fetcher.fetch_metadata());
    if fetched.is_err() {
        storage.wait(file.check_unchanged(store.as_ref()))?;
    }
    fetched.map_err(|error| match error {
        DataFusionError::ObjectStore(error) => file.unreadable(error),
        error if error.to_string().contains("encrypted") => {
            file.unreadable("it is encrypted; decrypt it first")
        }
        error => file.damaged(error),
    })
}

pub(in crate::formats) fn survey(storage: &Storage, file: &DataFile) -> Result<Footer> {
    let metadata = fetch_metadata(storage, file)?;
    // A page holds fewer than 2^31 values, and takes at least a byte. DataFusion would answer
    // `count(*)` with any number, and overflows when it multiplies a huge one by a column's width.
    let most_rows = file.stored_bytes.saturating_mul(1 << 31);
    let mut groups = metadata.row_groups().iter();
    if groups.any(|group| !u64::try_from(group.num_rows()).is_ok_and(|rows| rows <= most_rows)) {
        return Err(file.damaged("its footer counts more rows than it can hold"));
    }
    let about = metadata.file_metadata();
    let stock = parquet_to_arrow_schema(about.schema_descr(), about.key_value_metadata());
    let stock = Arc::new(stock.map_err(|error| file.unreadable(error))?);

    let mut microseconds = Vec::new();
    // Spark writes no finer unit, and is the writer of most INT96 files.
    let is_from_spark = (stock.metadata().keys()).any(|key| key.starts_with("org.apache.spark"));
    for column in int96_without_unit(about) {
        if is_from_spark || fits_microseconds(storage, file, &metadata, column)? {
            microseconds.push(column);
        }
    }
    let schema = with_microseconds(&stock, &microseconds);
    let coerced = Int96Coercer::new(about.schema_descr(), &stock, &TimeUnit::Microsecond).coerce();
    let types = |schema: &Schema| -> Vec<DataType> {
        let fields = schema.fields().iter();
        fields.map(|field| field.data_type().clone()).collect()
    };
    let int96 = match coerced {
        None => Int96Reading::Absent,
        Some(_) if microseconds.is_empty() => Int96Reading::Nanoseconds,
        Some(coerced) if types(&coerced) == types(&schema) => Int96Reading::Microseconds,
        Some(_) => Int96Reading::Mixed,
    };
    let (runs, rows) = runs(&metadata, &microseconds);
    // The Parquet crate caps its batches at the footer's count, and so would read nothing.
    if rows > 0 && about.num_rows() <= 0 {
        return plan_err!(
            "the footer of {file} counts no rows, but its row groups have {rows}; save it again with pyarrow"
        );
    }
    Ok(Footer {
        schema: Arc::new(with_annotations(&schema, about)),
        rows,
        runs,
        sizes: DecodedSize::by_column(metadata.row_groups()),
        statistics: statistics(&metadata, &stock),
        int96,
    })
}

/// Groups the row groups into runs, and counts the rows of them all.
fn runs(
    metadata: &ParquetMetaData,
    microseconds: &[usize],
) -> (Vec<(ParquetDecoder, usize)>, usize) {
    let mut runs = Vec::<(ParquetDecoder, usize)>::new();
    let mut rows = 0_usize;
    let mut bytes = 0_i64;
    for (at, group) in metadata.row_groups().iter().enumerate() {
        match runs.last_mut() {
            Some((run, _)) if bytes < RUN_BYTES => run.row_groups.end = at + 1,
            _ => {
                let decoder = ParquetDecoder {
                    row_groups: at..at + 1,
                    microseconds: microseconds.to_vec(),
                };
                runs.push((decoder, rows));
                bytes = 0;
            }
        }
        bytes = bytes.saturating_add(group.total_byte_size());
        rows = rows.saturating_add(group.num_rows() as usize);
    }
    (runs, rows)
}

/// DataFusion takes statistics at their word: it answers `min` and `max` from them, and replaces a
/// column whose minimum equals its maximum. So they are kept only where they cover every value.
/// Those of floats leave out NaN, and a writer may give none for some row groups.
fn statistics(metadata: &ParquetMetaData, schema: &SchemaRef) -> HashMap<String, ColumnStatistics> {
    let Ok(all) = DFParquetMetadata::statistics_from_parquet_metadata(metadata, schema) else {
        return HashMap::new();
    };
    let leaves = metadata.file_metadata().schema_descr().columns().iter();
    let top_level: HashMap<&str, usize> = (leaves.enumerate())
        .filter(|(_, leaf)| leaf.path().parts().len() == 1 && leaf.max_rep_level() == 0)
        .map(|(at, leaf)| (leaf.name(), at))
        .collect();
    let mut trusted = HashMap::new();
    for (field, mut known) in schema.fields().iter().zip(all.column_statistics) {
        let Some(&leaf) = top_level.get(field.name().as_str()) else {
            continue;
        };
        // A constant in its place would have none of the categories that no row uses.
        if matches!(field.data_type(), DataType::Dictionary(..)) {
            continue;
        }
        let mut has_counts = true;
        let mut has_bounds = !super::float_statistics::is_float(field);
        for group in metadata.row_groups() {
            let stored = group.column(leaf).statistics();
            let nulls = stored.and_then(|stored| stored.null_count_opt());
            has_counts &= nulls.is_some();
            has_bounds &= nulls == Some(group.num_rows() as u64)
                || stored.is_some_and(|s| s.min_bytes_opt().and(s.max_bytes_opt()).is_some());
        }
        if !has_counts {
            known.null_count = Precision::Absent;
        }
        if !has_bounds {
            known.min_value = Precision::Absent;
            known.max_value = Precision::Absent;
        }
        trusted.insert(field.name().clone(), known);
    }
    trusted
}

/// INT96 has both the range of microseconds and the precision of nanoseconds, and Arrow's types
/// have one or the other. So the column is read both ways, to see which loses nothing.
fn fits_microseconds(
    storage: &Storage,
    file: &DataFile,
    metadata: &ParquetMetaData,
    column: usize,
) -> Result<bool> {
    let read = |microseconds| {
        let row_groups = 0..metadata.num_row_groups();
        let decoder = ParquetDecoder {
            row_groups,
            microseconds,
        };
        decoder.read_masked(storage, file, |own| {
            ProjectionMask::leaves(own.parquet_schema(), [column])
        })
    };
    let mut is_fine = false;
    let mut is_far = false;
    // A map's value cannot be read without its key. Spark's unit is then the likeliest.
    let (Ok(nanoseconds), Ok(microseconds)) = (read(Vec::new()), read(vec![column])) else {
        return Ok(true);
    };
    for (nanoseconds, microseconds) in nanoseconds.zip(microseconds) {
        let nanoseconds = leaf_values(&nanoseconds?)?;
        let microseconds = leaf_values(&microseconds?)?;
        for (nanos, micros) in nanoseconds.into_iter().zip(microseconds) {
            is_fine |= nanos != micros.wrapping_mul(1000);
            is_far |= micros.checked_mul(1000).is_none();
        }
    }
    if is_fine && is_far {
        let path = metadata
            .file_metadata()
            .schema_descr()
            .column(column)
            .path()
            .string();
        return plan_err!(
            "column '{path}' of {file} has INT96 timestamps with nanoseconds, and others outside the years 1677 to 2262, \
             and no type holds both; save it again in microseconds"
        );
    }
    Ok(!is_fine)
}

/// Collects the numbers in a batch that has one column of timestamps, at any depth.
fn leaf_values(batch: &RecordBatch) -> Result<Vec<i64>> {
    let Some(mut data) = batch.columns().first().map(|column| column.to_data()) else {
        return Ok(Vec::new());
    };
    while let Some(child) = data.child_data().first().cloned() {
        data = child;
    }
    let numbers = cast(&make_array(data), &DataType::Int64)?;
    Ok(numbers
        .as_primitive::<Int64Type>()
        .iter()
        .flatten()
        .collect())
}
