//! An object in a store that appears whole or not at all, for writers that cannot wait.

use std::io::{self, Write};
use std::sync::Arc;

use datafusion::common::Result;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use object_store::ObjectStore;
use object_store::buffered::BufWriter;
use object_store::path::Path;
use tokio::io::AsyncWriteExt;

/// Clones are handles to the same upload.
#[derive(Clone)]
pub(super) struct Upload {
    unsent: Arc<parking_lot::Mutex<Vec<u8>>>,
    writer: Arc<tokio::sync::Mutex<BufWriter>>,
}

impl Upload {
    pub fn new(store: Arc<dyn ObjectStore>, key: Path) -> Self {
        Self {
            unsent: Arc::default(),
            writer: Arc::new(BufWriter::new(store, key).into()),
        }
    }

    /// `items`, each given only once what was written before it is on its way. That bounds the
    /// memory of a writer that reads them.
    pub fn paced<T: Send + 'static>(
        &self,
        items: impl Stream<Item = Result<T>> + Send + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let upload = self.clone();
        let after_sending = move |item| {
            let upload = upload.clone();
            async move { upload.send().await.map(|()| item) }
        };
        items.and_then(after_sending).boxed()
    }

    pub async fn send(&self) -> Result<()> {
        let bytes = std::mem::take(&mut *self.unsent.lock());
        Ok(self.writer.lock().await.put(bytes.into()).await?)
    }

    /// Makes the object visible.
    pub async fn publish(&self) -> Result<()> {
        self.send().await?;
        Ok(self.writer.lock().await.shutdown().await?)
    }
}

impl Write for Upload {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.unsent.lock().extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
