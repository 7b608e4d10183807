//! A stored index's own codes, read a partition at a time and kept for as long as there is room.

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use async_trait::async_trait;
use datafusion_common::Result;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::Costs;
use crate::vectors::{RowSet, position_hash};
use sieve_kernel::{CodedRows, Kernel};
use sieve_runtime::{Reservation, Resources};

/// Where the codes of an index's stored partitions come from, and the vectors behind them.
#[async_trait]
pub trait CodeSource: Debug + Send + Sync {
    /// The live rows of a partition.
    async fn read(&self, resources: &Resources, partition: usize) -> Result<PartitionCodes>;

    /// Takes unit vectors, which lie end to end, into the space of this partition's codes. Its segment shares that.
    fn rotate(&self, kernel: Kernel, partition: usize, units: &mut [f32]);

    /// The usable vectors at ascending `positions`, in pieces, labelled by position.
    fn vectors(
        &self,
        resources: &Resources,
        positions: Vec<u32>,
    ) -> BoxStream<'static, Result<RowSet>>;
}

#[derive(Debug)]
pub struct PartitionCodes {
    pub rows: CodedRows,
    /// Of each row, in no order.
    pub positions: Vec<u32>,
    pub bytes_read: usize,
}

#[derive(Debug)]
pub struct CodedPartition {
    pub codes: PartitionCodes,
    _memory: Reservation,
}

#[derive(Debug)]
pub struct Codes {
    pub source: Box<dyn CodeSource>,
    pub costs: Costs,
    /// Set once a row with codes has turned out to have an unusable vector. Lance indexes a vector
    /// that has a null element, by whatever number lies under the null.
    pub has_unusable_rows: AtomicBool,
    held: Mutex<Held>,
}

#[derive(Debug)]
struct Held {
    slots: Vec<Arc<OnceCell<Arc<CodedPartition>>>>,
    /// The slots in use, each with its bytes.
    filled: Vec<(usize, usize)>,
    bytes: usize,
    evictions: u32,
}

impl Codes {
    /// For the first `partitions` of an index.
    pub fn new(source: Box<dyn CodeSource>, partitions: usize, costs: Costs) -> Self {
        let held = Held {
            slots: (0..partitions).map(|_| Arc::default()).collect(),
            filled: Vec::new(),
            bytes: 0,
            evictions: 0,
        };
        Self {
            source,
            costs,
            has_unusable_rows: AtomicBool::new(false),
            held: Mutex::new(held),
        }
    }

    pub fn is_held(&self, partition: usize) -> bool {
        self.held.lock().slots[partition].initialized()
    }

    /// A partition of `rows` rows, and whether this call read it. It must run on a task of its own.
    pub async fn partition(
        &self,
        resources: &Resources,
        partition: usize,
        rows: usize,
    ) -> Result<(Arc<CodedPartition>, bool)> {
        let slot = Arc::clone(&self.held.lock().slots[partition]);
        let mut was_read = false;
        let read = async {
            let bytes = self.costs.held_bytes(rows);
            let memory = self.reserve(resources, bytes)?;
            let codes = self.source.read(resources, partition).await?;
            self.costs.charge_read(codes.bytes_read);
            let mut held = self.held.lock();
            held.filled.push((partition, bytes));
            held.bytes += bytes;
            was_read = true;
            Result::<_>::Ok(Arc::new(CodedPartition {
                codes,
                _memory: memory,
            }))
        };
        let found = Arc::clone(slot.get_or_try_init(|| read).await?);
        Ok((found, was_read))
    }

    /// Makes room first, so that the codes hold no more than stays free for everything else.
    fn reserve(&self, resources: &Resources, bytes: usize) -> Result<Reservation> {
        let mut held = self.held.lock();
        while held.bytes + 2 * bytes > resources.memory.free() && held.evict() {}
        drop(held);
        resources.memory.reserve("a partition's codes", bytes)
    }

    pub fn release(&self) {
        let mut held = self.held.lock();
        while held.evict() {}
    }
}

impl Held {
    /// Any one will do. Searches sweep the partitions, so the oldest is the likeliest to come next.
    fn evict(&mut self) -> bool {
        if self.filled.is_empty() {
            return false;
        }
        self.evictions = self.evictions.wrapping_add(1);
        let victim = position_hash(self.evictions) as usize % self.filled.len();
        let (partition, bytes) = self.filled.swap_remove(victim);
        self.slots[partition] = Arc::default();
        self.bytes -= bytes;
        true
    }
}
