//! The columns of searched rows, fetched by position once a row has matched.

use std::fmt::Debug;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, new_empty_array};
use arrow::compute::interleave;
use arrow::datatypes::Field;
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
    /// The values at `positions`, in that order, of the column named like `field` and of its type.
    async fn take(
        &self,
        resources: &Resources,
        field: &Field,
        positions: &[u32],
    ) -> Result<ArrayRef>;
}

/// Columns held in memory.
#[derive(Debug)]
pub struct BatchColumns {
    batches: Vec<RecordBatch>,
    starts: Vec<u32>,
    _memory: Reservation,
}

impl BatchColumns {
    pub fn new(batches: Vec<RecordBatch>, memory: Reservation) -> Self {
        Self {
            starts: starts_of(batches.iter().map(RecordBatch::num_rows)),
            batches,
            _memory: memory,
        }
    }

    pub fn batches(&self) -> &[RecordBatch] {
        &self.batches
    }
}

#[async_trait]
impl Columns for BatchColumns {
    async fn take(&self, _: &Resources, field: &Field, positions: &[u32]) -> Result<ArrayRef> {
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
        Ok(cast(&interleave(&arrays, &picks)?, field.data_type())?)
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
            arrays.push(shard.take(resources, field, rows).await?);
        }
        let arrays: Vec<&dyn Array> = arrays.iter().map(AsRef::as_ref).collect();
        Ok(interleave(&arrays, &picks)?)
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
