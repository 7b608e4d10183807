//! Reads row groups of one Parquet file, for tables that DataFusion's scan cannot give.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::arrow::async_reader::ParquetObjectReader;
use datafusion::parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};
use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::types::with_microseconds;
use crate::formats::file::{BATCH_ROWS, BatchIter, DataFile, Storage};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::formats) struct ParquetDecoder {
    pub(super) row_groups: Range<usize>,
    /// The INT96 columns to read as microseconds.
    pub(super) microseconds: Vec<usize>,
}

impl ParquetDecoder {
    /// Those of the file's columns that `wanted` names.
    pub fn read<'a>(
        &self,
        storage: &'a Storage,
        file: &'a DataFile,
        wanted: &Schema,
    ) -> Result<BatchIter<'a>> {
        self.read_masked(storage, file, |metadata| {
            let fields = metadata.schema().fields();
            let is_wanted = |at: &usize| wanted.fields().find(fields[*at].name()).is_some();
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
        let mut reader = ParquetObjectReader::new(storage.store(file)?, file.store_path()?)
            .with_file_size(file.stored_bytes);
        let loading = ArrowReaderMetadata::load_async(&mut reader, ArrowReaderOptions::new());
        let mut metadata = storage.wait(loading).map_err(failure)?;
        if !self.microseconds.is_empty() {
            let schema = with_microseconds(metadata.schema(), &self.microseconds);
            let options = ArrowReaderOptions::new().with_schema(Arc::new(schema));
            metadata = ArrowReaderMetadata::try_new(Arc::clone(metadata.metadata()), options)
                .map_err(failure)?;
        }
        let mask = mask(&metadata);
        let mut stream = ParquetRecordBatchStreamBuilder::new_with_metadata(reader, metadata)
            .with_projection(mask)
            .with_row_groups(self.row_groups.clone().collect())
            .with_batch_size(BATCH_ROWS)
            .build()
            .map_err(failure)?;
        let batches = std::iter::from_fn(move || storage.wait(stream.next()));
        Ok(Box::new(batches.map(move |batch| batch.map_err(failure))))
    }
}
