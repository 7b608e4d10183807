//! The formats of one file: what each can hold, and which writer it takes.

use std::io::Write;
use std::sync::Arc;

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::arrow::ipc::writer::{FileWriter, StreamWriter};
use datafusion::common::{Result, plan_err};
use datafusion::execution::SendableRecordBatchStream;
use sieve_runtime::Resources;

use super::batches::{drain, map_rows};
use super::dictionaries::Dictionaries;
use super::formulas::Formulas;
use super::stored_types::{self, convert, stored_schema};
use super::{npy, parquet, parquet_categories, records, text};
use crate::formats::{RecordFormat, Records};

/// Starts a pass over some rows, which are the same in every pass.
pub type Rereadable<'a> = &'a (dyn Fn() -> SendableRecordBatchStream + Send + Sync);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OutputFormat {
    Parquet,
    ArrowFile,
    ArrowStream,
    JsonLines,
    Delimited(u8),
    Npy,
}

/// The settings that a writer needs besides the rows.
pub struct WriteOptions<'a> {
    /// The file, as warnings name it.
    pub name: &'a str,
    pub row_count: usize,
    pub escape_formulas: bool,
    pub resources: &'a Resources,
}

impl OutputFormat {
    /// Chooses the format by the extension of `path`.
    pub fn of(path: &str) -> Result<Self> {
        let extension = path.rsplit('.').next().unwrap_or_default();
        Ok(match extension.to_lowercase().as_str() {
            "parquet" | "pq" => Self::Parquet,
            "arrow" | "feather" | "ipc" => Self::ArrowFile,
            "arrows" => Self::ArrowStream,
            "jsonl" | "ndjson" | "json" => Self::JsonLines,
            "csv" => Self::Delimited(b','),
            "tsv" => Self::Delimited(b'\t'),
            "npy" => Self::Npy,
            _ => {
                return plan_err!(
                    "end '{path}' in .parquet, .lance, .arrow, .jsonl, .csv, .tsv or .npy, to give its format"
                );
            }
        })
    }

    /// Fails if the format cannot hold some column of `schema`.
    pub fn check(self, schema: &Schema) -> Result<()> {
        let (name, refusal): (_, fn(&Field) -> Option<String>) = match self {
            Self::ArrowFile | Self::ArrowStream => return Ok(()),
            Self::Npy => return npy::ArrayShape::of(schema).map(drop),
            Self::Parquet => ("Parquet", parquet::refusal),
            Self::JsonLines => ("JSON", text::refusal),
            Self::Delimited(_) => ("CSV", text::refusal),
        };
        for field in self.stored_schema(schema).fields() {
            if let Some(reason) = refusal(field) {
                return plan_err!(
                    "{name} cannot hold the column '{}': {reason}; write .arrow, which holds every type",
                    field.name()
                );
            }
        }
        Ok(())
    }

    pub(super) fn stored_schema(self, schema: &Schema) -> SchemaRef {
        stored_schema(
            schema,
            match self {
                Self::Parquet => stored_types::in_parquet,
                Self::JsonLines | Self::Delimited(_) => stored_types::in_text,
                Self::ArrowFile => stored_types::in_arrow_file,
                Self::ArrowStream | Self::Npy => |_| None,
            },
        )
    }

    /// Returns the kind of text whose lines can be copied to this format.
    pub fn record_format(self) -> Option<RecordFormat> {
        match self {
            Self::JsonLines => Some(RecordFormat::JsonLines),
            Self::Delimited(b'\t') => Some(RecordFormat::Tsv),
            Self::Delimited(_) => Some(RecordFormat::Csv),
            Self::Parquet | Self::ArrowFile | Self::ArrowStream | Self::Npy => None,
        }
    }

    /// Writes those of `lines` that `keep` marks. They are of this format's `record_format`.
    pub async fn write_records(
        self,
        out: impl Write + Send,
        lines: Records,
        keep: &BooleanArray,
        options: WriteOptions<'_>,
    ) -> Result<()> {
        let mut formulas = Formulas::new(options.escape_formulas);
        let has_cells = matches!(self, Self::Delimited(_));
        records::write(out, lines, keep, has_cells.then_some(&mut formulas)).await?;
        formulas.warn(options.name);
        Ok(())
    }

    pub async fn write(
        self,
        out: impl Write + Send,
        rows: Rereadable<'_>,
        options: WriteOptions<'_>,
    ) -> Result<()> {
        let given = rows().schema();
        let schema = self.stored_schema(&given);
        let stored = || {
            let target = Arc::clone(&schema);
            map_rows(rows(), &schema, move |batch| convert(&batch, &target))
        };
        match self {
            Self::Parquet => {
                stored_types::warn_of_seconds(&given, options.name);
                let limit = parquet_categories::MAX_DICTIONARY_BYTES;
                parquet::write(
                    out,
                    with_merged_dictionaries(&stored, limit, options.name).await?,
                    options.resources,
                )
                .await
            }
            Self::ArrowFile => {
                let rows = with_merged_dictionaries(&stored, usize::MAX, options.name).await?;
                drain(FileWriter::try_new(out, &rows.schema())?, rows).await
            }
            Self::ArrowStream => drain(StreamWriter::try_new(out, &schema)?, stored()).await,
            Self::JsonLines => text::write_json(out, stored(), options.name).await,
            Self::Delimited(delimiter) => {
                let mut formulas = Formulas::new(options.escape_formulas);
                text::write_delimited(out, stored(), delimiter, &mut formulas).await?;
                formulas.warn(options.name);
                Ok(())
            }
            Self::Npy => npy::write(out, stored(), options.row_count).await,
        }
    }
}

async fn with_merged_dictionaries(
    rows: Rereadable<'_>,
    max_bytes: usize,
    file: &str,
) -> Result<SendableRecordBatchStream> {
    let dictionaries = Dictionaries::gather(rows(), max_bytes).await?;
    let rows = rows();
    for column in dictionaries.outgrown_columns(&rows.schema()) {
        log::warn!(
            "the inputs together may have more categories in '{column}' than its keys can count, so '{file}' has 32-bit keys"
        );
    }
    Ok(dictionaries.apply(rows))
}
