//! The history of a corpus that jobs have appended to, and the undoing of its runs.

use datafusion::arrow::array::RecordBatch;
use datafusion::prelude::SessionContext;
use futures::future::BoxFuture;
use sieve_corpus::{History, UndoSummary};
use sieve_lance::Dataset;

use super::error::{Error, ErrorKind, Result};
use crate::formats::open_lance_if_any;

/// A row for each run of the Lance table at the path `corpus`, as `corpus_history` gives in SQL.
pub fn history(ctx: &SessionContext, corpus: &str) -> BoxFuture<'static, Result<RecordBatch>> {
    let ctx = ctx.clone();
    let corpus = corpus.to_owned();
    Box::pin(async move {
        let dataset = open(&ctx, &corpus).await?;
        Ok(History::of(&dataset).await?.to_batch()?)
    })
}

/// Puts the Lance table at the path `corpus` back as it was before `run`, by default its last append that is not
/// undone. It is one commit, and is refused if it would also take back another writer's change to the rows.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> datafusion_sieve::job::Result<()> {
/// # use datafusion_sieve::job::{self, Options, Source};
/// # let ctx = job::SessionOptions::default().open().await?.ctx;
/// # let folder = tempfile::tempdir()?;
/// # let corpus = format!("{}/corpus.lance", folder.path().display());
/// let mut options = Options::default();
/// options.tau = Some(0.9);
/// options.against = vec![Source::path(corpus.clone())];
/// options.append = true;
/// job::search(&ctx, Source::path("data/sample.parquet"), options).await?;
///
/// assert_eq!(job::undo(&ctx, &corpus, None).await?.corpus_rows, 0);
/// // The history has the run and its undo.
/// assert_eq!(job::history(&ctx, &corpus).await?.num_rows(), 2);
/// # Ok(())
/// # }
/// ```
pub fn undo(
    ctx: &SessionContext,
    corpus: &str,
    run: Option<u64>,
) -> BoxFuture<'static, Result<UndoSummary>> {
    let ctx = ctx.clone();
    let corpus = corpus.to_owned();
    Box::pin(async move {
        let dataset = open(&ctx, &corpus).await?;
        Ok(sieve_corpus::undo(&corpus, &dataset, run).await?)
    })
}

async fn open(ctx: &SessionContext, corpus: &str) -> Result<Dataset> {
    if std::path::Path::new(corpus).is_file() {
        let fault =
            format!("'{corpus}' is a file, and a corpus is a Lance table, which is a folder");
        return Err(Error::invalid(fault));
    }
    let dataset = open_lance_if_any(&ctx.task_ctx(), corpus).await?;
    dataset.ok_or_else(|| {
        let fault = format!("'{corpus}' not found: there is no Lance table there");
        Error::new(ErrorKind::MissingFile, fault)
    })
}
