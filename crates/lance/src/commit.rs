//! The checks that every commit goes through: that the table is still the one that was read, and
//! that the commit survives a crash.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};
use lance_io::local::to_local_path;
use lance_io::object_store::ObjectStore;
use lance_table::io::manifest::read_manifest;
use object_store::local::LocalFileSystem;
use object_store::path::Path;

use crate::{Dataset, Effect};

/// A change whose files are written, and that no version refers to yet.
pub(crate) struct Change<'a> {
    pub new_files: &'a [Path],
    /// Completes "so nothing was ..." in the error for a conflict.
    pub verb: &'a str,
    /// Whether the change counts on the rows that were read, so that none of them may have been deleted since.
    pub needs_rows: bool,
}

impl Dataset {
    /// Runs `commit` on this version, unless another writer's work stands in the way. Returns the
    /// version that it made.
    pub(crate) async fn commit<'a>(
        &self,
        change: Change<'_>,
        commit: impl FnOnce(lance::Dataset) -> BoxFuture<'a, lance::Result<lance::Dataset>>,
    ) -> Result<Self> {
        let store = self.inner.object_store(None).await?;
        let base = self.inner.branch_location().path;
        if !persist(&store, &base, change.new_files).await?
            || !self.is_intact(change.needs_rows).await?
        {
            return Err(conflict(self.uri(), change.verb));
        }
        match commit(self.inner.with_object_store(syncing(&store), None)).await {
            Ok(committed) => Ok(Self::new(Arc::new(committed))),
            Err(error) if is_conflict(&error) => Err(conflict(self.uri(), change.verb)),
            Err(error) => Err(error.into()),
        }
    }

    /// Whether a commit can be made against this version. If it `needs_rows`, no later version may
    /// have deleted or changed one.
    async fn is_intact(&self, needs_rows: bool) -> Result<bool> {
        if needs_rows {
            let later = self.versions_from(self.version() + 1).await?;
            let mut effects = later.iter().map(|version| version.effect);
            if effects.any(|effect| matches!(effect, Effect::Replaced(_) | Effect::Changed)) {
                return Ok(false);
            }
        }
        // The history is checked last, so that another writer has the least time to change it.
        self.has_whole_history().await
    }

    /// Whether Lance can tell if a commit against this version conflicts with a later one.
    ///
    /// Lance looks only at the later versions that it still finds, and knows them only by number.
    /// So it overlooks a version that a cleanup has removed, and a table that was deleted and
    /// written again (<https://github.com/lance-format/lance/issues/3718>). It also lets an append
    /// pass a change of a column's type, after which the appended values read as null.
    async fn has_whole_history(&self) -> Result<bool> {
        let listed = self.inner.version_refs().await?;
        let numbers = listed.iter().map(|listed| listed.version);
        let since: Vec<u64> = numbers.filter(|&number| number >= self.version()).collect();
        if since.last() != Some(&(self.version() + since.len() as u64).wrapping_sub(1)) {
            return Ok(false);
        }
        let store = self.inner.object_store(None).await?;
        let stored = match read_manifest(&store, &self.inner.manifest_location().path, None).await {
            Err(error) if error.is_not_found() => return Ok(false),
            stored => stored?,
        };
        let read = self.inner.manifest();
        if stored.timestamp_nanos != read.timestamp_nanos
            || stored.transaction_file != read.transaction_file
        {
            return Ok(false);
        }
        if since.len() == 1 {
            return Ok(true);
        }
        // Lance caches transactions by number, so it may hold those of an earlier table at this path.
        self.inner.session().file_metadata_cache().clear().await;
        let latest = self.latest().await?;
        let ids: BTreeSet<i32> = latest.inner.schema().field_ids().into_iter().collect();
        Ok(read.schema.field_ids().iter().all(|id| ids.contains(id)))
    }
}

pub(crate) fn is_conflict(error: &lance::Error) -> bool {
    matches!(
        error,
        lance::Error::CommitConflict { .. }
            | lance::Error::RetryableCommitConflict { .. }
            | lance::Error::IncompatibleTransaction { .. }
            | lance::Error::DatasetAlreadyExists { .. }
    )
}

pub(crate) fn conflict(uri: &str, verb: &str) -> DataFusionError {
    exec_datafusion_err!(
        "another writer changed '{uri}' in the meantime, so nothing was {verb}; run it again"
    )
}

/// Returns a store through which a local manifest reaches the disk before it gets its name. Lance
/// syncs nothing by itself.
pub(crate) fn syncing(store: &Arc<ObjectStore>) -> Arc<ObjectStore> {
    let mut store = ObjectStore::clone(store);
    if store.has_direct_local_paths() {
        store.inner = Arc::new(LocalFileSystem::new().with_fsync(true));
    }
    Arc::new(store)
}

/// Returns `dataset` with a store that syncs each local file as it is written, for the calls in
/// which Lance writes files and commits them at once.
pub(crate) async fn syncing_every_file(dataset: &lance::Dataset) -> lance::Result<lance::Dataset> {
    let mut store = Arc::unwrap_or_clone(syncing(&dataset.object_store(None).await?));
    if store.has_direct_local_paths() {
        // Under its usual prefix, Lance writes a local file by itself and not through the store.
        store.store_prefix.push_str("$synced");
    }
    Ok(dataset.with_object_store(Arc::new(store), None))
}

/// Makes sure that `files`, of the dataset at `base`, are in storage. Returns `false` if one is
/// gone, as it is after another writer has removed the files that no version refers to.
pub(crate) async fn persist(store: &ObjectStore, base: &Path, files: &[Path]) -> Result<bool> {
    if !store.has_direct_local_paths() {
        let checks: Vec<_> = files.iter().map(|file| store.exists(file)).collect();
        let checks = stream::iter(checks).buffer_unordered(store.io_parallelism());
        return Ok(checks.try_all(std::future::ready).await?);
    }
    let local = |path: &Path| PathBuf::from(to_local_path(path));
    let base = local(base);
    let files: Vec<PathBuf> = files.iter().map(local).collect();
    let synced = tokio::task::spawn_blocking(move || sync(&base, files)).await;
    match synced.map_err(io::Error::from)? {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error.into()),
    }
}

/// Syncs `files`, and the folders that lead to them from the one that holds `base`.
fn sync(base: &std::path::Path, mut files: Vec<PathBuf>) -> io::Result<()> {
    let mut folders: BTreeSet<PathBuf> = base.parent().map(PathBuf::from).into_iter().collect();
    while let Some(file) = files.pop() {
        File::open(&file)?.sync_all()?;
        let within = file.ancestors().take_while(|path| path.starts_with(base));
        folders.extend(within.skip(1).map(PathBuf::from));
        // A data file's large blobs are in a folder that is named after it.
        let blobs = file.with_extension("");
        if blobs.is_dir() {
            for entry in blobs.read_dir()? {
                files.push(entry?.path());
            }
        }
    }
    for folder in folders {
        // Some file systems cannot sync a folder, and one may be writable without being readable.
        File::open(folder).and_then(|folder| folder.sync_all()).ok();
    }
    Ok(())
}
