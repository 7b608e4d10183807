//! Has DataFusion's own sinks write as a job does: a local file is synced and keeps the mode of the
//! one that it replaces, and an upload can pass 105 GB and is aborted if it fails.
//!
//! The sinks reach their files only through the session's object stores, so they are given a
//! context whose stores write through [`StagedFile`] and [`Upload`].

use std::fmt;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result as DataResult;
use datafusion::datasource::sink::DataSink;
use datafusion::execution::object_store::ObjectStoreRegistry;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use futures::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use parking_lot::Mutex;
use url::Url;

use super::staged_file::{StagedFile, folder_of, sync_name};
use super::upload::Upload;

/// The sinks do not look at a put's result.
const WRITTEN: PutResult = PutResult {
    e_tag: None,
    version: None,
};

/// Runs `sink`, and returns the count of rows that it wrote.
pub(super) async fn write_all(
    sink: &dyn DataSink,
    rows: SendableRecordBatchStream,
    context: &TaskContext,
) -> DataResult<u64> {
    let mut runtime = RuntimeEnv::clone(&context.runtime_env());
    let uploads = Arc::default();
    runtime.object_store_registry = Arc::new(StagedStores {
        inner: runtime.object_store_registry,
        uploads: Arc::clone(&uploads),
    });
    let context = TaskContext::default()
        .with_session_config(context.session_config().clone())
        .with_runtime(Arc::new(runtime));
    let written = sink.write_all(rows, &Arc::new(context)).await;
    let uploads = std::mem::take(&mut *uploads.lock());
    for upload in uploads {
        upload.abort().await;
    }
    written
}

#[derive(Debug)]
struct StagedStores {
    inner: Arc<dyn ObjectStoreRegistry>,
    uploads: Arc<Mutex<Vec<Upload>>>,
}

impl ObjectStoreRegistry for StagedStores {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.inner.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> DataResult<Arc<dyn ObjectStore>> {
        let inner = self.inner.get_store(url)?;
        // A program may have registered a store of its own for `file://`.
        let local = Some(LocalFileSystem::new()).filter(|own| own.to_string() == inner.to_string());
        Ok(Arc::new(StagedStore {
            inner,
            local,
            uploads: Arc::clone(&self.uploads),
        }))
    }
}

#[derive(Debug)]
struct StagedStore {
    inner: Arc<dyn ObjectStore>,
    local: Option<LocalFileSystem>,
    uploads: Arc<Mutex<Vec<Upload>>>,
}

impl fmt::Display for StagedStore {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(&self.inner, f)
    }
}

#[async_trait]
impl ObjectStore for StagedStore {
    async fn put_opts(
        &self,
        key: &Path,
        bytes: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        let Some(local) = &self.local else {
            return self.inner.put_opts(key, bytes, options).await;
        };
        let mut file = LocalFile::create(local.path_to_filesystem(key)?)?;
        file.put_part(bytes).await?;
        file.complete().await
    }

    async fn put_multipart_opts(
        &self,
        key: &Path,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        if let Some(local) = &self.local {
            return Ok(Box::new(LocalFile::create(local.path_to_filesystem(key)?)?));
        }
        let upload = Upload::new(Arc::clone(&self.inner), key.clone());
        self.uploads.lock().push(upload.clone());
        Ok(Box::new(upload))
    }

    async fn get_opts(&self, key: &Path, options: GetOptions) -> Result<GetResult> {
        self.inner.get_opts(key, options).await
    }

    fn delete_stream(
        &self,
        keys: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.inner.delete_stream(keys)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}

/// The sinks' parts all have one size, and are cut anew.
#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, part: PutPayload) -> UploadPart {
        part.iter().for_each(|bytes| self.push(bytes));
        let upload = self.clone();
        Box::pin(async move { upload.send(false).await })
    }

    async fn complete(&mut self) -> Result<PutResult> {
        self.finish().await?;
        self.publish().await.map(|()| WRITTEN)
    }

    async fn abort(&mut self) -> Result<()> {
        Upload::abort(self).await;
        Ok(())
    }
}

#[derive(Debug)]
struct LocalFile {
    path: PathBuf,
    /// This is `None` once the file is completed or aborted.
    staged: Option<Arc<StagedFile>>,
    length: u64,
}

impl LocalFile {
    fn create(path: PathBuf) -> Result<Self> {
        let folder = folder_of(&path);
        let new_folders: Vec<_> = folder
            .ancestors()
            .take_while(|path| !path.exists())
            .collect();
        let staged = std::fs::create_dir_all(folder).and_then(|()| StagedFile::create(&path));
        let staged = staged.map_err(|error| failure(&path, error))?;
        new_folders.into_iter().for_each(sync_name);
        Ok(Self {
            staged: Some(Arc::new(staged)),
            path,
            length: 0,
        })
    }

    /// Runs `work` on a thread that may wait for the disk.
    fn blocking(&self, work: impl FnOnce() -> io::Result<()> + Send + 'static) -> UploadPart {
        let path = self.path.clone();
        Box::pin(async move {
            let done = tokio::task::spawn_blocking(work).await?;
            done.map_err(|error| failure(&path, error))
        })
    }
}

#[async_trait]
impl MultipartUpload for LocalFile {
    fn put_part(&mut self, part: PutPayload) -> UploadPart {
        let staged = self.staged.clone();
        let mut offset = self.length;
        self.length += part.content_length() as u64;
        self.blocking(move || {
            let staged = staged.ok_or(io::ErrorKind::BrokenPipe)?;
            for bytes in &part {
                staged.file().write_all_at(bytes, offset)?;
                offset += bytes.len() as u64;
            }
            Ok(())
        })
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let staged = self.staged.take().and_then(Arc::into_inner);
        let path = self.path.clone();
        let published = self.blocking(move || {
            let staged = staged.ok_or(io::ErrorKind::BrokenPipe)?;
            staged.file().sync_all()?;
            staged.publish(&path, true)
        });
        published.await.map(|()| WRITTEN)
    }

    async fn abort(&mut self) -> Result<()> {
        self.staged = None;
        Ok(())
    }
}

fn failure(path: &std::path::Path, error: io::Error) -> object_store::Error {
    object_store::Error::Generic {
        store: "file",
        source: Box::new(io::Error::new(
            error.kind(),
            format!("cannot write '{}': {error}", path.display()),
        )),
    }
}
