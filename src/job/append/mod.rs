//! The `append` option: adds the kept rows to the Lance table that they were checked against.
//!
//! The rows go in by one commit, which is refused if another writer has added any since the version
//! that was searched. The index follows in a commit of its own. Nothing else records a run: one that
//! is repeated finds its rows in the corpus.

mod columns;
mod held;
mod second_look;

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result as DataResult, internal_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::SessionContext;
use serde::Serialize;
use sieve_lance::{Dataset, WriteMode, WriteTarget};
use sieve_runtime::message;

pub(super) use self::columns::{Embedding, Layout};
pub(super) use self::second_look::look_again;
use super::decision::Decision;
use super::error::{Error, Result};
use super::options::Options;
use super::relations::{NamedFrame, Relations};
use super::searched::Searched;
use crate::formats::{LanceSink, is_lance_dataset, open_lance_if_any};
use crate::lance_index::{IndexChange, LanceCorpus, grow_index};
use crate::physical_plan::Shard;

/// What `append` did to the corpus.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct AppendSummary {
    /// The rows added. Those are the kept rows, less any unusable ones that the corpus holds already.
    pub rows: usize,
    /// The rows that the corpus now has.
    pub corpus_rows: usize,
    /// Whether this run made the corpus.
    pub created: bool,
    /// What became of its index: `none` while the corpus is small, `created`, `extended`, `retrained`,
    /// `unchanged`, or `stale` if it could not be brought up to date, which a warning explains.
    pub index: &'static str,
}

/// The table to append to.
pub(super) struct Corpus {
    /// As the user wrote it.
    pub name: String,
    /// `None` on the first day.
    existing: Option<Dataset>,
}

impl Corpus {
    /// Opens the corpus, which need not exist yet. There is none unless `options` append.
    pub async fn open(ctx: &SessionContext, options: &Options) -> Result<Option<Self>> {
        if !options.append {
            return Ok(None);
        }
        let name = match &options.against[..] {
            [only] => match only.named_paths() {
                [path] if is_lance_dataset(path) && !Path::new(path).is_file() => path.clone(),
                _ => {
                    return Err(Error::invalid(message!(
                        "with {APPEND}, {AGAINST} must be the path of a Lance table, such as corpus.lance"
                    )));
                }
            },
            all => {
                return Err(Error::invalid(message!(
                    "{APPEND} needs exactly one {AGAINST}, the Lance table to add to, and {} are given",
                    all.len()
                )));
            }
        };
        let existing = open_lance_if_any(&ctx.task_ctx(), &name).await?;
        Ok(Some(Self { name, existing }))
    }

    pub fn exists(&self) -> bool {
        self.existing.is_some()
    }

    /// Makes the corpus the job's one reference table, with no doubt about which vectors are meant.
    /// On the first day that is a table of no rows, so that the outputs have the same columns.
    pub fn set_reference(
        &self,
        tables: &mut Relations,
        embedding: Option<&Embedding>,
    ) -> Result<()> {
        match (&self.existing, tables.references.first_mut()) {
            (Some(dataset), Some(reference)) => {
                let others = columns::check_model(&self.name, dataset.schema(), embedding)?;
                let fields = dataset.schema().fields().iter().map(|field| field.name());
                let wanted = fields.filter(|name| !others.contains(name));
                if !others.is_empty() {
                    let wanted: Vec<_> = wanted.map(datafusion::prelude::ident).collect();
                    reference.frame = reference.frame.clone().select(wanted)?;
                }
            }
            _ if self.name == tables.input.name => {
                return Err(Error::invalid(message!(
                    "{AGAINST} must differ from the name of the input"
                )));
            }
            _ => tables.references.push(NamedFrame {
                name: self.name.clone(),
                frame: tables.input.frame.clone().limit(0, Some(0))?,
            }),
        }
        Ok(())
    }
}

/// A corpus, and how the job's rows fit it.
pub(super) struct AppendPlan {
    pub corpus: Corpus,
    pub layout: Layout,
}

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
    let schema = layout.schema(decision.searched.rows().dimension);
    let (target, is_new) = match corpus.exists() {
        true => {
            let searched = searched_corpus(&decision.searched)?;
            let is_new = held::new_rows(decision, searched, layout, &schema).await?;
            (WriteTarget::Table(searched.columns.dataset.clone()), is_new)
        }
        false => (WriteTarget::Uri(corpus.name.clone()), decision.keep.clone()),
    };
    let count = is_new.true_count();
    if count > 0 {
        let rows = stored_rows(decision, layout, &schema, is_new);
        let sink = LanceSink::new(target, schema, WriteMode::AppendAlone);
        let written = sink.write(rows, &plan.ctx.task_ctx()).await;
        written.map_err(|error| Error::from(error).while_writing(&corpus.name))?;
    }
    Ok(Some(Appended { rows: count }))
}

/// The version that was searched.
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

/// The input's rows that are `wanted`, as the corpus stores them.
fn stored_rows(
    decision: &Decision,
    layout: &Layout,
    schema: &SchemaRef,
    wanted: BooleanArray,
) -> SendableRecordBatchStream {
    let (layout, target) = (layout.clone(), Arc::clone(schema));
    decision.pass(schema, move |first_row, batch: RecordBatch| {
        let wanted = wanted.slice(first_row, batch.num_rows());
        layout.conform(&filter_record_batch(&batch, &wanted)?, &target)
    })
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
                plan.spec.metric,
            );
            summary.index = change.await.map_or_else(
                |error| {
                    let (name, error) = (&corpus.name, Error::from(error));
                    log::warn!("the rows are in '{name}', but its index is not up to date, which slows searches: {error}");
                    "stale"
                },
                IndexChange::name,
            );
        }
        Ok(Some(summary))
    }
}
