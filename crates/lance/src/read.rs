//! Reads a dataset's rows: in order, or by address.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::{concat, concat_batches};
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::logical_expr::{Expr, col, lit};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use lance::dataset::scanner::Scanner;
use lance::dataset::{ProjectionRequest, TakeBuilder};
use lance_core::datatypes::{BlobHandling, Field};
use lance_core::{ROW_ADDR, ROW_ID};

use crate::errors::{pending, readable};
use crate::row_widths::rows_in;
use crate::schema::{holds_blobs, without_narrow_dictionaries};
use crate::{Dataset, Pending};

const MAX_BATCH_BYTES: usize = 32 << 20;
/// From this width on, a filter is run first, and the rows that pass it are then read a few at a time.
const WIDE_ROW_BYTES: usize = 16 << 10;

/// Which rows a scan reads.
pub enum Selection {
    Matching(Expr),
    /// The rows at these positions among the live rows.
    Positions(Range<usize>),
}

/// Some consecutive live rows.
pub struct RowIds {
    /// An index refers to the rows by these.
    pub ids: ScalarBuffer<u64>,
    /// Each has the fragment's id in the high half, and the offset in it in the low half.
    pub addresses: ScalarBuffer<u64>,
}

pub struct FragmentRows {
    pub id: u64,
    /// The count of rows, including the deleted ones.
    pub stored: usize,
    /// The offsets of the deleted rows, in ascending order.
    pub deleted: Vec<u32>,
}

/// Lance reads all that a scan wants of a page at once, whatever its `io_buffer_size`, and a table
/// that was written from one large batch has pages of gigabytes. So a scan is made of many short ones.
struct Scan {
    dataset: Dataset,
    columns: Vec<String>,
    buffer_bytes: usize,
}

impl Scan {
    async fn start(self, rows: Selection) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let batch_bytes = (self.buffer_bytes / 2).min(MAX_BATCH_BYTES);
        let row_bytes = self.dataset.row_bytes(&self.columns, batch_bytes).await?;
        let batch_rows = rows_in(batch_bytes, row_bytes);
        let step = (self.buffer_bytes / row_bytes).max(1);
        let parts = match rows {
            Selection::Positions(all) => {
                let end = all.end;
                let part = move |start: usize| Selection::Positions(start..end.min(start + step));
                stream::iter(all.step_by(step).map(part).map(Ok)).boxed()
            }
            Selection::Matching(filter) if row_bytes >= WIDE_ROW_BYTES => {
                let mut scanner = self.dataset.scanner(&[])?;
                scanner.with_row_address().filter_expr(filter);
                let cut = move |batch: RecordBatch| {
                    let addresses = batch[ROW_ADDR].as_primitive::<UInt64Type>().values();
                    let parts = addresses.chunks(batch_rows).map(at_addresses);
                    let parts: Vec<Result<Selection>> =
                        parts.map(Selection::Matching).map(Ok).collect();
                    stream::iter(parts)
                };
                self.dataset
                    .batches(scanner)
                    .map_ok(cut)
                    .try_flatten()
                    .boxed()
            }
            matching => stream::iter([Ok(matching)]).boxed(),
        };
        let read = move |part: Result<Selection>| self.read(part?, batch_rows);
        Ok(parts.map(read).try_flatten().boxed())
    }

    fn read(
        &self,
        rows: Selection,
        batch_rows: usize,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let columns: Vec<&str> = self.columns.iter().map(String::as_str).collect();
        let mut scanner = self.dataset.scanner(&columns)?;
        scanner.batch_size(batch_rows).batch_readahead(2);
        scanner.io_buffer_size(self.buffer_bytes as u64);
        match rows {
            Selection::Matching(filter) => scanner.filter_expr(filter),
            Selection::Positions(range) => {
                scanner.limit(Some(range.len() as i64), Some(range.start as i64))?
            }
        };
        Ok(self.dataset.batches(scanner))
    }
}

/// Returns a filter that Lance runs as a take.
fn at_addresses(addresses: &[u64]) -> Expr {
    col(ROW_ADDR).in_list(addresses.iter().copied().map(lit).collect(), false)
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
        let scan = Scan {
            dataset: self.clone(),
            columns: columns.iter().map(|&name| name.to_owned()).collect(),
            buffer_bytes: buffer_bytes as usize,
        };
        let batches = stream::once(scan.start(rows)).try_flatten();
        Ok(batches.map_err(readable::<DataFusionError>).boxed())
    }

    /// Reads the ids of every live row, in table order.
    pub fn row_ids(&self) -> Result<BoxStream<'static, Result<RowIds>>> {
        let mut scanner = self.scanner(&[]).map_err(readable)?;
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

    /// Reads which rows each fragment has, in table order.
    pub fn fragment_rows(&self) -> Pending<'_, Vec<FragmentRows>> {
        pending(async move {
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

    /// Reads `column` at `addresses`, which must be in table order. There must be at least one.
    /// A dictionary with keys of under 32 bits is read as its plain values.
    pub fn take(&self, column: &str, addresses: Vec<u64>) -> Pending<'static, RecordBatch> {
        let dataset = self.clone();
        let column = column.to_owned();
        pending(async move {
            let field = dataset.field(&column)?;
            let count = addresses.len();
            let batch = if holds_blobs(field) {
                // Lance's take gives where a blob is. Only its scan gives the bytes.
                let mut scanner = dataset.scanner(&[&column])?;
                scanner.filter_expr(at_addresses(&addresses));
                let batches: Vec<_> = dataset.batches(scanner).try_collect().await?;
                let schema = batches.first().map(RecordBatch::schema);
                concat_batches(schema.as_ref().unwrap_or(dataset.schema()), &batches)?
            } else if let Some(batch) = dataset.take_locally(field, &addresses).await? {
                batch
            } else if without_narrow_dictionaries(&field.data_type()) != field.data_type() {
                dataset.take_unpacked(field, &addresses).await?
            } else {
                dataset.take_by_lance(field, addresses).await?
            };
            // Lance drops the rows it cannot find, which would shift every later one.
            if batch.num_rows() != count {
                let uri = dataset.uri();
                return exec_err!("{uri} is damaged: rows are missing from '{column}'");
            }
            Ok(batch)
        })
    }

    async fn take_by_lance(&self, field: &Field, addresses: Vec<u64>) -> Result<RecordBatch> {
        let inner = || Arc::clone(&self.inner);
        let schema = self.inner.schema().project_by_ids(&[field.id], true);
        let plan = ProjectionRequest::from_schema(schema).into_projection_plan(inner())?;
        let take = TakeBuilder::try_new_from_addresses(inner(), addresses, Arc::new(plan))?;
        Ok(take.execute().await?)
    }

    /// Lance would join the dictionaries of several fragments under their own keys, which overflow.
    // The cast that is disallowed is wrong only for lists that change their kind, and none does here.
    #[allow(clippy::disallowed_methods)]
    async fn take_unpacked(&self, field: &Field, addresses: &[u64]) -> Result<RecordBatch> {
        let mut parts = Vec::new();
        let fragments: Vec<&[u64]> = addresses.chunk_by(|a, b| a >> 32 == b >> 32).collect();
        for own in fragments {
            let batch = self.take_by_lance(field, own.to_vec()).await?;
            let plain = without_narrow_dictionaries(batch.column(0).data_type());
            parts.push(datafusion::arrow::compute::cast(batch.column(0), &plain)?);
        }
        let parts: Vec<&dyn Array> = parts.iter().map(AsRef::as_ref).collect();
        Ok(RecordBatch::try_from_iter([(
            &field.name,
            concat(&parts)?,
        )])?)
    }

    /// Returns the names of the data files that hold the row at `address`.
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
        let explain =
            move |error| readable::<lance::Error>(error).context(format!("reading {uri}"));
        batches.map_err(explain).boxed()
    }
}
