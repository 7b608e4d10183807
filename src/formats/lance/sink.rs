//! Writes a stream to a Lance dataset. Readers see all of it, in one commit, or none.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result};
use datafusion::datasource::sink::DataSink;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType};
use futures::TryStreamExt;
use lance::Dataset;
use lance::dataset::{InsertBuilder, WriteDestination, WriteMode, WriteParams};
use lance_io::object_store::{ObjectStoreParams, StorageOptionsAccessor};

use super::vectorize::{conform, storable};
use crate::formats::stores;

pub(super) struct LanceSink {
    uri: String,
    /// With a table, rows keep its schema. Otherwise they get one that Lance can index.
    table: Option<Arc<Dataset>>,
    schema: SchemaRef,
    mode: WriteMode,
}

impl LanceSink {
    pub fn at(uri: &str, schema: SchemaRef, mode: WriteMode) -> Self {
        Self {
            uri: uri.to_owned(),
            table: None,
            schema,
            mode,
        }
    }

    pub fn into_table(dataset: Arc<Dataset>, schema: SchemaRef, mode: WriteMode) -> Self {
        Self {
            uri: dataset.uri().to_owned(),
            table: Some(dataset),
            schema,
            mode,
        }
    }

    pub async fn write(
        &self,
        data: SendableRecordBatchStream,
        context: &TaskContext,
    ) -> Result<u64> {
        let (destination, schema, batches) = match &self.table {
            Some(dataset) => (
                WriteDestination::from(Arc::clone(dataset)),
                Arc::clone(&self.schema),
                data,
            ),
            None => {
                let (schema, batches) = storable(data, context).await?;
                (WriteDestination::from(self.uri.as_str()), schema, batches)
            }
        };
        let rows = Arc::new(AtomicU64::new(0));
        let (target, counter) = (Arc::clone(&schema), Arc::clone(&rows));
        let batches = batches.and_then(move |batch| {
            counter.fetch_add(batch.num_rows() as u64, Ordering::Relaxed);
            std::future::ready(conform(&batch, &target))
        });
        let options = stores::options_for(context.session_config(), &self.uri);
        let params = WriteParams {
            mode: self.mode,
            store_params: (!options.is_empty()).then(|| ObjectStoreParams {
                storage_options_accessor: Some(Arc::new(
                    StorageOptionsAccessor::with_static_options(options),
                )),
                ..Default::default()
            }),
            ..Default::default()
        };
        let stream: SendableRecordBatchStream =
            Box::pin(RecordBatchStreamAdapter::new(schema, batches));
        let written = InsertBuilder::new(destination)
            .with_params(&params)
            .execute_stream(stream)
            .await;
        written.map_err(|error| {
            DataFusionError::from(error).context(format!("writing {}", self.uri))
        })?;
        Ok(rows.load(Ordering::Relaxed))
    }
}

impl fmt::Debug for LanceSink {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "LanceSink({}, {:?})", self.uri, self.mode)
    }
}

impl DisplayAs for LanceSink {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{self:?}")
    }
}

#[async_trait]
impl DataSink for LanceSink {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    async fn write_all(
        &self,
        data: SendableRecordBatchStream,
        context: &Arc<TaskContext>,
    ) -> Result<u64> {
        self.write(data, context).await
    }
}
