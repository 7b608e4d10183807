//! The `append` option: adds the kept rows to the Lance table that they were checked against.
//!
//! The rows go in by one commit, with the record of the run and any change of the columns. It is refused if another
//! writer has added or deleted rows since the version that was searched. The index follows in a commit of its own. A
//! run that is repeated finds its rows in the corpus, and does not rely on the record.

mod held;

use std::sync::Arc;

use datafusion::common::Result as DataResult;
use sieve_corpus::{
    Arrivals, History, check_columns, columns_to_hold, describe_inputs, warn_of_like_names,
    write_target,
};
use sieve_dedup::Side;
use sieve_lance::{Annotation, Dataset, WriteMode, WriteTarget};

use self::held::{signatures, stored_rows};
use super::corpus::AppendPlan;
use super::decision::Decision;
use super::error::{Error, Result};
use super::plan::JobPlan;
use super::resume::noting_commit;
use super::searched::Searched;
use super::summary::AppendSummary;
use crate::formats::{LanceSink, open_lance_if_any, stores};
use crate::lance_index::{IndexChange, LanceCorpus, grow_index};
use crate::physical_plan::Shard;
use crate::resources::task_resources;

/// Rows that are in the corpus, and may not be in its index yet.
pub(super) struct Appended {
    rows: usize,
    /// There is none if there are no rows with which to start a corpus.
    version: Option<u64>,
}

/// If the job appends, refuses or warns of what looks like a mistake. It comes before the search.
pub(super) async fn check(plan: &JobPlan) -> Result<()> {
    let Some(AppendPlan { corpus, layout }) = &plan.append else {
        return Ok(());
    };
    let name = &corpus.name;
    if let Some(dataset) = &corpus.existing {
        check_columns(
            name,
            &corpus.own_columns(dataset.schema()),
            layout.schema(),
            plan.options.add_columns,
        )?;
        if let Some(tau) = plan.spec.tau {
            corpus.history.warn_of_new_threshold(name, tau);
        }
    } else if corpus.emptied.is_none() {
        warn_of_like_names(name, stores::options_for(&plan.ctx.copied_config(), name)).await;
    }
    Ok(())
}

/// Commits the kept rows, if the job appends.
pub(super) async fn commit(decision: &Decision) -> Result<Option<Appended>> {
    let Some(append) = &decision.searched.plan.append else {
        return Ok(None);
    };
    if let Some(appended) = Appended::earlier(&decision.searched.plan) {
        return Ok(Some(appended));
    }
    let indexed = indexed_corpus(&decision.searched).map(|corpus| &corpus.columns.dataset);
    // A corpus that was scanned may have been a later version, but then the commit fails if the rows differ.
    let appended = match indexed.or(append.corpus.existing.as_ref()) {
        None => create(decision, append).await,
        Some(read) => extend(decision, append, read).await,
    };
    let while_writing = |error| Error::from(error).while_writing(&append.corpus.name);
    appended.map(Some).map_err(while_writing)
}

async fn create(decision: &Decision, append: &AppendPlan) -> DataResult<Appended> {
    let AppendPlan { corpus, layout } = append;
    let rows = decision.keep.true_count();
    if rows == 0 {
        return Ok(Appended {
            rows,
            version: None,
        });
    }
    let (target, mode) = match &corpus.emptied {
        Some(dataset) => (WriteTarget::Table(dataset.clone()), WriteMode::Overwrite),
        None => (WriteTarget::Uri(corpus.name.clone()), WriteMode::Create),
    };
    let schema = layout.first_schema(decision.searched.tables.stored_dimension());
    let schema = corpus.all_columns(schema);
    let batches = stored_rows(decision, layout, &schema, decision.keep.clone());
    let context = decision.searched.plan.ctx.task_ctx();
    let (staged, _) = LanceSink::new(target, schema, mode)
        .stage(batches, &context)
        .await?;
    let version = staged
        .commit_annotated(record(decision, append, rows))
        .await?;
    Ok(Appended {
        rows,
        version: Some(version),
    })
}

/// `dataset` is the corpus at the version that was searched.
async fn extend(
    decision: &Decision,
    append: &AppendPlan,
    dataset: &Dataset,
) -> DataResult<Appended> {
    let AppendPlan { corpus, layout } = append;
    let plan = &decision.searched.plan;
    let name = &corpus.name;
    let arriving = || held::arriving_rows(decision, layout);
    let vectors = layout.vector_column();
    let schema = columns_to_hold(name, dataset, layout.schema(), vectors, arriving).await?;
    let is_new = held::new_rows(decision, dataset, layout, &corpus.own_columns(&schema)).await?;
    let rows = is_new.true_count();
    let record = record(decision, append, rows);
    let signatures = signatures(&decision.searched, Side::Reference);
    let version = if rows == 0 && signatures.is_none() {
        // The arrivals were dropped in favour of rows of the corpus, so an undo of those must name this run.
        dataset.annotate(record).await?.version()
    } else {
        let schema = corpus.all_columns(schema);
        let target = write_target(name, dataset, &schema, signatures).await?;
        let sink = LanceSink::new(target, Arc::clone(&schema), WriteMode::AppendAlone);
        let batches = stored_rows(decision, layout, &schema, is_new);
        let (staged, _) = sink.stage(batches, &plan.ctx.task_ctx()).await?;
        staged.commit_annotated(record).await?
    };
    Ok(Appended {
        rows,
        version: Some(version),
    })
}

/// What adds the run to the corpus's history.
fn record(decision: &Decision, append: &AppendPlan, appended: usize) -> Annotation {
    let plan = &decision.searched.plan;
    let inputs = match &plan.tables.input_files {
        Some(files) => describe_inputs(files.inputs.iter().map(|input| &input.name)),
        None => plan.tables.input.name.clone(),
    };
    let recording = append.corpus.history.recording(Arrivals {
        inputs,
        comparison: append.corpus.comparison.clone(),
        tau: decision.summary.tau,
        rows: decision.summary.rows,
        appended,
    });
    noting_commit(plan, appended, recording)
}

/// The corpus at the version that was searched, unless it was scanned as any other table would be. That is so for texts,
/// and when a key or the vectors must be computed from its columns.
fn indexed_corpus(searched: &Searched) -> Option<&Arc<LanceCorpus>> {
    match &searched.operator.against.shards[..] {
        [
            Shard::Lance {
                corpus,
                filter: None,
            },
        ] => Some(corpus),
        _ => None,
    }
}

impl Appended {
    /// The rows that an earlier run of the job has added, as its checkpoint shows.
    pub fn earlier(plan: &JobPlan) -> Option<Self> {
        let commit = plan.resume.as_ref()?.commit?;
        Some(Self {
            rows: commit.rows,
            version: Some(commit.version),
        })
    }

    /// The rows are in, so a failure here is only a warning: a search finds them without the index,
    /// and the next run tries again.
    pub async fn update_index(self, plan: &JobPlan) -> Result<Option<AppendSummary>> {
        let Some(AppendPlan { corpus, layout }) = &plan.append else {
            return Ok(None);
        };
        let mut summary = AppendSummary {
            rows: self.rows,
            corpus_rows: 0,
            created: !corpus.exists() && self.rows > 0,
            index: IndexChange::TooSmall.name(),
            run: None,
            version: self.version,
        };
        if let Some(dataset) = open_lance_if_any(&plan.ctx.task_ctx(), &corpus.name).await? {
            summary.corpus_rows = dataset.count_rows().await?;
            let history = History::of(&dataset).await?;
            let run = self.version.and_then(|version| history.run_at(version));
            summary.run = run.map(|run| run.run);
            let Some((column, metric)) = layout.vector_column().zip(plan.spec.metric.of_vectors())
            else {
                return Ok(Some(summary));
            };
            let resources = task_resources(&plan.ctx.task_ctx());
            let change = grow_index(&resources, dataset, column, metric);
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
