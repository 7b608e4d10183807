//! Writes a job's outputs, so that a failure leaves what was there before.

use std::io::Write;
use std::sync::Arc;

use datafusion::arrow::array::Array;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{DataFusionError, internal_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt};

use super::decision::Decision;
use super::destination::{Destination, Destinations, Draft, OutputKind, staged_dataset};
use super::duplicates::{DuplicateColumns, DuplicateRows};
use super::error::{Error, Result};
use super::plan::JobPlan;
use super::report;
use super::write_behind::WriteBehind;
use crate::formats::{LanceSink, Records, check_lance_storable};
use crate::writers::{OutputFormat, Rereadable, Upload, WriteOptions};

#[derive(Clone, Copy)]
enum Role {
    Report,
    Duplicates,
    Kept,
}

/// Fails if an output would replace a file that the job reads, or cannot hold one of its columns.
pub(super) fn check(plan: &JobPlan, destinations: &Destinations) -> Result<()> {
    destinations.check_inputs(&plan.tables.paths_read)?;
    if let Some(append) = &plan.append {
        destinations.check_corpus(&append.corpus.name)?;
    }
    if let Some(kept) = &destinations.kept {
        // Lines that are copied hold whatever they held.
        if records_for(plan, kept).is_none() {
            check_columns(kept, &plan.schema)?;
        }
    }
    if let Some(duplicates) = &destinations.duplicates {
        check_columns(duplicates, &DuplicateColumns::in_full(plan).schema)?;
    }
    Ok(())
}

/// The input's own lines, if it is text of the kind that `to` takes. They are read again.
fn records_for(plan: &JobPlan, to: &Destination) -> Option<(OutputFormat, Records)> {
    let (OutputKind::File(format), Some(files)) = (to.contents, &plan.tables.input_files) else {
        return None;
    };
    // They lack a column that the job adds, such as the vectors of texts.
    let is_whole = plan.schema.fields().len() == files.table.schema().fields().len();
    Some((
        format,
        files.records(format.record_format().filter(|_| is_whole)?)?,
    ))
}

fn check_columns(destination: &Destination, schema: &Schema) -> Result<()> {
    let checked = match destination.contents {
        OutputKind::File(format) => format.check(schema),
        OutputKind::Lance => check_lance_storable(schema),
        OutputKind::Report => Ok(()),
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
    };
    let outputs = [
        destinations.report.map(|to| (to, Role::Report)),
        destinations.duplicates.map(|to| (to, Role::Duplicates)),
        destinations.kept.map(|to| (to, Role::Kept)),
    ];
    let mut outputs: Vec<(Destination, Role)> = outputs.into_iter().flatten().collect();
    let mut outcome = match writer.write_each(&outputs).await {
        Ok(()) => commit.await,
        Err(error) => Err(error),
    };
    // What is likeliest to fail comes first, and the kept rows come last among their kind.
    outputs.sort_by_key(|(to, _)| to.is_staged_locally());
    for (to, _) in outputs {
        if outcome.is_err() {
            to.discard().await;
        } else if let Err(error) = to.publish().await {
            if let Some(append) = &decision.searched.plan.append {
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
}

impl OutputWriter<'_> {
    async fn write_each(&self, outputs: &[(Destination, Role)]) -> Result<()> {
        for (to, role) in outputs {
            (self.write(to, *role).await).map_err(|error| error.while_writing(&to.name))?;
        }
        for (to, _) in outputs {
            let checked = to.check_still_free(&self.decision.searched.plan.ctx).await;
            checked.map_err(|error| error.while_writing(&to.name))?;
        }
        Ok(())
    }

    async fn write(&self, to: &Destination, role: Role) -> Result<()> {
        let decision = self.decision;
        let summary = &self.decision.summary;
        match role {
            Role::Report => {
                let page = report::render(decision).await?;
                let mut out = FileOut::open(to)?;
                out.bytes().write_all(page.as_bytes())?;
                out.close().await
            }
            Role::Duplicates => {
                let columns = DuplicateColumns::in_full(&decision.searched.plan);
                let rows = DuplicateRows::new(decision, columns).await?;
                self.write_rows(to, &|| rows.stream(decision), summary.dropped)
                    .await
            }
            Role::Kept => match records_for(&decision.searched.plan, to) {
                Some((format, records)) => self.write_records(to, format, records).await,
                None => self.write_rows(to, &|| decision.kept(), summary.kept).await,
            },
        }
    }

    async fn write_records(
        &self,
        to: &Destination,
        format: OutputFormat,
        mut records: Records,
    ) -> Result<()> {
        let progress = Arc::clone(&self.decision.searched.resources().progress);
        progress.begin("writing rows", Some(self.decision.summary.rows));
        let lines = records
            .lines
            .inspect_ok(move |lines| progress.advance(lines.len()));
        records.lines = match &to.draft {
            Draft::Object(upload) => upload.paced(lines),
            _ => lines.boxed(),
        };
        let options = self.options(to, self.decision.summary.kept);
        let mut out = FileOut::open(to)?;
        format
            .write_records(out.bytes(), records, &self.decision.keep, options)
            .await?;
        out.close().await
    }

    fn options<'a>(&'a self, to: &'a Destination, row_count: usize) -> WriteOptions<'a> {
        WriteOptions {
            name: &to.name,
            row_count,
            escape_formulas: self.escape_formulas,
            resources: self.decision.searched.resources(),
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
        let paced = || match (&to.draft, rows()) {
            (Draft::Object(upload), rows) => Box::pin(RecordBatchStreamAdapter::new(
                rows.schema(),
                upload.paced(rows),
            )),
            (_, rows) => rows,
        };
        let options = self.options(to, row_count);
        let mut out = FileOut::open(to)?;
        format.write(out.bytes(), &paced, options).await?;
        out.close().await
    }

    async fn write_dataset(&self, to: &Destination, rows: SendableRecordBatchStream) -> Result<()> {
        let context = self.decision.searched.plan.ctx.task_ctx();
        let schema = rows.schema();
        let sink = |uri: &str| LanceSink::at(uri, schema, to.write_mode());
        match &to.draft {
            Draft::NewDataset(folder) => {
                let sink = sink(&staged_dataset(folder).to_string_lossy());
                sink.write(rows, &context).await?;
            }
            Draft::Dataset { uri, staged } => {
                let sink = sink(uri);
                let (written, _) = sink.stage(rows, &context).await?;
                *staged.lock() = Some(Box::new(written));
            }
            Draft::File(_) | Draft::Object(_) => {
                return Err(internal_datafusion_err!("a file is no dataset").into());
            }
        }
        Ok(())
    }
}

enum FileOut {
    Local(WriteBehind),
    Object(Upload),
}

impl FileOut {
    fn open(to: &Destination) -> Result<Self> {
        match &to.draft {
            Draft::File(staged) => Ok(Self::Local(WriteBehind::new(staged.file())?)),
            Draft::Object(upload) => Ok(Self::Object(upload.clone())),
            Draft::NewDataset(_) | Draft::Dataset { .. } => {
                Err(internal_datafusion_err!("a dataset is no file").into())
            }
        }
    }

    fn bytes(&mut self) -> &mut (dyn Write + Send) {
        match self {
            Self::Local(file) => file,
            Self::Object(upload) => upload,
        }
    }

    /// Puts all the data where publishing has only to name it. A full disk may show only now.
    async fn close(self) -> Result<()> {
        match self {
            Self::Local(file) => Ok(file.finish()?),
            Self::Object(upload) => Ok(upload.finish().await.map_err(DataFusionError::from)?),
        }
    }
}
