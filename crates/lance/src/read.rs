//! Reads a dataset's rows: in order, or by address.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::logical_expr::{Expr, col, lit};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use lance::dataset::scanner::Scanner;
use lance::dataset::{ProjectionRequest, TakeBuilder};
use lance_core::datatypes::BlobHandling;
use lance_core::{ROW_ADDR, ROW_ID};

use crate::schema::holds_blobs;
use crate::{Dataset, Pending};

const MAX_BATCH_BYTES: usize = 32 << 20;

/// Which rows a scan reads.
pub enum Selection {
    Matching(Expr),
    /// By position among the live rows.
    Positions(Range<usize>),
}

/// Some consecutive live rows.
pub struct RowIds {
    /// What an index knows them by.
    pub ids: ScalarBuffer<u64>,
    /// The fragment's id in the high half, and the offset in it in the low half.
    pub addresses: ScalarBuffer<u64>,
}

pub struct FragmentRows {
    pub id: u64,
    /// With the deleted ones.
    pub stored: usize,
    /// Their offsets, ascending.
    pub deleted: Vec<u32>,
}

impl Dataset {
    /// Returns batches that hold at least `columns`, in table order. About `buffer_bytes` are read
    /// ahead, and a batch has at most about half as many.
    pub fn scan(
        &self,
        columns: &[&str],
        rows: Selection,
        buffer_bytes: u64,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let mut scanner = self.scanner(columns)?;
        scanner.io_buffer_size(buffer_bytes).batch_readahead(2);
        scanner.materialization_readahead_bytes(buffer_bytes);
        match rows {
            Selection::Matching(filter) => scanner.filter_expr(filter),
            // To Lance, a limit of 0 is no limit.
            Selection::Positions(range) if range.is_empty() => return Ok(stream::empty().boxed()),
            Selection::Positions(range) => {
                scanner.limit(Some(range.len() as i64), Some(range.start as i64))?
            }
        };
        let dataset = self.clone();
        let columns: Vec<String> = columns.iter().map(|&name| name.to_owned()).collect();
        let batches = async move {
            let batch_bytes = (buffer_bytes as usize / 2).min(MAX_BATCH_BYTES);
            scanner.batch_size(dataset.rows_within(&columns, batch_bytes).await?);
            Result::<_>::Ok(dataset.batches(scanner))
        };
        Ok(stream::once(batches).try_flatten().boxed())
    }

    /// Of every live row, in table order.
    pub fn row_ids(&self) -> Result<BoxStream<'static, Result<RowIds>>> {
        let mut scanner = self.scanner(&[])?;
        scanner.with_row_address().batch_size(64 * 1024);
        let split = |batch: RecordBatch| {
            let values = |name: &str| batch[name].as_primitive::<UInt64Type>().values().clone();
            RowIds {
                ids: values(ROW_ID),
                addresses: values(ROW_ADDR),
            }
        };
        Ok(self.batches(scanner).map_ok(split).boxed())
    }

    /// Of each fragment, in table order.
    pub fn fragment_rows(&self) -> Pending<'_, Vec<FragmentRows>> {
        Box::pin(async move {
            let mut all = Vec::new();
            for fragment in self.inner.get_fragments() {
                let deleted = fragment.get_deletion_vector().await?;
                all.push(FragmentRows {
                    id: fragment.id() as u64,
                    stored: fragment.physical_rows().await?,
                    deleted: deleted.iter().flat_map(|d| d.to_sorted_iter()).collect(),
                });
            }
            Ok(all)
        })
    }

    /// A batch of just `column`, at `addresses`. They must be in table order, and at least one.
    pub fn take(&self, column: &str, addresses: Vec<u64>) -> Pending<'static, RecordBatch> {
        let (dataset, column) = (self.clone(), column.to_owned());
        Box::pin(async move {
            let (field, count) = (dataset.field(&column)?, addresses.len());
            let batch = if holds_blobs(field) {
                // Lance's take gives where a blob is. Only its scan gives the bytes.
                let mut scanner = dataset.scanner(&[&column])?;
                let addresses = addresses.into_iter().map(lit).collect();
                scanner.filter_expr(col(ROW_ADDR).in_list(addresses, false));
                let batches: Vec<_> = dataset.batches(scanner).try_collect().await?;
                let schema = batches.first().map(RecordBatch::schema);
                concat_batches(schema.as_ref().unwrap_or(dataset.schema()), &batches)?
            } else if let Some(batch) = dataset.take_locally(field, &addresses).await? {
                batch
            } else {
                let inner = || Arc::clone(&dataset.inner);
                let schema = dataset.inner.schema().project_by_ids(&[field.id], true);
                let plan = ProjectionRequest::from_schema(schema).into_projection_plan(inner())?;
                let take = TakeBuilder::try_new_from_addresses(inner(), addresses, Arc::new(plan))?;
                take.execute().await?
            };
            // Lance drops the rows it cannot find, which would shift every later one.
            if batch.num_rows() != count {
                let uri = dataset.uri();
                return exec_err!("{uri} is damaged: rows are missing from '{column}'");
            }
            Ok(batch)
        })
    }

    /// The names of the data files that hold the row at `address`.
    pub fn data_files(&self, address: u64) -> Vec<String> {
        let fragment = self.inner.get_fragment((address >> 32) as usize);
        let files = fragment.iter().flat_map(|f| &f.metadata().files);
        files.map(|file| file.path.clone()).collect()
    }

    /// With no columns it reads row ids, so that its batches still have a length.
    pub(crate) fn scanner(&self, columns: &[&str]) -> Result<Scanner> {
        let ids = columns.iter().map(|column| Ok(self.field(column)?.id));
        let ids = ids.collect::<Result<Vec<i32>>>()?;
        let mut scanner = self.inner.scan();
        scanner.blob_handling(BlobHandling::AllBinary);
        if ids.is_empty() {
            scanner.empty_project()?.with_row_id();
        } else {
            scanner.project_with_schema(&self.inner.schema().project_by_ids(&ids, true))?;
        }
        Ok(scanner)
    }

    pub(crate) fn batches(&self, scanner: Scanner) -> BoxStream<'static, Result<RecordBatch>> {
        let uri = self.uri().to_owned();
        let batches = stream::once(async move { scanner.try_into_stream().await }).try_flatten();
        let explain = move |error| DataFusionError::from(error).context(format!("reading {uri}"));
        batches.map_err(explain).boxed()
    }
}
