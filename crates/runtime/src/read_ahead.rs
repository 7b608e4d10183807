//! Reads consecutive streams on several cores, for a reader that wants their rows in order.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion_common::{DataFusionError, Result};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::{Resources, Workers, used_bytes};

type Batches = BoxStream<'static, Result<RecordBatch>>;

/// About what a stream holds while it is being read: a row group or some pages, and a few batches.
const STREAM_BYTES: usize = 96 << 20;
/// With this much to read ahead into, a core can finish its stream before that stream's turn comes.
const AHEAD_BYTES_PER_CORE: usize = 128 << 20;
/// Readers cut their batches at about this size.
const BATCH_BYTES: usize = 16 << 20;

/// Where batches wait for the reader. It is counted in KiB.
#[derive(Clone)]
struct Room {
    free: Arc<Semaphore>,
    size: u32,
}

impl Resources {
    /// The batches of `streams`, one stream after another. Later streams are read before their turn, as far as an eighth
    /// of the free memory allows, so short streams keep the most cores busy. It must be called within the runtime.
    pub fn read_ahead(&self, streams: Vec<Batches>) -> Batches {
        let free = self.memory.free();
        let readers = self.workers.count().min(free / STREAM_BYTES).max(1);
        let turns = Arc::new(Semaphore::new(readers));
        let ahead_bytes = (free / 8).min(readers * AHEAD_BYTES_PER_CORE);
        let room = Room {
            free: Arc::new(Semaphore::new(ahead_bytes >> 10)),
            size: (ahead_bytes >> 10) as u32,
        };
        let (sender, receiver) = mpsc::unbounded_channel();
        // Streams start in order, so the one whose turn it is has always started.
        let starter = Workers::spawn(async move {
            for stream in streams {
                let turn = Arc::clone(&turns).acquire_owned().await.map_err(closed)?;
                sender.send(start(stream, turn, room.clone())).ok();
            }
            Ok(())
        });
        received(receiver, starter).try_flatten().boxed()
    }

    /// The workers for a pass over batches of rows. Each has two batches in flight, which a low limit has no room for.
    pub fn batch_workers(&self) -> Workers {
        let affordable = self.memory.free() / 4 / (2 * BATCH_BYTES);
        self.workers.at_most(affordable)
    }
}

/// Reads `stream` on a task of its own. A batch waits in the `room` that all streams share, or else in the stream's one
/// place of its own, so that later streams cannot starve it.
fn start(mut stream: Batches, turn: OwnedSemaphorePermit, room: Room) -> Batches {
    let (sender, receiver) = mpsc::unbounded_channel();
    let reader = Workers::spawn(async move {
        let own = Arc::new(Semaphore::new(1));
        while let Some(batch) = stream.try_next().await? {
            let size = u32::try_from(used_bytes(&batch).div_ceil(1 << 10)).unwrap_or(u32::MAX);
            let shared = Arc::clone(&room.free).acquire_many_owned(size.max(1));
            let place = tokio::select! {
                biased;
                place = shared, if size.max(1) <= room.size => place,
                place = Arc::clone(&own).acquire_owned() => place,
            };
            let place = place.map_err(closed)?;
            sender.send((batch, place)).ok();
            tokio::task::yield_now().await;
        }
        drop(stream);
        // Without this wait, any number of finished streams could each hold a batch.
        drop(own.acquire().await);
        drop(turn);
        Ok(())
    });
    received(receiver, reader)
        .map_ok(|(batch, _)| batch)
        .boxed()
}

/// What `task` sends to `receiver`, and then its error.
fn received<T: Send + 'static>(
    mut receiver: mpsc::UnboundedReceiver<T>,
    task: impl Future<Output = Result<()>> + Send + 'static,
) -> BoxStream<'static, Result<T>> {
    let items = stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok);
    let failure = stream::once(task).try_filter_map(|()| async { Ok(None) });
    items.chain(failure).boxed()
}

fn closed(error: tokio::sync::AcquireError) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use arrow::array::{ArrayRef, AsArray, UInt64Array};
    use arrow::datatypes::UInt64Type;
    use datafusion_execution::config::SessionConfig;
    use datafusion_execution::runtime_env::RuntimeEnvBuilder;

    use super::*;

    #[tokio::test]
    async fn streams_are_read_ahead_within_a_share_of_memory_and_come_in_order() {
        const MIB_ROWS: usize = 1 << 17;
        let runtime = RuntimeEnvBuilder::new().with_memory_limit(400 << 20, 1.0);
        let config = SessionConfig::new().with_target_partitions(4);
        let resources = Resources::new(&config, &runtime.build_arc().unwrap());
        let read = Arc::new(AtomicUsize::new(0));
        let stream = |number: u64| {
            let read = Arc::clone(&read);
            let batch = move |at: u64| {
                read.fetch_add(1, Ordering::Relaxed);
                let values: ArrayRef = Arc::new(UInt64Array::from(vec![at; MIB_ROWS]));
                Ok(RecordBatch::try_from_iter([("at", values)])?)
            };
            stream::iter(2 * number..2 * number + 2).map(batch).boxed()
        };
        let mut batches = resources.read_ahead((0..60).map(stream).collect());
        let mut most_ahead = 0;
        for at in 0..120 {
            let batch = batches.try_next().await.unwrap().unwrap();
            assert_eq!(batch["at"].as_primitive::<UInt64Type>().value(0), at as u64);
            for _ in 0..200 {
                tokio::task::yield_now().await;
            }
            most_ahead = most_ahead.max(read.load(Ordering::Relaxed) - (at + 1));
        }
        assert!(batches.next().await.is_none());
        // The room holds 50 batches, and each of four streams has one in its own place and one in hand.
        assert!((50..=58).contains(&most_ahead), "{most_ahead}");
    }
}
