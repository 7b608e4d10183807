//! Runs a statement's CPU work on the async runtime, on no more cores than it was given.

use std::future::ready;
use std::sync::Arc;

use datafusion_common::{DataFusionError, Result};
use datafusion_common_runtime::SpawnedTask;
use futures::stream::BoxStream;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;
use tokio::sync::mpsc::Sender;

/// As a session extension, how many cores to use in place of `target_partitions`. An executor's
/// tasks get that setting from the client's machine.
pub struct Cores(pub usize);

/// Work is cut into pieces of milliseconds, so that dropping its future soon frees the cores.
#[derive(Clone, Debug)]
pub struct Workers {
    cores: Arc<Semaphore>,
    count: usize,
}

impl Workers {
    pub fn new(count: usize) -> Self {
        let count = count.clamp(1, 1024);
        Self {
            cores: Arc::new(Semaphore::new(count)),
            count,
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// The same cores, for work that should use no more than `count` of them.
    #[must_use]
    pub fn at_most(&self, count: usize) -> Self {
        Self {
            cores: Arc::clone(&self.cores),
            count: count.clamp(1, self.count),
        }
    }

    /// Waits for a core, which is free again when this is dropped.
    pub async fn core(&self) -> impl Send {
        self.cores.acquire().await
    }

    /// Runs `work` on this task once a core is free.
    pub async fn run_here<T>(&self, work: impl FnOnce() -> T) -> T {
        let _core = self.core().await;
        work()
    }

    /// Starts `work` on a task of its own.
    pub fn run<T, F>(&self, work: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> Result<T> + Send + 'static,
    {
        let workers = self.clone();
        Self::spawn(async move { workers.run_here(work).await })
    }

    /// Starts `future` on a task of its own, which dropping the result cancels. A panic, as a
    /// decoder's on a damaged file, becomes an error.
    ///
    /// Whatever holds a lock or fills a shared cell across an `await` must run here. Its caller may
    /// be a stream that nobody polls for a while, and all who waited behind it would hang.
    pub fn spawn<T, F>(future: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let task = SpawnedTask::spawn(future);
        async move {
            let joined = task.join().await;
            joined.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
        }
    }

    /// What `work` sends from a task of its own, and then its error. Dropping the stream cancels it.
    pub fn produce<T, F>(work: impl FnOnce(Sender<T>) -> F) -> BoxStream<'static, Result<T>>
    where
        T: Send + 'static,
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let (sender, receiver) = tokio::sync::mpsc::channel(2);
        let task = Self::spawn(work(sender));
        let items = stream::unfold(receiver, |mut receiver| async move {
            Some((Ok(receiver.recv().await?), receiver))
        });
        let failure = stream::once(task).try_filter_map(|()| async { Ok(None) });
        items.chain(failure).boxed()
    }

    /// Applies `work` to each item in parallel, keeping their order.
    pub fn map_stream<I: Send + 'static, T: Send + 'static>(
        &self,
        items: impl Stream<Item = Result<I>> + Send + 'static,
        work: impl Fn(I) -> Result<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<T>> {
        self.map_rows(items, |_| usize::MAX, work)
    }

    /// Likewise, but an item of very few `rows` is worked on in place: waking another thread
    /// would take longer.
    pub fn map_rows<I: Send + 'static, T: Send + 'static>(
        &self,
        items: impl Stream<Item = Result<I>> + Send + 'static,
        rows: fn(&I) -> usize,
        work: impl Fn(I) -> Result<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<T>> {
        const FEW_ROWS: usize = 4;
        let workers = self.clone();
        let work = Arc::new(work);
        let start = move |item| {
            if rows(&item) <= FEW_ROWS {
                return ready(work(item)).left_future();
            }
            let work = Arc::clone(&work);
            workers.run(move || work(item)).right_future()
        };
        items.map_ok(start).try_buffered(2 * self.count).boxed()
    }

    pub fn map<I: Send + 'static, T: Send + 'static>(
        &self,
        items: impl IntoIterator<Item = I>,
        work: impl Fn(I) -> Result<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let items: Vec<Result<I>> = items.into_iter().map(Ok).collect();
        self.map_stream(stream::iter(items), work)
    }
}
