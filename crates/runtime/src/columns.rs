//! The columns of searched rows, fetched by position once a row has matched.

use std::fmt::Debug;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array, new_empty_array};
use arrow::compute::{interleave, take};
use arrow::datatypes::{DataType, Field, FieldRef};
use async_trait::async_trait;
use datafusion_common::{Result, internal_datafusion_err};

use crate::{Reservation, Resources, cast};

/// The positions below `rows`, a batch at a time.
pub fn position_ranges(rows: usize) -> impl Iterator<Item = Vec<u32>> {
    const STEP: usize = 8192;
    (0..rows)
        .step_by(STEP)
        .map(move |start| (start as u32..rows.min(start + STEP) as u32).collect())
}

#[async_trait]
pub trait Columns: Debug + Send + Sync {
    /// Returns the values at `positions`, in that order, of the column named like `field` and in its
    /// type. It fails if they overflow that type's offsets or dictionary keys, so ask for a wider
    /// type, or for as many rows as a [`BatchSizer`](super::BatchSizer) allows.
    async fn take(
        &self,
        resources: &Resources,
        field: &Field,
        positions: &[u32],
    ) -> Result<ArrayRef>;
}

/// Columns that are held in memory, or in mapped scratch files.
#[derive(Debug)]
pub struct BatchColumns {
    batches: Vec<RecordBatch>,
    starts: Vec<u32>,
    _memory: Arc<Reservation>,
}

impl BatchColumns {
    pub fn new(batches: Vec<RecordBatch>, memory: impl Into<Arc<Reservation>>) -> Self {
        Self {
            starts: starts_of(batches.iter().map(RecordBatch::num_rows)),
            batches,
            _memory: memory.into(),
        }
    }

    pub fn batches(&self) -> &[RecordBatch] {
        &self.batches
    }

    /// As [`Columns::take`], for a caller that cannot wait.
    pub fn values_at(&self, field: &Field, positions: &[u32]) -> Result<ArrayRef> {
        if positions.is_empty() {
            return Ok(new_empty_array(field.data_type()));
        }
        // Only the batches in use are passed on, since `interleave` works on each one it is given.
        let mut used = vec![usize::MAX; self.batches.len()];
        let mut arrays: Vec<&dyn Array> = Vec::new();
        let mut picks = Vec::with_capacity(positions.len());
        for &position in positions {
            let (batch, row) = locate(&self.starts, position);
            if used[batch] == usize::MAX {
                used[batch] = arrays.len();
                let column = self.batches[batch].column_by_name(field.name());
                arrays.push(column.ok_or_else(|| internal_datafusion_err!("{field} not kept"))?);
            }
            picks.push((used[batch], row as usize));
        }
        gather(&arrays, &picks, field.data_type())
    }
}

#[async_trait]
impl Columns for BatchColumns {
    async fn take(&self, _: &Resources, field: &Field, positions: &[u32]) -> Result<ArrayRef> {
        self.values_at(field, positions)
    }
}

/// Several tables' columns, with positions running on from one table to the next.
#[derive(Debug)]
pub struct ShardedColumns {
    shards: Vec<Arc<dyn Columns>>,
    starts: Vec<u32>,
}

impl ShardedColumns {
    /// Each shard comes with its row count.
    pub fn new(shards: Vec<(Arc<dyn Columns>, usize)>) -> Self {
        Self {
            starts: starts_of(shards.iter().map(|shard| shard.1)),
            shards: shards.into_iter().map(|shard| shard.0).collect(),
        }
    }
}

#[async_trait]
impl Columns for ShardedColumns {
    async fn take(
        &self,
        resources: &Resources,
        field: &Field,
        positions: &[u32],
    ) -> Result<ArrayRef> {
        if let [only] = &self.shards[..] {
            return only.take(resources, field, positions).await;
        }
        let mut wanted = vec![Vec::new(); self.shards.len()];
        let mut picks = Vec::with_capacity(positions.len());
        for &position in positions {
            let (shard, row) = locate(&self.starts, position);
            picks.push((shard, wanted[shard].len()));
            wanted[shard].push(row);
        }
        let mut arrays = Vec::new();
        for (shard, rows) in self.shards.iter().zip(&wanted) {
            // A table that no row is wanted of need not have the column.
            if rows.is_empty() {
                arrays.push(new_empty_array(field.data_type()));
            } else {
                arrays.push(shard.take(resources, field, rows).await?);
            }
        }
        let arrays: Vec<&dyn Array> = arrays.iter().map(AsRef::as_ref).collect();
        gather(&arrays, &picks, field.data_type())
    }
}

/// Returns the values `picks`, each a number of one of `arrays` and a row of it, in the type `to`.
fn gather(arrays: &[&dyn Array], picks: &[(usize, usize)], to: &DataType) -> Result<ArrayRef> {
    let roomy = without_narrow_keys(to);
    if roomy == *to && arrays.iter().all(|array| array.data_type() == to) {
        return Ok(interleave(arrays, picks)?);
    }
    // Each array's rows are converted before they are put together, where they could overflow.
    let mut rows = vec![Vec::new(); arrays.len()];
    let mut places = Vec::with_capacity(picks.len());
    for &(array, row) in picks {
        places.push((array, rows[array].len()));
        rows[array].push(row as u32);
    }
    let mut parts = Vec::with_capacity(arrays.len());
    for (array, rows) in arrays.iter().zip(rows) {
        parts.push(take(*array, &UInt32Array::from(rows), None)?);
    }
    // The rows of a single array fit its dictionaries, whatever those hold.
    let between = if parts.len() == 1 { to } else { &roomy };
    let parts = parts.iter().map(|part| cast(part, between));
    let parts = parts.collect::<Result<Vec<_>, _>>()?;
    let parts: Vec<&dyn Array> = parts.iter().map(AsRef::as_ref).collect();
    Ok(cast(&interleave(&parts, &places)?, to)?)
}

/// Replaces the dictionaries that have keys of 8 or 16 bits, at any depth.
///
/// Arrow's `interleave` merges dictionaries with repeats or simply joins them, so such keys can overflow
/// though the distinct values would fit, and for some types it then panics.
fn without_narrow_keys(data_type: &DataType) -> DataType {
    let within = |field: &FieldRef| {
        let data_type = without_narrow_keys(field.data_type());
        Arc::new(field.as_ref().clone().with_data_type(data_type))
    };
    match data_type {
        DataType::Dictionary(keys, values) if keys.primitive_width() < Some(4) => {
            // These are the types that Arrow can encode again, with each distinct value once.
            if values.is_string() || values.is_integer() || **values == DataType::Binary {
                values.as_ref().clone()
            } else {
                DataType::Dictionary(Box::new(DataType::Int32), values.clone())
            }
        }
        DataType::List(item) => DataType::List(within(item)),
        DataType::LargeList(item) => DataType::LargeList(within(item)),
        DataType::FixedSizeList(item, length) => DataType::FixedSizeList(within(item), *length),
        DataType::Map(entries, sorted) => DataType::Map(within(entries), *sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(within).collect()),
        _ => data_type.clone(),
    }
}

fn starts_of(lengths: impl Iterator<Item = usize>) -> Vec<u32> {
    let mut end = 0;
    lengths
        .map(|length| {
            end += length;
            (end - length) as u32
        })
        .collect()
}

fn locate(starts: &[u32], position: u32) -> (usize, u32) {
    let part = starts.partition_point(|&start| start <= position) - 1;
    (part, position - starts[part])
}
