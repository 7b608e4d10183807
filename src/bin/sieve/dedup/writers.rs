//! Writes rows to an open file. `COPY` cannot, as it needs a path.

use std::fs::File;
use std::io::BufWriter;

use datafusion::arrow::array::{RecordBatch, RecordBatchWriter};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::{csv, ipc, json};
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;

use super::npy_writer::NpyWriter;
use super::parquet_writer;
use crate::flatten::flatten;

#[derive(Clone, Copy)]
pub enum FileFormat {
    Parquet,
    Arrow,
    JsonLines,
    Delimited(u8),
    Npy,
}

/// Names the file in an error of the writer's.
pub type Blame<'a> = &'a dyn Fn(ArrowError) -> DataFusionError;

impl FileFormat {
    pub fn of(path: &str) -> Result<Self> {
        Ok(
            match path
                .rsplit('.')
                .next()
                .unwrap_or_default()
                .to_lowercase()
                .as_str()
            {
                "parquet" | "pq" => Self::Parquet,
                "arrow" | "feather" | "ipc" => Self::Arrow,
                "jsonl" | "ndjson" | "json" => Self::JsonLines,
                "csv" => Self::Delimited(b','),
                "tsv" => Self::Delimited(b'\t'),
                "npy" => Self::Npy,
                _ => {
                    return plan_err!(
                        "end '{path}' in .parquet, .lance, .arrow, .jsonl, .csv, .tsv or .npy, to give its format"
                    );
                }
            },
        )
    }

    pub fn sql_name(self) -> Result<&'static str> {
        match self {
            Self::Parquet => Ok("PARQUET"),
            Self::Arrow => Ok("ARROW"),
            Self::JsonLines => Ok("JSON"),
            _ => plan_err!("write .parquet, .lance, .arrow or .jsonl to an object store"),
        }
    }

    pub async fn write(
        self,
        file: &File,
        rows: SendableRecordBatchStream,
        blame: Blame<'_>,
    ) -> Result<()> {
        let (schema, mut out) = (rows.schema(), BufWriter::with_capacity(1 << 20, file));
        match self {
            Self::Parquet => parquet_writer::write(&mut out, rows, blame).await?,
            Self::Arrow => {
                drain(
                    rows,
                    ipc::writer::FileWriter::try_new(&mut out, &schema)?,
                    Ok,
                    blame,
                )
                .await?
            }
            Self::JsonLines => {
                let builder = json::WriterBuilder::new().with_explicit_nulls(true);
                drain(
                    rows,
                    builder.build::<_, json::writer::LineDelimited>(&mut out),
                    Ok,
                    blame,
                )
                .await?;
            }
            Self::Delimited(delimiter) => {
                let mut writer = csv::WriterBuilder::new()
                    .with_delimiter(delimiter)
                    .build(&mut out);
                // The header, in case no row follows.
                writer
                    .write(&flatten(RecordBatch::new_empty(schema)).map_err(blame)?)
                    .map_err(blame)?;
                drain(rows, writer, flatten, blame).await?;
            }
            Self::Npy => {
                drain(
                    rows,
                    NpyWriter::new(&mut out, &schema).map_err(blame)?,
                    Ok,
                    blame,
                )
                .await?
            }
        }
        out.into_inner()
            .map(drop)
            .map_err(|error| blame(error.into_error().into()))
    }
}

async fn drain(
    mut rows: SendableRecordBatchStream,
    mut writer: impl RecordBatchWriter,
    prepare: fn(RecordBatch) -> Result<RecordBatch, ArrowError>,
    blame: Blame<'_>,
) -> Result<()> {
    while let Some(batch) = rows.try_next().await? {
        prepare(batch)
            .and_then(|batch| writer.write(&batch))
            .map_err(blame)?;
        // The next batch is usually ready, and a signal needs a turn.
        tokio::task::yield_now().await;
    }
    writer.close().map_err(blame)
}
