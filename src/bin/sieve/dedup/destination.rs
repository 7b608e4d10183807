//! Where output goes: checked before the work, written aside, and published at the end.

use std::fmt::{self, Display};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::{DataFusionError, Result, TableReference, exec_datafusion_err, plan_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::EmptyRecordBatchStream;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::SessionContext;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::DedupArgs;
use super::query::literal;
use super::staged_file::{StagedFile, folder_of, hidden_name};
use super::writers::FileFormat;

pub struct Destination {
    path: String,
    replace: bool,
    kind: Kind,
}

enum Kind {
    /// Made at once, so that a folder that cannot be written to is found before the work.
    File(StagedFile),
    /// A hidden folder beside a new Lance dataset.
    NewDataset(TempDir),
    /// An object store or an existing dataset, where a write is atomic as it is.
    Direct,
}

impl Destination {
    /// Those of `--output`, `--duplicates` and `--report`.
    pub async fn check_all(ctx: &SessionContext, args: &DedupArgs) -> Result<[Option<Self>; 3]> {
        let mut checked = [None, None, None];
        let mut taken: Vec<PathBuf> = Vec::new();
        for (at, path) in [&args.output, &args.duplicates, &args.report]
            .into_iter()
            .enumerate()
        {
            let Some(path) = path.as_deref().map(|path| path.trim_end_matches('/')) else {
                continue;
            };
            if taken.contains(&resolved(path)) {
                return plan_err!("'{path}' is given for two outputs; give each its own");
            }
            taken.push(resolved(path));
            checked[at] = Some(Self::check(ctx, args, path, at < 2).await?);
        }
        Ok(checked)
    }

    async fn check(
        ctx: &SessionContext,
        args: &DedupArgs,
        path: &str,
        holds_rows: bool,
    ) -> Result<Self> {
        let (is_remote, is_lance) = (path.contains("://"), holds_rows && path.ends_with(".lance"));
        if holds_rows && !is_lance {
            FileFormat::of(path)?;
        }
        let exists = match is_remote {
            true if !holds_rows => return plan_err!("the report must be a local file"),
            true => ctx.table_provider(TableReference::bare(path)).await.is_ok(),
            false => Path::new(path).symlink_metadata().is_ok(),
        };
        if exists
            && let Some(input) = args
                .inputs
                .iter()
                .chain(&args.against)
                .find(|input| overlaps(input, path))
        {
            return plan_err!("'{path}' would overwrite the input '{input}'; write somewhere else");
        }
        if exists && !args.force {
            return plan_err!("'{path}' already exists; pass --force to replace it");
        }
        if exists
            && !is_remote
            && Path::new(path).is_dir() != (is_lance && Path::new(path).join("_versions").is_dir())
        {
            return plan_err!("'{path}' is a folder; write somewhere else");
        }
        let kind = match (is_remote, is_lance) {
            (true, _) => Ok(Kind::Direct),
            (false, true) if exists => Ok(Kind::Direct),
            (false, true) => hidden_name()
                .tempdir_in(folder_of(Path::new(path)))
                .map(Kind::NewDataset),
            (false, false) => StagedFile::create(Path::new(path)).map(Kind::File),
        };
        let kind = kind.map_err(|error| failure(path, error))?;
        Ok(Self {
            path: path.to_owned(),
            replace: args.force,
            kind,
        })
    }

    pub async fn write_rows(
        self,
        ctx: &SessionContext,
        rows: SendableRecordBatchStream,
    ) -> Result<Self> {
        match &self.kind {
            Kind::File(staged) => {
                FileFormat::of(&self.path)?
                    .write(staged.file(), rows, &|error| failure(&self.path, error))
                    .await?
            }
            Kind::NewDataset(folder) => {
                copy(ctx, rows, &staged_dataset(folder).to_string_lossy()).await?
            }
            Kind::Direct => copy(ctx, rows, &self.path).await?,
        }
        Ok(self)
    }

    pub fn write_text(self, text: &str) -> Result<Self> {
        if let Kind::File(staged) = &self.kind {
            staged
                .file()
                .write_all(text.as_bytes())
                .map_err(|error| failure(&self.path, error))?;
        }
        Ok(self)
    }

    pub fn publish(self) -> Result<()> {
        let published = match self.kind {
            Kind::File(staged) => staged.publish(Path::new(&self.path), self.replace),
            Kind::NewDataset(folder) => std::fs::rename(staged_dataset(&folder), &self.path),
            Kind::Direct => Ok(()),
        };
        published.map_err(|error| failure(&self.path, error))
    }
}

fn failure(path: &str, error: impl Display) -> DataFusionError {
    exec_datafusion_err!("cannot write '{path}': {error}")
}

fn staged_dataset(folder: &TempDir) -> PathBuf {
    folder.path().join("staged.lance")
}

/// With links and `..` followed, as far as the path exists.
fn resolved(path: impl AsRef<Path>) -> PathBuf {
    let path = path.as_ref();
    let in_folder = |_| {
        folder_of(path)
            .canonicalize()
            .map(|folder| folder.join(path.file_name().unwrap_or_default()))
    };
    path.canonicalize()
        .or_else(in_folder)
        .unwrap_or_else(|_| path.to_owned())
}

/// Whether the existing `output` is part of `input`, or holds it.
fn overlaps(input: &str, output: &str) -> bool {
    let input = input.strip_prefix("file://").unwrap_or(input);
    let matches = glob::glob(input)
        .into_iter()
        .flatten()
        .flatten()
        .chain([input.into()]);
    let (target, named) = (
        resolved(output),
        glob::Pattern::new(input).is_ok_and(|p| p.matches(output)),
    );
    named
        || matches
            .map(resolved)
            .any(|input| input.starts_with(&target) || target.starts_with(&input))
}

async fn copy(ctx: &SessionContext, rows: SendableRecordBatchStream, path: &str) -> Result<()> {
    const TABLE: &str = "sieve_rows_to_write";
    let format = match path.ends_with(".lance") {
        true => "LANCE",
        false => FileFormat::of(path)?.sql_name()?,
    };
    let once = Arc::new(OneStream(rows.schema(), Mutex::new(Some(rows))));
    ctx.register_table(
        TABLE,
        Arc::new(StreamingTable::try_new(Arc::clone(&once.0), vec![once])?),
    )?;
    let sql = format!("COPY {TABLE} TO {} STORED AS {format}", literal(path));
    datafusion_sieve::sql(ctx, &sql).await?.collect().await?;
    ctx.deregister_table(TABLE).map(drop)
}

struct OneStream(SchemaRef, Mutex<Option<SendableRecordBatchStream>>);

impl fmt::Debug for OneStream {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("OneStream")
    }
}

impl PartitionStream for OneStream {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        (self.1.lock().take())
            .unwrap_or_else(|| Box::pin(EmptyRecordBatchStream::new(Arc::clone(&self.0))))
    }
}
