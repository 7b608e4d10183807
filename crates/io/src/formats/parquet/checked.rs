//! Makes DataFusion's Parquet scan fail if a file has changed since it was listed.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{
    CachedParquetFileReaderFactory, ParquetFileMetrics, ParquetFileReaderFactory,
};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::{ParquetError, Result as ParquetResult};
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet};
use futures::FutureExt;
use futures::future::BoxFuture;
use object_store::ObjectStore;

use crate::formats::file::DataFile;

/// Each file of the scan must have its [`DataFile`] as an extension.
#[derive(Debug)]
pub(super) struct CheckedReaders {
    store: Arc<dyn ObjectStore>,
    stock: CachedParquetFileReaderFactory,
}

impl CheckedReaders {
    pub fn new(runtime: &RuntimeEnv, url: &ObjectStoreUrl) -> Result<Self> {
        let store = runtime.object_store(url)?;
        let footers = runtime.cache_manager.get_file_metadata_cache();
        let stock = CachedParquetFileReaderFactory::new(Arc::clone(&store), footers);
        Ok(Self { store, stock })
    }
}

impl ParquetFileReaderFactory for CheckedReaders {
    fn create_reader(
        &self,
        partition: usize,
        scanned: PartitionedFile,
        footer_hint: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        let file = scanned.extension::<DataFile>().cloned();
        let file = file.ok_or_else(|| internal_datafusion_err!("a file has no version"))?;
        Ok(Box::new(CheckedReader {
            bytes_scanned: ParquetFileMetrics::new(partition, &file.location, metrics)
                .bytes_scanned,
            footer: (self.stock).create_reader(partition, scanned, footer_hint, metrics)?,
            store: Arc::clone(&self.store),
            file,
        }))
    }
}

struct CheckedReader {
    file: DataFile,
    store: Arc<dyn ObjectStore>,
    /// DataFusion's own reader, which has the footer in its cache.
    footer: Box<dyn AsyncFileReader + Send>,
    bytes_scanned: Count,
}

impl AsyncFileReader for CheckedReader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        async move { Ok(self.get_byte_ranges(vec![range]).await?.remove(0)) }.boxed()
    }

    fn get_byte_ranges(
        &mut self,
        ranges: Vec<Range<u64>>,
    ) -> BoxFuture<'_, ParquetResult<Vec<Bytes>>> {
        async move {
            let fetched = self.file.fetch(self.store.as_ref(), &ranges).await;
            let fetched = fetched.map_err(|error| ParquetError::External(Box::new(error)))?;
            self.bytes_scanned.add(fetched.iter().map(Bytes::len).sum());
            Ok(fetched)
        }
        .boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        options: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        async move {
            let footer = self.footer.get_metadata(options).await;
            if footer.is_err() {
                let checked = self.file.check_unchanged(self.store.as_ref()).await;
                checked.map_err(|error| ParquetError::External(Box::new(error)))?;
            }
            footer
        }
        .boxed()
    }
}
