//! Writes the files of a shard that are kept or dropped whole, such as pictures.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::PathBuf;

use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use futures::{FutureExt, StreamExt, stream};
use sieve_runtime::Resources;

use super::selection::Selection;
use super::shard::{FileTarget, write_shard};
use super::staged_file::{StagedFile, folder_of, sync_name};
use crate::formats::{Shard, WholeFile};

/// How many files are on their way to or from an object store at a time, if all are small.
const TRANSFERS: usize = 16;
/// Fewer large ones are, so that they hold about this many bytes at most.
const TRANSFER_BYTES: u64 = 128 << 20;

/// Writes those files of `shard` that `keep` leaves, and returns their size. `target` is that of the shard's own name.
pub(super) async fn write_whole_files(
    shard: &Shard,
    keep: &BooleanBuffer,
    target: &FileTarget,
    resources: &Resources,
) -> Result<u64> {
    let mut local = Vec::new();
    let mut remote = Vec::new();
    let mut bytes = 0;
    let mut largest = 1;
    for file in shard.whole_files() {
        if !file.is_kept(keep, shard.rows.start) {
            continue;
        }
        bytes += file.size();
        largest = file.size().max(largest);
        match beside(target, &shard.name, &file.name)? {
            FileTarget::Local(path) if file.is_local() => local.push((file.clone(), path)),
            target => remote.push(transfer(file.as_shard(), target, resources).boxed()),
        }
    }
    let linked = SpawnedTask::spawn_blocking(move || link_or_copy(&local));
    let linked = linked.join_unwind().await;
    linked.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))??;

    let at_once = ((TRANSFER_BYTES / largest) as usize).clamp(2, TRANSFERS);
    let mut waiting = remote.into_iter();
    let mut running = stream::FuturesUnordered::from_iter(waiting.by_ref().take(at_once));
    let mut outcome = Ok(bytes);
    // A request that has been sent cannot be called back, so after a failure the others are waited for.
    while let Some(done) = running.next().await {
        outcome = outcome.and_then(|bytes| done.map(|()| bytes));
        running.extend(waiting.next().filter(|_| outcome.is_ok()));
    }
    outcome
}

/// Returns the target of `name`, in the folder in which `target` is that of `own_name`.
fn beside(target: &FileTarget, own_name: &str, name: &str) -> Result<FileTarget> {
    let found = match target {
        FileTarget::Local(path) => {
            let root = path.ancestors().nth(own_name.split('/').count());
            let root = root.filter(|_| path.ends_with(own_name));
            root.map(|root| FileTarget::Local(root.join(name)))
        }
        FileTarget::Object { store, key } => {
            (key.strip_suffix(own_name)).map(|root| FileTarget::Object {
                store: store.clone(),
                key: format!("{root}{name}"),
            })
        }
    };
    found.ok_or_else(|| internal_datafusion_err!("{target:?} is not the place of '{own_name}'"))
}

async fn transfer(file: Shard, target: FileTarget, resources: &Resources) -> Result<()> {
    let no_rows = Selection::Kept(BooleanBuffer::new_set(0));
    let written = write_shard(&file, &no_rows, &target, false, resources).await;
    written.map(drop)
}

/// Nothing is synced until all are written, since a disk then needs few flushes for the lot.
fn link_or_copy(files: &[(WholeFile, PathBuf)]) -> Result<()> {
    let mut copies = Vec::new();
    let mut one_in_each_folder = BTreeMap::new();
    for (file, target) in files {
        if !file.link_to(target)? {
            // The target is never opened, since it may be a link to an input.
            let staged = StagedFile::create(target)?;
            file.copy_to(staged.file())?;
            staged.name(target, true)?;
            copies.push(target);
        }
        one_in_each_folder.insert(folder_of(target), target);
    }
    for path in copies {
        File::open(path)?.sync_all()?;
    }
    for path in one_in_each_folder.into_values() {
        sync_name(path);
    }
    Ok(())
}
