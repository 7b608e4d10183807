//! An object in a store that appears whole or not at all, for writers that cannot wait.
//!
//! Even a small object is sent as a multipart upload. All of its bytes are then accepted or refused
//! before anything else is committed, and publishing has only to complete the upload.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::BytesMut;
use datafusion::common::Result as DataResult;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{MultipartUpload, ObjectStore, ObjectStoreExt, Result};
use tokio::task::JoinSet;

const FIRST_PART_BYTES: usize = 10 << 20;
/// Parts are sent side by side until they hold this much memory.
const BYTES_IN_FLIGHT: usize = 80 << 20;

/// Returns the size of a part, given how many came before it.
///
/// S3 takes 10,000 parts of at most 5 GiB, so they must grow if an object is to reach its limit of
/// 5 TB. They start to grow only after 50 GB, because some stores take only parts of one size.
fn part_bytes(earlier_parts: usize) -> usize {
    FIRST_PART_BYTES << (earlier_parts.saturating_sub(4500) / 500).min(9)
}

/// Clones are handles to the same upload.
#[derive(Clone, Debug)]
pub struct Upload {
    unsent: Arc<parking_lot::Mutex<BytesMut>>,
    parts: Arc<tokio::sync::Mutex<Parts>>,
}

#[derive(Debug)]
struct Parts {
    store: Arc<dyn ObjectStore>,
    key: Path,
    /// The store charges for the parts of this until it is completed or aborted.
    open: Option<Box<dyn MultipartUpload>>,
    count: usize,
    in_flight: JoinSet<Result<()>>,
}

impl Upload {
    pub fn new(store: Arc<dyn ObjectStore>, key: Path) -> Self {
        let parts = Parts {
            store,
            key,
            open: None,
            count: 0,
            in_flight: JoinSet::new(),
        };
        Self {
            unsent: Arc::default(),
            parts: Arc::new(parts.into()),
        }
    }

    /// Returns `items`, each given only once what was written before it is on its way. That bounds
    /// the memory of a writer that reads them.
    pub(super) fn paced<T: Send + 'static>(
        &self,
        items: impl Stream<Item = DataResult<T>> + Send + 'static,
    ) -> BoxStream<'static, DataResult<T>> {
        let upload = self.clone();
        let after_sending = move |item| {
            let upload = upload.clone();
            async move { Ok(upload.send(false).await.map(|()| item)?) }
        };
        items.and_then(after_sending).boxed()
    }

    /// Sends the rest, and returns once the store has accepted every byte.
    pub async fn finish(&self) -> Result<()> {
        self.send(true).await?;
        self.parts.lock().await.wait_until_fewer_than(1).await
    }

    /// Finishes the object and makes it visible, by a single request if it is small.
    pub(super) async fn finish_and_publish(&self) -> Result<()> {
        let parts = self.parts.lock().await;
        if parts.open.is_none() && self.unsent.lock().len() <= FIRST_PART_BYTES {
            let bytes = self.unsent.lock().split().freeze();
            return parts.store.put(&parts.key, bytes.into()).await.map(drop);
        }
        drop(parts);
        self.finish().await?;
        self.publish().await
    }

    /// Makes a finished object visible.
    pub async fn publish(&self) -> Result<()> {
        let mut parts = self.parts.lock().await;
        parts.opened().await?.complete().await?;
        parts.open = None;
        *self.unsent.lock() = BytesMut::new();
        Ok(())
    }

    /// Has the store forget the parts, unless the object is published.
    pub async fn abort(&self) {
        let mut parts = self.parts.lock().await;
        parts.in_flight.shutdown().await;
        if let Some(mut upload) = parts.open.take()
            && let Err(error) = upload.abort().await
        {
            log::warn!(
                "the store still holds the parts of '{}': {error}",
                parts.key
            );
        }
    }

    pub(super) fn push(&self, bytes: &[u8]) {
        self.unsent.lock().extend_from_slice(bytes);
    }

    /// Starts sending each whole part, and a last, shorter one if `is_last`.
    pub(super) async fn send(&self, is_last: bool) -> Result<()> {
        let mut parts = self.parts.lock().await;
        if is_last {
            parts.opened().await?;
        }
        loop {
            let wanted = part_bytes(parts.count);
            let length = self.unsent.lock().len().min(wanted);
            if length == 0 || (length < wanted && !is_last) {
                return Ok(());
            }
            parts
                .wait_until_fewer_than(BYTES_IN_FLIGHT.div_ceil(wanted))
                .await?;
            let part = self.unsent.lock().split_to(length).freeze();
            let sending = parts.opened().await?.put_part(part.into());
            parts.in_flight.spawn(sending);
            parts.count += 1;
        }
    }
}

impl Parts {
    async fn opened(&mut self) -> Result<&mut Box<dyn MultipartUpload>> {
        let upload = match self.open.take() {
            Some(upload) => upload,
            None => self.store.put_multipart(&self.key).await?,
        };
        Ok(self.open.insert(upload))
    }

    async fn wait_until_fewer_than(&mut self, count: usize) -> Result<()> {
        while self.in_flight.len() >= count
            && let Some(sent) = self.in_flight.join_next().await
        {
            sent??;
        }
        Ok(())
    }
}

/// A job that is cancelled cannot wait for the abort, which is left to the runtime.
impl Drop for Parts {
    fn drop(&mut self) {
        if let Some(mut upload) = self.open.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move { upload.abort().await });
        }
    }
}

impl Write for Upload {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.push(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ten_thousand_parts_of_sizes_that_s3_takes_hold_its_largest_object() {
        let sizes = || (0..10_000).map(part_bytes);
        assert!(sizes().all(|bytes| (5 << 20..=5 << 30).contains(&bytes)));
        assert!(sizes().sum::<usize>() >= 5 << 40);
    }
}
