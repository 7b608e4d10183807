//! The `checkpoint` option: what a job keeps of its finished work, and how a later run takes it up.
//!
//! | Finished work | Kept by | Spares a later run |
//! | --- | --- | --- |
//! | Each piece of embeddings | `text/store.rs` | Embedding it |
//! | The pairs of each search | `sieve_dedup::Replayed` | The search |
//! | Which rows are kept | `decided.rs` | Reading and indexing, if only shards are left to write |
//! | Each shard and each output | `StagedFolder`, `outputs.rs` | Writing it |
//! | The commit of `append` | `commit.rs` | Adding the rows, and finding them as duplicates of themselves |

mod commit;
mod decided;
mod fingerprint;
pub(super) mod outputs;

use std::sync::Arc;

use datafusion::common::DataFusionError;
use datafusion::common::runtime::SpawnedTask;
use datafusion::prelude::SessionContext;
use sieve_checkpoint::{Checkpoint, Fingerprint};
use sieve_runtime::message;

pub(super) use self::commit::{Commit, noting_commit};
pub(super) use self::decided::Decided;
use super::corpus::Corpus;
use super::error::{Error, Result};
use super::location::Location;
use super::options::Options;
use super::prepare::Texts;
use super::relations::Relations;

/// A job's checkpoint.
pub(super) struct Resume {
    pub checkpoint: Arc<Checkpoint>,
    fingerprint: Fingerprint,
    /// The commit with which an earlier run added this job's rows to the corpus.
    pub commit: Option<Commit>,
}

impl Resume {
    /// Opens the checkpoint, if `options` name one. `tables` must not have the job's hidden columns yet. They and `corpus`
    /// are then put at the version of the corpus that the checkpoint is about.
    pub async fn open(
        ctx: &SessionContext,
        options: &Options,
        tables: &mut Relations,
        corpus: Option<&mut Corpus>,
    ) -> Result<Option<Self>> {
        let Some(name) = &options.checkpoint else {
            return Ok(None);
        };
        let corpus_name = corpus.iter().map(|corpus| &corpus.name);
        check_outside(name, tables.paths_read.iter().chain(corpus_name))?;
        let fingerprint = fingerprint::of_request(ctx, options, tables).await?;
        let mut resume = Self {
            checkpoint: open_folder(name).await?,
            fingerprint,
            commit: None,
        };
        if let Some(corpus) = corpus {
            resume.pin_corpus(ctx, tables, corpus).await?;
        }
        Ok(Some(resume))
    }

    /// Starts again, with a warning, if the checkpoint is another job's. Call this once the options have passed their
    /// checks, so that a mistake in one costs no finished work.
    pub async fn fit(&mut self, ctx: &SessionContext, texts: Option<&Texts>) -> Result<()> {
        if let Some(texts) = texts {
            texts.identify_model(ctx, &mut self.fingerprint).await?;
        }
        Ok(self.checkpoint.fit(&self.fingerprint)?)
    }

    /// Takes the checkpoint again after it was released.
    pub async fn reopen(&self) -> Result<Arc<Checkpoint>> {
        let folder = self.checkpoint.folder().to_owned();
        let name = self.checkpoint.name().to_owned();
        let checkpoint = blocking(move || Checkpoint::open(&name, &folder)).await?;
        checkpoint.fit(&self.fingerprint)?;
        Ok(checkpoint)
    }
}

/// Fails if the checkpoint `name` is inside one of the inputs or outputs `paths`. It would be read as data, or replaced.
pub(super) fn check_outside<'a>(
    name: &str,
    paths: impl IntoIterator<Item = &'a String>,
) -> Result<()> {
    let folder = Location::parse(name)?;
    let holds_it = |path: &&String| {
        Location::parse(path.trim_end_matches('/')).is_ok_and(|path| folder.is_within(&path))
    };
    match paths.into_iter().find(holds_it) {
        Some(path) => Err(Error::invalid(message!(
            "{CHECKPOINT} '{name}' is inside '{path}', which the job reads or writes; name a folder outside it"
        ))),
        None => Ok(()),
    }
}

async fn open_folder(name: &str) -> Result<Arc<Checkpoint>> {
    let folder = match Location::parse(name)? {
        Location::Local(folder) if !name.is_empty() && !folder.is_file() => folder,
        _ => {
            return Err(Error::invalid(message!(
                "{CHECKPOINT} must be a local folder, and '{name}' is not one"
            )));
        }
    };
    let name = name.to_owned();
    blocking(move || Checkpoint::open(&name, &folder)).await
}

async fn blocking(
    open: impl FnOnce() -> Result<Checkpoint, DataFusionError> + Send + 'static,
) -> Result<Arc<Checkpoint>> {
    let opened = SpawnedTask::spawn_blocking(open).join_unwind().await;
    Ok(Arc::new(opened.map_err(std::io::Error::other)??))
}
