//! Lets a run that was killed after its commit to the corpus be finished as the run that it was.
//!
//! Searched again, its rows would be duplicates of themselves, and its outputs would be empty. So the commit is noted just
//! before it is tried. A later run that finds it in the corpus's history searches the version before it, and commits nothing.

use std::sync::Arc;

use datafusion::prelude::SessionContext;
use serde::{Deserialize, Serialize};
use sieve_lance::{Annotation, Dataset, NewVersion};

use super::Resume;
use crate::formats::{LanceTable, open_lance_version};
use crate::job::corpus::Corpus;
use crate::job::error::Result;
use crate::job::plan::JobPlan;
use crate::job::relations::Relations;

const KEY: &str = "commit";

/// A commit that was tried.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(in crate::job) struct Commit {
    pub version: u64,
    /// The rows that it adds.
    pub rows: usize,
    /// Its time, in microseconds since 1970, which tells it from another writer's commit of that version.
    time: i64,
    /// The version that was searched. On a corpus's first day there is none.
    searched: Option<u64>,
}

/// Returns `annotation`, which also notes the commit of `rows` rows if the job has a checkpoint.
pub(in crate::job) fn noting_commit(
    plan: &JobPlan,
    rows: usize,
    annotation: Annotation,
) -> Annotation {
    let Some((resume, append)) = plan.resume.as_ref().zip(plan.append.as_ref()) else {
        return annotation;
    };
    let checkpoint = Arc::clone(&resume.checkpoint);
    let searched = append.corpus.existing.as_ref().map(Dataset::version);
    Arc::new(move |version: NewVersion| {
        let commit = Commit {
            version: version.number,
            rows,
            time: (version.written_at / 1000) as i64,
            searched,
        };
        checkpoint.note(KEY, &commit)?;
        annotation(version)
    })
}

impl Resume {
    /// Holds the corpus at one version, which is the one before this job's commit if that has been made.
    pub(super) async fn pin_corpus(
        &mut self,
        ctx: &SessionContext,
        tables: &mut Relations,
        corpus: &mut Corpus,
    ) -> Result<()> {
        let earlier = self.checkpoint.fingerprint();
        if earlier.is_some_and(|earlier| earlier.has_same_request(&self.fingerprint))
            && let Some(commit) = self.checkpoint.noted::<Commit>(KEY)
            && corpus.history.is_in_force(commit.version, commit.time)
        {
            let searched = match commit.searched {
                Some(version) => open_lance_version(&ctx.task_ctx(), &corpus.name, version).await?,
                None => None,
            };
            // A cleanup may have removed that version, and then the job starts again.
            if searched.is_some() == commit.searched.is_some() {
                log::info!(
                    "an earlier run has added the rows, as version {}",
                    commit.version
                );
                corpus.existing = searched;
                self.commit = Some(commit);
            }
        }
        match (&corpus.existing, tables.references.first_mut()) {
            (Some(dataset), Some(reference)) => {
                self.fingerprint.corpus = dataset.fingerprint();
                reference.frame = ctx.read_table(Arc::new(LanceTable::pinned(dataset.clone())))?;
            }
            _ => tables.references.clear(),
        }
        Ok(())
    }
}
