//! Says what a scan reads, so that another process can read the same. No credentials go with it.

use std::any::Any;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, exec_datafusion_err, exec_err, plan_err};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::bytes::Serializeable;
use serde::{Deserialize, Serialize};
use sieve_lance::{Dataset, OpenOptions};

use super::lance::scan::Ranges;
use super::parts::{FileParts, Part};
use super::stores::remote_url;
use super::streamed::{Parts, ScanExec, scan};
use sieve_runtime::Resources;

/// One version of a Lance dataset.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DatasetVersion {
    uri: String,
    version: u64,
    /// This tells the dataset from another that a machine has at the same path.
    written_at: u128,
}

impl DatasetVersion {
    pub fn of(dataset: &Dataset) -> Result<Self> {
        let uri = match dataset.uri() {
            uri if uri.starts_with("memory:") => {
                return plan_err!("'{uri}' is in this process's memory");
            }
            uri if remote_url(uri).is_some() || uri.starts_with("file:") => uri.to_owned(),
            path => std::path::absolute(path)?.to_string_lossy().into_owned(),
        };
        Ok(Self {
            uri,
            version: dataset.version(),
            written_at: dataset.written_at(),
        })
    }

    pub async fn open(&self, context: &TaskContext) -> Result<Dataset> {
        let Self { uri, version, .. } = self;
        let options = OpenOptions {
            caches: super::lance::caches(context.session_config(), &context.runtime_env()),
            storage: Default::default(),
            version: Some(version.to_string()),
        };
        let loaded = Dataset::open(uri, options).await;
        let dataset = loaded.map_err(|error| {
            exec_datafusion_err!("an executor cannot open version {version} of '{uri}'; each needs that path, and credentials in its own environment: {error}")
        })?;
        if dataset.written_at() != self.written_at {
            return exec_err!(
                "an executor has another dataset at '{uri}'; put it on storage that all machines share"
            );
        }
        Ok(dataset)
    }

    /// Scans all the rows of some columns, as one partition.
    pub async fn scan(
        &self,
        context: &TaskContext,
        columns: &[String],
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let dataset = self.open(context).await?;
        let rows = dataset.count_rows().await?;
        let all = Arc::clone(dataset.schema());
        let wanted: Vec<usize> = (0..all.fields().len())
            .filter(|&at| columns.contains(all.field(at).name()))
            .collect();
        let ranges = Ranges::new(&Resources::of_task(context), dataset, None, rows, 1);
        Ok(scan(
            Arc::new(ranges),
            Arc::new(all.project(&wanted)?),
            None,
        ))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScanOrigin {
    source: ScanSource,
    limit: Option<usize>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum ScanSource {
    Lance {
        dataset: DatasetVersion,
        filter: Option<Vec<u8>>,
        rows: usize,
        ranges: usize,
    },
    Files(Vec<Part>),
}

impl ScanOrigin {
    pub fn of(scan: &ScanExec) -> Result<Self> {
        let parts = &*scan.parts as &dyn Any;
        let source = if let Some(Ranges {
            dataset,
            filter,
            rows,
            ranges,
            ..
        }) = parts.downcast_ref()
        {
            let filter = filter
                .as_ref()
                .map(|filter| filter.to_bytes().map(Vec::from))
                .transpose()?;
            ScanSource::Lance {
                dataset: DatasetVersion::of(dataset)?,
                filter,
                rows: *rows,
                ranges: *ranges,
            }
        } else if let Some(FileParts { parts, .. }) = parts.downcast_ref() {
            ScanSource::Files(parts.iter().map(|part| Part::clone(part)).collect())
        } else {
            return plan_err!("{:?} can be read only here", scan.parts);
        };
        Ok(Self {
            source,
            limit: scan.limit,
        })
    }

    /// Makes the scan again, with the same partitions.
    pub async fn open(
        &self,
        context: &TaskContext,
        schema: SchemaRef,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let parts: Arc<dyn Parts> = match &self.source {
            ScanSource::Lance {
                dataset,
                filter,
                rows,
                ranges,
            } => {
                let filter = filter.as_deref().map(Expr::from_bytes).transpose()?;
                Arc::new(Ranges::new(
                    &Resources::of_task(context),
                    dataset.open(context).await?,
                    filter,
                    *rows,
                    *ranges,
                ))
            }
            ScanSource::Files(parts) => Arc::new(FileParts {
                parts: parts.iter().cloned().map(Arc::new).collect(),
                runtime: context.runtime_env(),
            }),
        };
        Ok(scan(parts, schema, self.limit))
    }
}
