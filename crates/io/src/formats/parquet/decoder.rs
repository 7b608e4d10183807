//! Reads row groups of one Parquet file, for tables that DataFusion's scan cannot give.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchReader};
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::common::Result;
use datafusion::parquet::arrow::ProjectionMask;
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use serde::{Deserialize, Serialize};
use sieve_runtime::{batch_of, cast};

use super::footer::fetch_metadata;
use super::pages::Pages;
use super::sizes::{DecodedSize, largest_repeated_value};
use super::types::{with_microseconds, with_views};
use crate::formats::batches::{BATCH_BYTES, BatchIter, SMALL_BYTES, Wanted};
use crate::formats::file::DataFile;
use crate::formats::storage::Storage;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::formats) struct ParquetDecoder {
    pub(super) row_groups: Range<usize>,
    /// The INT96 columns to read as microseconds.
    pub(super) microseconds: Vec<usize>,
}

impl ParquetDecoder {
    /// Reads those of the file's columns that are `wanted`.
    pub fn read<'a>(
        &self,
        storage: &'a Storage,
        file: &'a DataFile,
        wanted: &Wanted,
    ) -> Result<BatchIter<'a>> {
        self.read_masked(storage, file, |metadata| {
            let fields = metadata.schema().fields();
            let is_wanted = |at: &usize| wanted.contains(fields[*at].name().as_str());
            ProjectionMask::roots(
                metadata.parquet_schema(),
                (0..fields.len()).filter(is_wanted),
            )
        })
    }

    pub(super) fn read_masked<'a>(
        &self,
        storage: &'a Storage,
        file: &'a DataFile,
        mask: impl FnOnce(&ArrowReaderMetadata) -> ProjectionMask,
    ) -> Result<BatchIter<'a>> {
        let failure = move |error| file.unreadable(error);
        let footer = fetch_metadata(storage, file)?;
        let metadata = ArrowReaderMetadata::try_new(footer, ArrowReaderOptions::new());
        let mut metadata = metadata.map_err(failure)?;
        if !self.microseconds.is_empty() {
            let schema = with_microseconds(metadata.schema(), &self.microseconds);
            let options = ArrowReaderOptions::new().with_schema(Arc::new(schema));
            metadata = ArrowReaderMetadata::try_new(Arc::clone(metadata.metadata()), options)
                .map_err(failure)?;
        }
        let mask = mask(&metadata);
        let open = move |at| read_row_group(storage, file, &metadata, &mask, at);
        let mut groups = self.row_groups.clone().map(open);
        // The first is opened at once, so that a projection that cannot be read fails here.
        let first = groups.next().transpose()?;
        let rest = groups
            .flat_map(|group| group.unwrap_or_else(|error| Box::new(std::iter::once(Err(error)))));
        Ok(Box::new(first.into_iter().flatten().chain(rest)))
    }
}

fn read_row_group<'a>(
    storage: &Storage,
    file: &'a DataFile,
    metadata: &ArrowReaderMetadata,
    mask: &ProjectionMask,
    at: usize,
) -> Result<BatchIter<'a>> {
    let group = metadata.metadata().row_group(at);
    let leaves = (0..group.num_columns()).filter(|&leaf| mask.leaf_included(leaf));
    let chunks: Vec<_> = leaves.map(|leaf| group.column(leaf)).collect();
    let sizes = (chunks.iter()).map(|chunk| DecodedSize::of(chunk, group.num_rows()));
    let size = sizes.fold(DecodedSize::default(), DecodedSize::beside);
    let pages = Pages::open(storage, file, &chunks)?;
    let reader = |metadata: ArrowReaderMetadata| {
        ParquetRecordBatchReaderBuilder::new_with_metadata(pages.clone(), metadata)
            .with_projection(mask.clone())
            .with_row_groups(vec![at])
            .with_batch_size(size.batch_rows(SMALL_BYTES))
            .build()
            .map_err(|error| file.unreadable(error))
    };
    let mut batches = reader(metadata.clone())?;
    let schema = batches.schema();
    if let Some(viewed) = viewing_large_dictionaries(metadata, mask, at) {
        batches = reader(viewed)?;
    }
    Ok(Box::new(batches.map(move |batch| {
        in_types(batch.map_err(|error| file.unreadable(error))?, &schema)
    })))
}

/// The Parquet crate copies a whole dictionary out of its page unless the values are read as views, and pyarrow puts as
/// many as 1,024 pictures in one. So this reads as views the columns of row group `at` that have a large one, if any do.
fn viewing_large_dictionaries(
    metadata: &ArrowReaderMetadata,
    mask: &ProjectionMask,
    at: usize,
) -> Option<ArrowReaderMetadata> {
    let group = metadata.metadata().row_group(at);
    let is_large = |&leaf: &usize| {
        mask.leaf_included(leaf) && largest_repeated_value(group.column(leaf)) > BATCH_BYTES as u64
    };
    let large = Vec::from_iter((0..group.num_columns()).filter(is_large));
    if large.is_empty() {
        return None;
    }
    let schema = Arc::new(with_views(metadata.schema(), &large));
    let options = ArrowReaderOptions::new().with_schema(schema);
    ArrowReaderMetadata::try_new(Arc::clone(metadata.metadata()), options).ok()
}

/// Copies the values of any views in `batch` into the types of `schema`, so that the batch keeps no page alive.
fn in_types(batch: RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    if batch.schema_ref().fields() == schema.fields() {
        return Ok(batch);
    }
    let convert = |(column, field): (&ArrayRef, &FieldRef)| cast(column, field.data_type());
    let columns = batch.columns().iter().zip(schema.fields()).map(convert);
    batch_of(schema, columns.collect::<Result<_, _>>()?, batch.num_rows())
}
