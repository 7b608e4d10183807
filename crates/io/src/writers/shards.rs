//! Writes all the files of a table to a folder, several at a time.

use std::cmp::Reverse;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result};
use sieve_runtime::{Resources, Workers};
use tokio::task::JoinSet;

use super::formulas::warn_of_formulas;
use super::hub;
use super::selection::Selection;
use super::shard::{WrittenShard, write_bytes, write_shard};
use super::staged_folder::StagedFolder;
use crate::formats::{Shard, ShardTree};

/// About the most memory that writing one shard takes, for Parquet's row groups, xz or an upload.
const SHARD_BYTES: usize = 160 << 20;
/// An object store spends most of a small shard's time on its requests, so even one core keeps several going.
const LEAST_UPLOADS: usize = 4;

/// Returns the names of the files that [`write_shards`] may write.
pub fn names_written(tree: &ShardTree) -> Vec<String> {
    let shards = tree.shards.iter().flat_map(Shard::names);
    let descriptions = hub::descriptions(tree).map(|(name, _)| name);
    shards.chain(descriptions).cloned().collect()
}

/// Writes each file of `tree` to `folder`, which has begun. `selection` has an entry for each row of the table.
pub async fn write_shards(
    tree: &ShardTree,
    selection: &Selection,
    folder: &StagedFolder,
    escape_formulas: bool,
    resources: &Resources,
) -> Result<()> {
    let cores = resources.workers.count();
    let wanted = if folder.is_local() {
        cores
    } else {
        cores.max(LEAST_UPLOADS)
    };
    let at_once = wanted.min(resources.memory.free() / SHARD_BYTES).max(1);
    let all_bytes: u64 = tree.shards.iter().map(|shard| shard.bytes()).sum();
    // A large shard that started last would end long after the others.
    let mut waiting = Vec::from_iter(tree.shards.iter().enumerate());
    waiting.sort_by_key(|(_, shard)| Reverse(shard.bytes()));
    let mut waiting = waiting.into_iter();

    (resources.progress).begin("writing shards", Some(tree.shards.len()));
    let mut written = vec![WrittenShard::default(); tree.shards.len()];
    let mut tasks = JoinSet::new();
    loop {
        for (at, shard) in waiting.by_ref().take(at_once - tasks.len()) {
            let share = (cores as u64 * shard.bytes()).div_ceil(all_bytes.max(1));
            let resources = Resources {
                workers: Workers::new(share as usize),
                progress: Arc::default(),
                ..resources.clone()
            };
            let shard = shard.clone();
            let selection = selection.slice(shard.rows.clone());
            let target = folder.target(&shard.name);
            tasks.spawn(async move {
                let writing = write_shard(&shard, &selection, &target, escape_formulas, &resources);
                Ok((at, writing.await?))
            });
        }
        let Some(joined) = tasks.join_next().await else {
            break;
        };
        match joined.unwrap_or_else(|error| Err(DataFusionError::ExecutionJoin(Box::new(error)))) {
            Ok((at, shard)) => written[at] = shard,
            Err(error) => {
                // The folder can be cleared only once nothing writes to it, and a request that
                // has been sent to a store cannot be called back.
                if folder.is_local() {
                    tasks.abort_all();
                }
                while tasks.join_next().await.is_some() {}
                return Err(error);
            }
        }
        resources.progress.advance(1);
    }

    if let Selection::Kept(keep) = selection {
        folder.leave_out(tree.names_dropped(keep));
        tree.warn_of_other_files(keep, folder.name());
    }
    let marks = match selection {
        Selection::Kept(_) => None,
        Selection::Marked(marks) => Some(&*marks.schema),
    };
    for (name, text) in hub::corrected(tree, &written, marks) {
        write_bytes(text.as_bytes(), &folder.target(name), &resources.runtime).await?;
    }
    if !escape_formulas {
        let formulas = written.iter().map(|shard| shard.formulas).sum();
        warn_of_formulas(formulas, folder.name());
    }
    Ok(())
}
