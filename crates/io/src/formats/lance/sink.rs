//! Writes a stream to a Lance dataset. Readers see all of it, in one commit, or none.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::datasource::sink::DataSink;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType};
use futures::TryStreamExt;
use sieve_lance::{Dataset, WriteMode, WriteTarget};

use super::vectorize::{conform, storable};
use crate::formats::stores;

pub struct LanceSink {
    /// Rows keep a table's schema. At a URI they get one that Lance can index.
    target: WriteTarget,
    schema: SchemaRef,
    mode: WriteMode,
}

impl LanceSink {
    pub fn at(uri: &str, schema: SchemaRef, mode: WriteMode) -> Self {
        Self {
            target: WriteTarget::Uri(uri.to_owned()),
            schema,
            mode,
        }
    }

    pub fn into_table(dataset: Dataset, schema: SchemaRef, mode: WriteMode) -> Self {
        Self {
            target: WriteTarget::Table(dataset),
            schema,
            mode,
        }
    }

    pub async fn write(
        &self,
        data: SendableRecordBatchStream,
        context: &TaskContext,
    ) -> Result<u64> {
        let (schema, batches) = match &self.target {
            WriteTarget::Table(_) => (Arc::clone(&self.schema), data),
            WriteTarget::Uri(_) => storable(data, context).await?,
        };
        let rows = Arc::new(AtomicU64::new(0));
        let (target, counter) = (Arc::clone(&schema), Arc::clone(&rows));
        let batches = batches.and_then(move |batch| {
            counter.fetch_add(batch.num_rows() as u64, Ordering::Relaxed);
            std::future::ready(conform(&batch, &target))
        });
        let uri = self.target.uri();
        let storage = stores::options_for(context.session_config(), uri);
        let stream = Box::pin(RecordBatchStreamAdapter::new(schema, batches));
        let written = sieve_lance::write(&self.target, self.mode, storage, stream).await;
        written.map_err(|error| error.context(format!("writing {uri}")))?;
        Ok(rows.load(Ordering::Relaxed))
    }
}

impl fmt::Debug for LanceSink {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "LanceSink({}, {:?})", self.target.uri(), self.mode)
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
