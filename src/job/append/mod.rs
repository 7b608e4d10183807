//! The `append` option: adds the kept rows to the Lance table that they were checked against.
//!
//! The rows go in by one commit, which is refused if another writer has added or deleted any since the version
//! that was searched. The index follows in a commit of its own. Nothing else records a run: one that
//! is repeated finds its rows in the corpus.

mod held;
mod second_look;

use datafusion::common::{Result as DataResult, internal_datafusion_err};
use sieve_lance::{WriteMode, WriteTarget};

use self::held::stored_rows;
pub(super) use self::second_look::look_again;
use super::corpus::AppendPlan;
use super::decision::Decision;
use super::error::{Error, Result};
use super::searched::Searched;
use super::summary::AppendSummary;
use crate::formats::{LanceSink, open_lance_if_any};
use crate::lance_index::{IndexChange, LanceCorpus, grow_index};
use crate::physical_plan::Shard;

/// Rows that are in the corpus, and may not be in its index yet.
pub(super) struct Appended {
    rows: usize,
}

/// Commits the kept rows, if the job appends.
pub(super) async fn commit(decision: &Decision) -> Result<Option<Appended>> {
    let plan = &decision.searched.plan;
    let Some(AppendPlan { corpus, layout }) = &plan.append else {
        return Ok(None);
    };
    let vectors = decision.searched.tables.vectors();
    let schema = layout.schema(vectors.and_then(|vectors| vectors.stored_dimension()));
    let (target, is_new) = if corpus.exists() {
        let searched = searched_corpus(&decision.searched)?;
        let is_new = held::new_rows(decision, searched, layout, &schema).await?;
        (WriteTarget::Table(searched.columns.dataset.clone()), is_new)
    } else {
        (WriteTarget::Uri(corpus.name.clone()), decision.keep.clone())
    };
    let count = is_new.true_count();
    if count > 0 {
        let rows = stored_rows(decision, layout, &schema, is_new);
        let sink = LanceSink::new(target, schema, WriteMode::AppendAlone);
        let written = sink.write(rows, &plan.ctx.task_ctx()).await;
        written.map_err(|error| Error::from(error).while_writing(&corpus.name))?;
    } else if let WriteTarget::Table(dataset) = target {
        // Every arrival was dropped in favour of a row of the corpus, which must still be there.
        dataset.check_rows_remain().await?;
    }
    Ok(Some(Appended { rows: count }))
}

/// The corpus, at the version that was searched.
fn searched_corpus(searched: &Searched) -> DataResult<&LanceCorpus> {
    match &searched.operator.against.shards[..] {
        [
            Shard::Lance {
                corpus,
                filter: None,
            },
        ] => Ok(corpus),
        _ => Err(internal_datafusion_err!(
            "the corpus was not searched as a Lance table"
        )),
    }
}

impl Appended {
    /// The rows are in, so a failure here is only a warning: a search finds them without the index,
    /// and the next run tries again.
    pub async fn update_index(self, decision: &Decision) -> Result<Option<AppendSummary>> {
        let plan = &decision.searched.plan;
        let Some(AppendPlan { corpus, layout }) = &plan.append else {
            return Ok(None);
        };
        let mut summary = AppendSummary {
            rows: self.rows,
            corpus_rows: 0,
            created: !corpus.exists() && self.rows > 0,
            index: IndexChange::TooSmall.name(),
        };
        if let Some(dataset) = open_lance_if_any(&plan.ctx.task_ctx(), &corpus.name).await? {
            summary.corpus_rows = dataset.count_rows().await?;
            let change = grow_index(
                decision.searched.resources(),
                dataset,
                layout.vector_column(),
                plan.spec.metric.of_vectors().unwrap_or_default(),
            );
            summary.index = change.await.map_or_else(
                |error| {
                    let name = &corpus.name;
                    let error = Error::from(error);
                    log::warn!("the rows are in '{name}', but its index is not up to date, which slows searches: {error}");
                    "stale"
                },
                IndexChange::name,
            );
        }
        Ok(Some(summary))
    }
}
