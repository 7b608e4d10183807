//! The formats of one file: what each can hold, and which writer it takes.

use std::io::Write;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};
use datafusion::common::parsers::CompressionTypeVariant as Compression;
use datafusion::common::{Result, plan_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use sieve_runtime::Resources;

use super::batches::{drain, map_rows};
use super::compression::compression_of;
use super::dictionaries::Dictionaries;
use super::formulas::Formulas;
use super::output_file::Pace;
use super::selection::Selection;
use super::stored_types::{self, convert, stored_schema};
use super::{npy, parquet, parquet_categories, records, text};
use crate::formats::{RecordFormat, Records, TableStorage};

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
    pub pace: Pace,
}

impl OutputFormat {
    /// Chooses the format by the extension of `path`, which for text may be followed by that of a compression.
    pub fn of(path: &str) -> Result<Self> {
        let is_compressed = compression_of(path) != Compression::UNCOMPRESSED;
        let extension = path.rsplit('.').nth(usize::from(is_compressed));
        let format = match extension.unwrap_or_default().to_lowercase().as_str() {
            "parquet" | "pq" => Self::Parquet,
            "arrow" | "feather" | "ipc" => Self::ArrowFile,
            "arrows" => Self::ArrowStream,
            "jsonl" | "ndjson" | "json" => Self::JsonLines,
            "csv" => Self::Delimited(b','),
            "tsv" => Self::Delimited(b'\t'),
            "npy" => Self::Npy,
            _ => {
                return plan_err!(
                    "end '{path}' in .parquet, .lance, .arrow, .jsonl, .csv, .tsv or .npy, to give its format. The kept rows may also go to a folder of shards, which ends in a slash"
                );
            }
        };
        if is_compressed && format.record_format().is_none() {
            return plan_err!(
                "only .jsonl, .csv and .tsv are compressed as a whole; leave out the last extension of '{path}'"
            );
        }
        Ok(format)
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

    /// Writes the lines that `selection` picks. They are of this format's `record_format`.
    pub async fn write_records(
        self,
        out: &mut (dyn Write + Send),
        lines: Records,
        selection: &Selection,
        options: WriteOptions<'_>,
    ) -> Result<()> {
        let formulas = Formulas::new(options.escape_formulas);
        let text = records::selected_text(lines, selection, &formulas, options.resources)?;
        records::write_chunks(out, options.pace.of(text)).await?;
        formulas.warn(options.name);
        Ok(())
    }

    pub async fn write(
        self,
        out: &mut (dyn Write + Send),
        rows: Rereadable<'_>,
        options: WriteOptions<'_>,
    ) -> Result<()> {
        self.write_like(out, rows, None, options).await
    }

    /// Writes `rows` as `original` stores them, if they are from one file of this format.
    pub(super) async fn write_like(
        self,
        out: &mut (dyn Write + Send),
        rows: Rereadable<'_>,
        original: Option<&TableStorage>,
        options: WriteOptions<'_>,
    ) -> Result<()> {
        let given = rows().schema();
        let schema = self.stored_schema(&given);
        let stored = || {
            let paced = RecordBatchStreamAdapter::new(Arc::clone(&given), options.pace.of(rows()));
            let target = Arc::clone(&schema);
            map_rows(Box::pin(paced), &schema, move |batch| {
                convert(&batch, &target)
            })
        };
        let (footer, codec) = match original {
            Some(TableStorage::Parquet { metadata, schema }) => (Some((&**metadata, schema)), None),
            Some(TableStorage::Arrow { codec, .. }) => (None, *codec),
            None => (None, None),
        };
        let ipc = IpcWriteOptions::default().try_with_compression(codec)?;
        match self {
            Self::Parquet => {
                stored_types::warn_of_seconds(&given, options.name);
                let limit = parquet_categories::MAX_DICTIONARY_BYTES;
                let rows = with_merged_dictionaries(&stored, limit, options.name).await?;
                parquet::write(out, rows, footer, options.resources).await
            }
            Self::ArrowFile => {
                let rows = with_merged_dictionaries(&stored, usize::MAX, options.name).await?;
                drain(
                    FileWriter::try_new_with_options(out, &rows.schema(), ipc)?,
                    rows,
                )
                .await
            }
            Self::ArrowStream => {
                drain(
                    StreamWriter::try_new_with_options(out, &schema, ipc)?,
                    stored(),
                )
                .await
            }
            Self::JsonLines => text::write_json(out, stored(), options.name).await,
            Self::Delimited(delimiter) => {
                let formulas = Formulas::new(options.escape_formulas);
                text::write_delimited(out, stored(), delimiter, &formulas).await?;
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
