//! Writes all the files of a table to a folder, several at a time.

use std::cmp::Reverse;
use std::sync::{Arc, Once};

use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result};
use sieve_runtime::{Resources, Workers};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::formulas::warn_of_formulas;
use super::hub;
use super::selection::Selection;
use super::shard::{FileTarget, WrittenShard, write_bytes, write_shard};
use super::staged_folder::StagedFolder;
use crate::formats::{Shard, ShardTree};

/// About the most memory that writing one shard takes, for Parquet's row groups, xz or an upload.
const SHARD_BYTES: usize = 160 << 20;
/// An object store spends most of a small shard's time on its requests, so even one core keeps several going.
const LEAST_UPLOADS: usize = 4;

/// Other processes that write shards, such as the executors of a cluster.
#[async_trait]
pub trait ShardWriters: Send + Sync {
    /// How many shards they should be given at a time.
    fn at_once(&self) -> usize;

    /// Does as [`write_shard`] does, or returns `None` if `target` is in a folder that they do not have.
    async fn write(
        &self,
        shard: &Shard,
        selection: &Selection,
        target: &FileTarget,
        escape_formulas: bool,
    ) -> Result<Option<WrittenShard>>;
}

/// Returns the names of the files that [`write_shards`] may write.
pub fn names_written(tree: &ShardTree) -> Vec<String> {
    let shards = tree.shards.iter().flat_map(Shard::names);
    let descriptions = hub::descriptions(tree).map(|(name, _)| name);
    shards.chain(descriptions).cloned().collect()
}

fn files_of(shard: &Shard) -> Vec<String> {
    shard.names().cloned().collect()
}

/// Writes each file of `tree` to `folder`, which has begun. `selection` has an entry for each row of the table.
/// What `others` cannot write is written here.
pub async fn write_shards(
    tree: &ShardTree,
    selection: &Selection,
    folder: &StagedFolder,
    escape_formulas: bool,
    others: Option<Arc<dyn ShardWriters>>,
    resources: &Resources,
) -> Result<()> {
    let cores = resources.workers.count();
    let wanted = if folder.is_local() {
        cores
    } else {
        cores.max(LEAST_UPLOADS)
    };
    let mut at_once_here = 1;
    let turns = Arc::new(Semaphore::new(at_once_here));
    let warning = Arc::new(Once::new());
    let all_bytes: u64 = tree.shards.iter().map(|shard| shard.bytes()).sum();
    let mut written = vec![WrittenShard::default(); tree.shards.len()];
    let mut waiting = Vec::new();
    for (at, shard) in tree.shards.iter().enumerate() {
        match folder.finished(&files_of(shard)).await {
            Some(earlier) => written[at] = earlier,
            None => waiting.push((at, shard)),
        }
    }
    let finished = tree.shards.len() - waiting.len();
    if finished > 0 {
        log::info!(
            "an earlier run has written {finished} of {} shards",
            tree.shards.len()
        );
    }
    // A large shard that started last would end long after the others.
    waiting.sort_by_key(|(_, shard)| Reverse(shard.bytes()));
    let mut waiting = waiting.into_iter();

    (resources.progress).begin("writing shards", Some(tree.shards.len()));
    resources.progress.advance(finished);
    let mut tasks = JoinSet::new();
    loop {
        // The search's memory may still be on its way back to the pool when the first shards start.
        let affordable = wanted.min(resources.memory.free() / SHARD_BYTES);
        turns.add_permits(affordable.saturating_sub(at_once_here));
        at_once_here = at_once_here.max(affordable);
        let at_once = others.as_ref().map_or(at_once_here, |own| own.at_once());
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
            let others = others.clone();
            let turns = Arc::clone(&turns);
            let warning = Arc::clone(&warning);
            tasks.spawn(async move {
                if let Some(others) = others {
                    let writing = others.write(&shard, &selection, &target, escape_formulas);
                    if let Some(written) = writing.await? {
                        return Ok((at, written));
                    }
                    warning.call_once(warn_of_private_folder);
                }
                let _turn = turns.acquire().await;
                let writing = write_shard(&shard, &selection, &target, escape_formulas, &resources);
                Ok((at, writing.await?))
            });
        }
        let Some(joined) = tasks.join_next().await else {
            break;
        };
        let mut outcome: Result<(usize, WrittenShard)> =
            joined.unwrap_or_else(|error| Err(DataFusionError::ExecutionJoin(Box::new(error))));
        if let Ok((at, shard)) = outcome {
            let recorded = folder.record(&files_of(&tree.shards[at]), shard).await;
            outcome = recorded.map(|()| (at, shard));
        }
        match outcome {
            Ok((at, shard)) => written[at] = shard,
            Err(error) => {
                // The folder can be cleared only once nothing writes to it, and a request that
                // has been sent to a store or to another process cannot be called back.
                if folder.is_local() && others.is_none() {
                    tasks.abort_all();
                }
                while tasks.join_next().await.is_some() {}
                return Err(error);
            }
        }
        resources.progress.advance(1);
    }
    if others.is_some() {
        folder.remove_strays()?;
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

fn warn_of_private_folder() {
    log::warn!(
        "an executor does not have the output's folder, so shards are written here; put it on storage that all machines share"
    );
}
