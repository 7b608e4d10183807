//! Reads a Lance dataset's columns by position.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array, new_empty_array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::Result;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use sieve_lance::Dataset;
use tokio::sync::OnceCell;

use super::addresses::Addresses;
use sieve_engine::index::{BatchColumns, Columns, check_row_count};
use sieve_engine::vectors::{MemoryRows, RowSet, Vectors};
use sieve_runtime::{Reservation, Resources, Workers, cast, used_bytes};

/// A scattered take costs about as much as scanning this many rows.
pub(crate) const SCAN_ROWS_PER_TAKE: usize = 16;

/// Some rows' positions, and a batch of one column at them.
pub type ColumnPiece = (Vec<u32>, RecordBatch);

#[derive(Debug)]
pub struct LanceColumns {
    pub dataset: Dataset,
    pub rows: usize,
    addresses: Arc<OnceCell<Addresses>>,
    cached: Mutex<HashMap<String, Arc<CachedColumn>>>,
}

/// A column is read whole once taking from it has cost as much as that would.
#[derive(Debug, Default)]
struct CachedColumn {
    taken: AtomicUsize,
    /// `None` inside if it did not fit.
    whole: OnceCell<Option<BatchColumns>>,
}

impl LanceColumns {
    pub async fn new(dataset: Dataset) -> Result<Self> {
        Ok(Self {
            rows: check_row_count(dataset.count_rows().await?)? as usize,
            dataset,
            addresses: Arc::default(),
            cached: Mutex::default(),
        })
    }

    pub(crate) fn data_type(&self, column: &str) -> Result<DataType> {
        let field = self.dataset.schema().field_with_name(column)?;
        Ok(field.data_type().clone())
    }

    /// Starts reading `column` at the ascending positions that it is given.
    fn fetcher(
        &self,
        column: &str,
    ) -> impl Fn(Vec<u32>) -> BoxFuture<'static, Result<ColumnPiece>> + use<> {
        let source = Arc::new((
            self.dataset.clone(),
            Arc::clone(&self.addresses),
            column.to_owned(),
        ));
        move |positions| {
            let source = Arc::clone(&source);
            Box::pin(Workers::spawn(async move {
                let (dataset, addresses, column) = &*source;
                let batch = take_rows(dataset, addresses, column, &positions).await?;
                Ok((positions, batch))
            }))
        }
    }

    /// The column at ascending `positions`, of which there must be at least one.
    pub async fn fetch(&self, column: &str, positions: Vec<u32>) -> Result<RecordBatch> {
        Ok(self.fetcher(column)(positions).await?.1)
    }

    /// The column at ascending `positions`, in pieces.
    pub fn read(
        &self,
        resources: &Resources,
        column: &str,
        positions: Vec<u32>,
    ) -> BoxStream<'static, Result<ColumnPiece>> {
        let fetch = self.fetcher(column);
        let readers = resources.workers.count() + 1;
        // The readers share a quarter of the free memory.
        let bytes = (resources.memory.free() / 4 / readers).clamp(1 << 20, 32 << 20);
        let dataset = self.dataset.clone();
        let columns = [column.to_owned()];
        let pieces = async move {
            let count = positions.len();
            let batch_rows = match count {
                0 | 1 => 1,
                _ => dataset.rows_within(&columns, bytes).await?,
            };
            let read =
                move |start: usize| fetch(positions[start..count.min(start + batch_rows)].to_vec());
            let starts = (0..count).step_by(batch_rows);
            Result::<_>::Ok(stream::iter(starts).map(read).buffered(readers))
        };
        stream::once(pieces).try_flatten().boxed()
    }

    /// The usable vectors at ascending `positions`.
    pub(crate) async fn read_vectors(
        &self,
        resources: &Resources,
        column: &str,
        dimension: usize,
        positions: Vec<u32>,
    ) -> Result<Vec<MemoryRows>> {
        let kernel = resources.kernel;
        let decode = move |(_, batch): (_, RecordBatch)| {
            RowSet::of(Vectors::new(kernel, batch.column(0))?, dimension, |_| 0).load()
        };
        let batches = self.read(resources, column, positions);
        resources
            .workers
            .map_stream(batches, decode)
            .try_collect()
            .await
    }

    /// All of `column`, if it fits.
    async fn whole<'a>(
        &self,
        resources: &Resources,
        column: &str,
        cached: &'a Arc<CachedColumn>,
    ) -> Result<Option<&'a BatchColumns>> {
        if !cached.whole.initialized() {
            let memory = resources.memory.reservation("the table's columns");
            let batches = self.read(resources, column, (0..self.rows as u32).collect());
            let cached = Arc::clone(cached);
            let read = || hold(batches, memory);
            Workers::spawn(async move { cached.whole.get_or_try_init(read).await.map(drop) })
                .await?;
        }
        Ok(cached.whole.get().and_then(Option::as_ref))
    }
}

/// `None` if `memory` cannot take them all.
async fn hold(
    mut stream: BoxStream<'static, Result<ColumnPiece>>,
    memory: Reservation,
) -> Result<Option<BatchColumns>> {
    let mut batches = Vec::new();
    while let Some((_, batch)) = stream.try_next().await? {
        if !memory.grow_by_share(used_bytes(&batch)) {
            return Ok(None);
        }
        batches.push(batch);
    }
    Ok(Some(BatchColumns::new(batches, memory)))
}

#[async_trait]
impl Columns for LanceColumns {
    async fn take(
        &self,
        resources: &Resources,
        field: &Field,
        positions: &[u32],
    ) -> Result<ArrayRef> {
        /// A call costs about as much as this many more rows in it.
        const CALL_ROWS: usize = 256;
        if positions.is_empty() {
            return Ok(new_empty_array(field.data_type()));
        }
        let cached = Arc::clone(self.cached.lock().entry(field.name().clone()).or_default());
        let cost = positions.len() + CALL_ROWS;
        let taken = cached.taken.fetch_add(cost, Ordering::Relaxed) + cost;
        if taken * SCAN_ROWS_PER_TAKE >= self.rows
            && let Some(whole) = self.whole(resources, field.name(), &cached).await?
        {
            return whole.take(resources, field, positions).await;
        }
        let mut distinct = positions.to_vec();
        distinct.sort_unstable();
        distinct.dedup();
        let (distinct, batch) = self.fetcher(field.name())(distinct).await?;
        let rows = positions
            .iter()
            .map(|at| distinct.partition_point(|other| other < at) as u32);
        let values = take(batch.column(0), &UInt32Array::from_iter_values(rows), None)?;
        Ok(cast(&values, field.data_type())?)
    }
}

async fn take_rows(
    dataset: &Dataset,
    addresses: &OnceCell<Addresses>,
    column: &str,
    positions: &[u32],
) -> Result<RecordBatch> {
    let known = addresses
        .get_or_try_init(|| Addresses::read(dataset))
        .await?;
    let addresses: Vec<u64> = positions.iter().map(|&at| known.of(at)).collect();
    let first = addresses[0];
    // On a task of its own, so that a decoder's panic on a damaged file is an error here.
    let taken = Workers::spawn(dataset.take(column, addresses)).await;
    taken.map_err(|error| {
        let uri = dataset.uri();
        let files = dataset.data_files(first).join(" and ");
        error.context(format!("reading {uri}, from its data file {files} on"))
    })
}
