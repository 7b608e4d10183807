//! Bytes on their way from a thread that reads a file to the task that writes another.

use std::io::{self, Write};

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc::{Sender, channel};

/// A chunk is sent once it has this many bytes.
const CHUNK_BYTES: usize = 1 << 20;
/// Leaves room for the row that fills a chunk, which would otherwise have to be moved.
const CHUNK_CAPACITY: usize = CHUNK_BYTES + CHUNK_BYTES / 4;

pub(crate) type Chunks = BoxStream<'static, Result<Vec<u8>>>;

pub(crate) struct ChunkSender {
    /// The bytes that are not sent yet.
    pub filling: Vec<u8>,
    sender: Sender<Vec<u8>>,
}

impl ChunkSender {
    /// Fails once the chunks are no longer wanted, so that the reading stops.
    pub fn send_if_full(&mut self) -> io::Result<()> {
        if self.filling.len() < CHUNK_BYTES && !self.sender.is_closed() {
            return Ok(());
        }
        let full = std::mem::replace(&mut self.filling, Vec::with_capacity(CHUNK_CAPACITY));
        let sent = self.sender.blocking_send(full);
        sent.map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

impl Write for ChunkSender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.filling.extend_from_slice(bytes);
        self.send_if_full().map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Starts `work` at once on a thread that may block, and lets it get `ahead` chunks ahead of the stream's reader.
pub(crate) fn produce_chunks(
    ahead: usize,
    work: impl FnOnce(&mut ChunkSender) -> Result<()> + Send + 'static,
) -> Chunks {
    let (sender, mut receiver) = channel(ahead);
    let task = SpawnedTask::spawn_blocking(move || {
        let filling = Vec::with_capacity(CHUNK_CAPACITY);
        let mut chunks = ChunkSender { filling, sender };
        work(&mut chunks).map(|()| chunks.filling)
    });
    let last = stream::once(task.join_unwind())
        .map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))
        .and_then(std::future::ready);
    let full = stream::poll_fn(move |context| receiver.poll_recv(context));
    full.map(Ok).chain(last).boxed()
}
