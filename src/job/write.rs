//! Writes a job's outputs, so that a failure leaves what was there before.

use std::io::Write;
use std::sync::Arc;

use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{DataFusionError, internal_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use sieve_runtime::{Resources, batch_of, message};

use super::decision::Decision;
use super::destination::{Destination, Destinations, Draft, OutputKind, staged_dataset};
use super::duplicates::{DuplicateColumns, DuplicateRows, mark_columns};
use super::error::{Error, Result};
use super::plan::JobPlan;
use super::report;
use crate::formats::{LanceSink, Records, ShardTree, check_lance_storable, columns_named};
use crate::physical_plan::remote::Cluster;
use crate::resources::task_resources;
use crate::writers::{
    ByteSink, Marks, OutputFile, OutputFormat, Rereadable, Selection, StagedFolder, WriteOptions,
    compression_of, names_written, write_shards,
};

#[derive(Clone, Copy)]
enum Role {
    Report,
    Duplicates,
    Kept,
}

/// Fails if an output would replace a file that the job reads, or cannot hold what it is to be given.
pub(super) async fn check(plan: &JobPlan, destinations: &Destinations) -> Result<()> {
    let Destinations { mark, locate, .. } = *destinations;
    destinations.check_inputs(&plan.tables.paths_read)?;
    if let Some(append) = &plan.append {
        destinations.check_corpus(&append.corpus.name)?;
    }
    if let Some(kept) = &destinations.kept {
        match &kept.draft {
            Draft::Folder(folder) => {
                let checked = check_shards(plan, folder, mark).await;
                checked.map_err(|error| error.while_writing(&kept.name))?;
            }
            // Lines that are copied hold whatever they held.
            _ if records_for(plan, kept, mark).is_some() => {}
            _ if mark => check_columns(kept, &Marks::added_to(&plan.schema, &mark_columns(plan)))?,
            _ => check_columns(kept, &plan.schema)?,
        }
    }
    if let Some(duplicates) = &destinations.duplicates {
        check_columns(duplicates, &DuplicateColumns::in_full(plan, locate).schema)?;
    }
    Ok(())
}

async fn check_shards(plan: &JobPlan, folder: &StagedFolder, mark: bool) -> Result<()> {
    let tree = shards_of(plan).await?;
    if mark {
        tree.check_markable()?;
    }
    folder.check_free(&names_written(&tree)).await?;
    Ok(())
}

async fn shards_of(plan: &JobPlan) -> Result<ShardTree> {
    let Some(files) = &plan.tables.input_files else {
        return Err(Error::invalid(
            "the input was not given as paths, so it has no shards to write back; name one file, such as clean.parquet",
        ));
    };
    // The vectors that are added for a corpus are stored there.
    if adds_columns(plan) && plan.append.is_none() {
        return Err(Error::invalid(message!(
            "a shard keeps its own columns, so it cannot take that of {KEEP_VECTORS}; name one file, such as clean.parquet"
        )));
    }
    Ok(files.shards(&plan.ctx.state()).await?)
}

/// Whether the kept rows have a column that the input's files lack, such as the vectors of texts.
fn adds_columns(plan: &JobPlan) -> bool {
    let mut files = plan.tables.input_files.iter();
    files.any(|files| plan.schema.fields().len() != files.table.schema().fields().len())
}

/// The input's own lines, if it is text of the kind that `to` takes. They are read again.
fn records_for(plan: &JobPlan, to: &Destination, mark: bool) -> Option<(OutputFormat, Records)> {
    let (OutputKind::File(format), Some(files)) = (to.contents, &plan.tables.input_files) else {
        return None;
    };
    let records = files.records(format.record_format()?)?;
    let can_hold_all = !adds_columns(plan) && (!mark || records.have_columns());
    can_hold_all.then_some((format, records))
}

fn check_columns(destination: &Destination, schema: &Schema) -> Result<()> {
    let checked = match destination.contents {
        OutputKind::File(format) => format.check(schema),
        OutputKind::Lance => check_lance_storable(schema),
        OutputKind::Shards | OutputKind::Report => Ok(()),
    };
    checked.map_err(|error| Error::from(error).while_writing(&destination.name))
}

/// `commit` runs once every output is written aside, and before any is published.
pub(super) async fn write<T>(
    decision: &Decision,
    destinations: Destinations,
    commit: impl Future<Output = Result<T>>,
) -> Result<T> {
    let writer = OutputWriter {
        decision,
        escape_formulas: destinations.escape_formulas,
        mark: destinations.mark,
        locate: destinations.locate,
    };
    let mut outputs = with_roles(destinations);
    let written = writer.write_each(&mut outputs).await;
    publish(&decision.searched.plan, outputs, written, commit).await
}

/// Finishes the outputs of a run that kept the rows `keep`. None of them may
/// [need the search](Destinations::need_the_search).
pub(super) async fn write_rest(
    plan: &JobPlan,
    keep: BooleanBuffer,
    mut destinations: Destinations,
) -> Result<()> {
    let escape = destinations.escape_formulas;
    let mut written = Ok(());
    if let Some(to) = &mut destinations.kept
        && let Draft::Folder(folder) = &to.draft
    {
        let resources = task_resources(&plan.ctx.task_ctx());
        written = write_folder(plan, to, folder, &Selection::Kept(keep), escape, &resources).await;
        written =
            (written.and_then(|()| to.put_aside())).map_err(|error| error.while_writing(&to.name));
    }
    publish(plan, with_roles(destinations), written, async { Ok(()) }).await
}

fn with_roles(destinations: Destinations) -> Vec<(Destination, Role)> {
    let outputs = [
        destinations.report.map(|to| (to, Role::Report)),
        destinations.duplicates.map(|to| (to, Role::Duplicates)),
        destinations.kept.map(|to| (to, Role::Kept)),
    ];
    outputs.into_iter().flatten().collect()
}

async fn write_folder(
    plan: &JobPlan,
    to: &Destination,
    folder: &StagedFolder,
    selection: &Selection,
    escape_formulas: bool,
    resources: &Resources,
) -> Result<()> {
    let tree = shards_of(plan).await?;
    folder.begin(names_written(&tree)).await?;
    to.claim()?;
    let cluster = plan.ctx.copied_config().get_extension::<Cluster>();
    let others = cluster.and_then(|cluster| cluster.0.shard_writers(plan.ctx.task_ctx()));
    Ok(write_shards(&tree, selection, folder, escape_formulas, others, resources).await?)
}

/// If the outputs were `written`, runs `commit` and publishes them. After any failure the rest are discarded.
async fn publish<T>(
    plan: &JobPlan,
    mut outputs: Vec<(Destination, Role)>,
    mut written: Result<()>,
    commit: impl Future<Output = Result<T>>,
) -> Result<T> {
    for (to, _) in &outputs {
        if written.is_ok() {
            let checked = to.check_still_free(&plan.ctx).await;
            written = checked.map_err(|error| error.while_writing(&to.name));
        }
    }
    let mut outcome = match written {
        Ok(()) => commit.await,
        Err(error) => Err(error),
    };
    // What is likeliest to fail comes first, and the kept rows come last among their kind.
    outputs.sort_by_key(|(to, _)| to.is_staged_locally());
    for (to, _) in outputs {
        if outcome.is_err() {
            to.discard().await;
        } else if let Err(error) = to.publish(&plan.ctx).await {
            if let Some(append) = &plan.append {
                log::warn!("the kept rows are in '{}' already", append.corpus.name);
            }
            outcome = Err(error);
        }
    }
    outcome
}

struct OutputWriter<'a> {
    decision: &'a Decision,
    escape_formulas: bool,
    mark: bool,
    locate: bool,
}

impl OutputWriter<'_> {
    async fn write_each(&self, outputs: &mut [(Destination, Role)]) -> Result<()> {
        for (to, role) in outputs {
            if !to.is_written() {
                let written = self.write(to, *role).await.and_then(|()| to.put_aside());
                written.map_err(|error| error.while_writing(&to.name))?;
            }
        }
        Ok(())
    }

    async fn write(&self, to: &Destination, role: Role) -> Result<()> {
        let decision = self.decision;
        match role {
            Role::Report => {
                let page = report::render(decision).await?;
                let mut out = self.open(to)?;
                out.write_all(page.as_bytes())?;
                close(to, out).await
            }
            Role::Duplicates => {
                let columns = DuplicateColumns::in_full(&decision.searched.plan, self.locate);
                let rows = DuplicateRows::new(decision, columns).await?;
                self.write_rows(to, &|| rows.stream(decision), decision.summary.dropped)
                    .await
            }
            Role::Kept => self.write_kept(to).await,
        }
    }

    async fn write_kept(&self, to: &Destination) -> Result<()> {
        let plan = &self.decision.searched.plan;
        let resources = self.decision.searched.resources();
        let selection = self.selection();
        if let Draft::Folder(folder) = &to.draft {
            let escape = self.escape_formulas;
            return write_folder(plan, to, folder, &selection, escape, resources).await;
        }
        let Some((format, records)) = records_for(plan, to, self.mark) else {
            let rows = || self.selected_rows(selection.clone());
            return self.write_rows(to, &rows, selection.rows_written()).await;
        };
        (resources.progress).begin("writing rows", Some(selection.len()));
        let mut out = self.open(to)?;
        let options = self.options(to, &out, selection.rows_written());
        (format.write_records(&mut out, records, &selection, options)).await?;
        close(to, out).await
    }

    fn selection(&self) -> Selection {
        let decision = self.decision;
        if !self.mark {
            return Selection::Kept(decision.keep.values().clone());
        }
        let schema = Arc::new(mark_columns(&decision.searched.plan));
        let verdicts = Arc::clone(&decision.verdicts);
        Selection::Marked(Marks::new(schema, decision.keep.len(), move |rows| {
            Ok(verdicts.columns(rows.start, rows.len())?.into())
        }))
    }

    fn selected_rows(&self, selection: Selection) -> SendableRecordBatchStream {
        if !self.mark {
            return self.decision.kept();
        }
        let own = Arc::clone(&self.decision.searched.plan.schema);
        let marked = selection.schema(&own);
        self.decision.pass(&marked, move |first_row, batch| {
            let columns = columns_named(&batch, own.fields())?;
            selection.apply(first_row, &batch_of(&own, columns, batch.num_rows())?)
        })
    }

    fn open(&self, to: &Destination) -> Result<OutputFile> {
        let out = OutputFile::new(match &to.draft {
            Draft::File(staged) => ByteSink::Local(staged.file()),
            Draft::Object(upload) => ByteSink::Object(upload),
            _ => return Err(internal_datafusion_err!("'{}' is no file", to.name).into()),
        })?;
        let threads = self.decision.searched.resources().workers.count();
        Ok(out.compressed(compression_of(&to.name), threads)?)
    }

    fn options<'a>(
        &'a self,
        to: &'a Destination,
        out: &OutputFile,
        row_count: usize,
    ) -> WriteOptions<'a> {
        WriteOptions {
            name: &to.name,
            row_count,
            escape_formulas: self.escape_formulas,
            resources: self.decision.searched.resources(),
            pace: out.pace(),
        }
    }

    async fn write_rows(
        &self,
        to: &Destination,
        rows: Rereadable<'_>,
        row_count: usize,
    ) -> Result<()> {
        let OutputKind::File(format) = to.contents else {
            return self.write_dataset(to, rows()).await;
        };
        let mut out = self.open(to)?;
        let options = self.options(to, &out, row_count);
        format.write(&mut out, rows, options).await?;
        close(to, out).await
    }

    async fn write_dataset(&self, to: &Destination, rows: SendableRecordBatchStream) -> Result<()> {
        let context = self.decision.searched.plan.ctx.task_ctx();
        let schema = rows.schema();
        let sink = |uri: &str| LanceSink::at(uri, schema, to.write_mode());
        match &to.draft {
            Draft::NewDataset(folder) => {
                let sink = sink(&staged_dataset(folder.path()).to_string_lossy());
                sink.write(rows, &context).await?;
            }
            Draft::Dataset { uri, staged } => {
                to.claim()?;
                let sink = sink(uri);
                let (written, _) = sink.stage(rows, &context).await?;
                *staged.lock() = Some(Box::new(written));
            }
            _ => return Err(internal_datafusion_err!("'{}' is no dataset", to.name).into()),
        }
        Ok(())
    }
}

/// Puts all the data where publishing has only to name it.
async fn close(to: &Destination, out: OutputFile) -> Result<()> {
    out.finish().await?;
    if let Draft::Object(upload) = &to.draft {
        upload.finish().await.map_err(DataFusionError::from)?;
    }
    Ok(())
}
