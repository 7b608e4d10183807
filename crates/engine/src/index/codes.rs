//! A stored index's own codes, read a partition at a time. Some are held, and the rest stream past their queries.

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
    /// The partitions that are held, oldest first, each with its bytes.
    filled: Vec<(usize, usize)>,
    bytes: usize,
    evictions: usize,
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

    /// Makes room first, so that the codes hold no more than is worth it, nor than stays free for everything else.
    fn reserve(&self, resources: &Resources, bytes: usize) -> Result<Reservation> {
        let most = self.costs.most_held_bytes();
        let mut held = self.held.lock();
        while (held.bytes + bytes > most || held.bytes + 2 * bytes > resources.memory.free())
            && held.evict()
        {}
        drop(held);
        resources.memory.reserve("a partition's codes", bytes)
    }

    /// How many partitions have been dropped to make room for others.
    pub fn evictions(&self) -> usize {
        self.held.lock().evictions
    }

    pub fn release(&self) {
        let mut held = self.held.lock();
        while let Some(last) = held.filled.len().checked_sub(1) {
            held.remove(last);
        }
    }
}

impl Held {
    /// Drops a partition that no task is using, and returns whether there was one.
    ///
    /// A search sweeps the partitions, so the one that it read last is the last that it will want again. That
    /// one's memory is also still in the CPU's caches, for the next read to use.
    fn evict(&mut self) -> bool {
        /// One eviction in this many starts at a random place, so that codes which are no longer wanted go too.
        const RANDOM_EVERY: usize = 16;
        let count = self.filled.len();
        let mut end = count;
        if count > 0 && self.evictions % RANDOM_EVERY == RANDOM_EVERY - 1 {
            end = position_hash(self.evictions as u32) as usize % count;
        }
        let mut places = (0..end).rev().chain((end..count).rev());
        let Some(victim) = places.find(|&place| self.is_idle(self.filled[place].0)) else {
            return false;
        };
        self.remove(victim);
        self.evictions += 1;
        true
    }

    /// To drop a partition that is in use would free nothing, and its next microbatch would read it again.
    fn is_idle(&self, partition: usize) -> bool {
        let slot = &self.slots[partition];
        let is_unshared = |codes: &Arc<CodedPartition>| Arc::strong_count(codes) == 1;
        Arc::strong_count(slot) == 1 && slot.get().is_some_and(is_unshared)
    }

    fn remove(&mut self, place: usize) {
        let (partition, bytes) = self.filled.remove(place);
        self.slots[partition] = Arc::default();
        self.bytes -= bytes;
    }
}

#[cfg(test)]
mod tests {
    use datafusion_execution::config::SessionConfig;
    use datafusion_execution::runtime_env::RuntimeEnvBuilder;
    use futures::StreamExt;

    use super::*;
    use crate::index::TableShape;

    /// The paper's index has about this many partitions of this many rows, and 8 GB of codes.
    const PARTITIONS: usize = 2400;
    const ROWS: usize = 4096;
    const GIB: usize = 1 << 30;

    /// Its partitions are charged for as if they had their rows, but have none.
    #[derive(Debug)]
    struct Hollow;

    #[async_trait]
    impl CodeSource for Hollow {
        async fn read(&self, _: &Resources, _: usize) -> Result<PartitionCodes> {
            Ok(PartitionCodes {
                rows: CodedRows::new(&[1.0], 0),
                positions: Vec::new(),
                bytes_read: 0,
            })
        }

        fn rotate(&self, _: Kernel, _: usize, _: &mut [f32]) {}

        fn vectors(&self, _: &Resources, _: Vec<u32>) -> BoxStream<'static, Result<RowSet>> {
            futures::stream::empty().boxed()
        }
    }

    fn open(limit: usize, is_remote: bool) -> (Resources, Codes) {
        let runtime = RuntimeEnvBuilder::new().with_memory_limit(limit, 1.0);
        let resources = Resources::new(&SessionConfig::new(), &runtime.build_arc().unwrap());
        let costs = Costs::new(TableShape {
            rows: PARTITIONS * ROWS,
            dimension: 768,
            row_bytes: 3072,
            largest_partition: ROWS,
            is_remote,
        });
        costs.count_statement();
        (resources, Codes::new(Box::new(Hollow), PARTITIONS, costs))
    }

    /// Visits `partitions` in order, and returns how many it had to read.
    async fn sweep(
        resources: &Resources,
        codes: &Codes,
        partitions: std::ops::Range<usize>,
    ) -> usize {
        let mut reads = 0;
        for partition in partitions {
            let (_, was_read) = codes.partition(resources, partition, ROWS).await.unwrap();
            reads += usize::from(was_read);
        }
        reads
    }

    #[tokio::test]
    async fn a_first_search_streams_a_large_index_whatever_the_limit() {
        let mut reads = Vec::new();
        for limit in [4 * GIB, 64 * GIB] {
            let (resources, codes) = open(limit, false);
            let (in_use, _) = codes.partition(&resources, 0, ROWS).await.unwrap();
            sweep(&resources, &codes, 0..PARTITIONS).await;
            assert!(limit - resources.memory.free() <= GIB);
            assert!(codes.is_held(0));
            drop(in_use);
            reads.push(sweep(&resources, &codes, 0..PARTITIONS).await);
        }
        // The 1 GiB has room for 328 partitions. Under random eviction hardly any would last for a sweep.
        assert!(
            reads[0] == reads[1] && reads[0] < PARTITIONS - 164,
            "{reads:?}"
        );
    }

    #[tokio::test]
    async fn a_remote_index_and_one_that_is_searched_again_are_held() {
        for is_remote in [true, false] {
            let (resources, codes) = open(64 * GIB, is_remote);
            if !is_remote {
                codes.costs.count_statement();
            }
            assert_eq!(sweep(&resources, &codes, 0..PARTITIONS).await, PARTITIONS);
            assert_eq!(sweep(&resources, &codes, 0..PARTITIONS).await, 0);
            codes.release();
            assert_eq!(resources.memory.free(), 64 * GIB);
        }
    }

    #[tokio::test]
    async fn codes_that_are_no_longer_wanted_give_way() {
        let (resources, codes) = open(64 * GIB, false);
        sweep(&resources, &codes, 0..1000).await;
        let mut reads = 0;
        for _ in 0..100 {
            reads = sweep(&resources, &codes, 2000..2050).await;
        }
        assert!(reads < 10, "{reads}");
    }
}
