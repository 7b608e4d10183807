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
use futures::StreamExt;
use sieve_lance::{StagedWrite, WriteMode, WriteTarget};

use super::fit::{check_legacy, widen_if_narrow, with_wide_keys};
use super::vectorize::{conform, storable};
use crate::formats::stores;

pub struct LanceSink {
    target: WriteTarget,
    schema: SchemaRef,
    mode: WriteMode,
    /// Whether the columns are given types that Lance can store and index.
    chooses_types: bool,
}

impl LanceSink {
    /// Writes a dataset whose columns are those of the rows.
    pub fn at(uri: &str, schema: SchemaRef, mode: WriteMode) -> Self {
        Self {
            target: WriteTarget::Uri(uri.to_owned()),
            schema,
            mode,
            chooses_types: true,
        }
    }

    /// Writes rows of `schema`, which Lance must be able to store.
    pub fn new(target: WriteTarget, schema: SchemaRef, mode: WriteMode) -> Self {
        Self {
            target,
            schema,
            mode,
            chooses_types: false,
        }
    }

    /// Writes and commits `data`, and returns the count of its rows.
    pub async fn write(
        &self,
        data: SendableRecordBatchStream,
        context: &TaskContext,
    ) -> Result<u64> {
        let (staged, rows) = self.stage(data, context).await?;
        staged.commit().await?;
        Ok(rows)
    }

    /// Writes `data` to files that no version refers to yet, and returns the count of its rows too.
    pub async fn stage(
        &self,
        data: SendableRecordBatchStream,
        context: &TaskContext,
    ) -> Result<(StagedWrite, u64)> {
        // The table is opened before any row is read, so that the commit notices every change since.
        let target = match &self.target {
            WriteTarget::Uri(uri) if self.mode == WriteMode::Overwrite => {
                let existing = super::open_if_any(context, uri).await?;
                existing.map_or_else(|| self.target.clone(), WriteTarget::Table)
            }
            WriteTarget::Table(dataset) if self.mode != WriteMode::Overwrite => {
                WriteTarget::Table(widen_if_narrow(dataset.clone()).await?)
            }
            other => other.clone(),
        };
        let is_legacy = self.mode != WriteMode::Overwrite
            && matches!(&target, WriteTarget::Table(dataset) if dataset.is_legacy());
        let (schema, batches) = if self.chooses_types {
            storable(data, context).await?
        } else if is_legacy {
            (Arc::clone(&self.schema), data)
        } else {
            (with_wide_keys(&self.schema), data)
        };
        let rows = Arc::new(AtomicU64::new(0));
        let counter = Arc::clone(&rows);
        let stored = Arc::clone(&schema);
        let batches = batches.map(move |batch| {
            let batch = conform(&batch?, &stored)?;
            if is_legacy {
                check_legacy(&batch)?;
            }
            counter.fetch_add(batch.num_rows() as u64, Ordering::Relaxed);
            Ok(batch)
        });
        let uri = self.target.uri();
        let storage = stores::options_for(context.session_config(), uri);
        let stream = Box::pin(RecordBatchStreamAdapter::new(schema, batches));
        let staged = StagedWrite::new(target, self.mode, storage, stream).await;
        let staged = staged.map_err(|error| error.context(format!("writing {uri}")))?;
        Ok((staged, rows.load(Ordering::Relaxed)))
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
