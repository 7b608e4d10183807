//! Reads row groups of one Parquet file, for tables that DataFusion's scan cannot give.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::parquet::arrow::ProjectionMask;
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use serde::{Deserialize, Serialize};

use super::footer::fetch_metadata;
use super::pages::Pages;
use super::sizes::DecodedSize;
use super::types::with_microseconds;
use crate::formats::batches::{BatchIter, SMALL_BYTES, Wanted};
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
    let batches = ParquetRecordBatchReaderBuilder::new_with_metadata(pages, metadata.clone())
        .with_projection(mask.clone())
        .with_row_groups(vec![at])
        .with_batch_size(size.batch_rows(SMALL_BYTES))
        .build()
        .map_err(|error| file.unreadable(error))?;
    Ok(Box::new(batches.map(move |batch| {
        batch.map_err(|error| file.unreadable(error))
    })))
}
