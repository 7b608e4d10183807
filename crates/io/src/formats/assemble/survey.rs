//! What each file holds, found before the table's schema is settled.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Result;

use super::surveyors::{FileSurvey, WholeSurvey};
use crate::formats::arrays::{self, ArrayEntry};
use crate::formats::batches::Wanted;
use crate::formats::file::DataFile;
use crate::formats::find::{Candidate, FoundFile};
use crate::formats::format::{InputFormat, extension};
use crate::formats::ipc::{self, IpcSurvey};
use crate::formats::parquet::{self, Footer};
use crate::formats::schema::has_vectors;
use crate::formats::storage::Storage;
use crate::formats::text::csv::{CsvSurvey, CsvTypes};
use crate::formats::text::json::{JsonSurvey, JsonTypes};
use crate::formats::webdataset::{TarSurvey, TarTypes};

/// An Arrow file does not say how many rows it has. One this small is read, to see if it has any.
const SMALL_ARROW_BYTES: u64 = 256 << 10;

#[derive(Debug)]
pub(in crate::formats) enum FileContents {
    Parquet(Arc<Footer>),
    Arrow(IpcSurvey),
    Csv(CsvSurvey),
    Json(JsonSurvey),
    Arrays(Vec<ArrayEntry>),
    Tar(TarSurvey),
}

#[derive(Debug)]
pub(in crate::formats) struct Surveyed {
    pub(super) found: FoundFile,
    pub(super) format: InputFormat,
    /// The file's position among all the files.
    pub(super) position: usize,
    pub(super) contents: FileContents,
    /// The schema that the file would have if it were read alone. It is empty for arrays.
    pub(super) schema: SchemaRef,
    pub(super) known_rows: Option<usize>,
}

/// Files of one kind are shards of one table. Files of another kind may only be beside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FileKind {
    pub format: InputFormat,
    pub is_named_json: bool,
    /// Whether the file is a single JSON object.
    pub is_document: bool,
}

impl FileKind {
    /// Returns the kind of a file, as far as its name shows.
    pub fn of(file: &DataFile, format: InputFormat) -> Self {
        Self {
            format,
            is_named_json: extension(&file.name) == "json",
            is_document: false,
        }
    }

    /// Returns whether settings and notes are commonly kept in such a file.
    pub fn is_often_side(self) -> bool {
        self.is_named_json || self.format == InputFormat::Text
    }
}

impl Surveyed {
    /// Surveys a file by its header or its footer, unless it has been read whole and `whole` is what that found.
    pub fn new(
        storage: &Storage,
        candidate: Candidate,
        position: usize,
        whole: Option<FileSurvey>,
    ) -> Result<Self> {
        let Candidate { found, format } = candidate;
        let file = &found.file;
        let contents = file.guard(|| {
            Ok(match (whole.map(|survey| survey.0), format) {
                (Some(WholeSurvey::Csv(survey)), _) => FileContents::Csv(survey),
                (Some(WholeSurvey::Json(survey)), _) => FileContents::Json(survey),
                (Some(WholeSurvey::Tar(survey)), _) => FileContents::Tar(survey),
                (None, InputFormat::Parquet) => {
                    FileContents::Parquet(Arc::new(parquet::survey(storage, file)?))
                }
                (None, InputFormat::Arrow) => FileContents::Arrow(ipc::survey(storage, file)?),
                (None, _) => FileContents::Arrays(arrays::survey(storage, file, format)?),
            })
        })?;
        let (schema, known_rows) = match &contents {
            FileContents::Parquet(footer) => (Arc::clone(&footer.schema), Some(footer.rows)),
            FileContents::Arrow(survey) => (Arc::clone(&survey.schema), None),
            FileContents::Csv(survey) => {
                let mut types = CsvTypes::default();
                types.absorb(survey);
                (Arc::new(survey.decoder(&types).schema()), Some(survey.rows))
            }
            FileContents::Json(survey) => {
                let schema = survey.decoder(&JsonTypes::default()).schema();
                (Arc::new(schema), Some(survey.rows))
            }
            FileContents::Tar(survey) => {
                let schema = survey.schema(&TarTypes::default());
                (Arc::new(schema), Some(survey.rows()))
            }
            FileContents::Arrays(entries) => {
                let is_empty = |entry: &ArrayEntry| entry.array.as_ref().is_ok_and(|a| a.rows == 0);
                (
                    Arc::new(Schema::empty()),
                    entries.iter().all(is_empty).then_some(0),
                )
            }
        };
        let mut surveyed = Self {
            found,
            format,
            position,
            contents,
            schema,
            known_rows,
        };
        if format == InputFormat::Arrow && surveyed.file().size() <= SMALL_ARROW_BYTES {
            surveyed.count_rows(storage)?;
        }
        Ok(surveyed)
    }

    pub(super) fn file(&self) -> &DataFile {
        &self.found.file
    }

    pub(super) fn kind(&self) -> FileKind {
        FileKind {
            is_document: matches!(&self.contents, FileContents::Json(survey) if survey.is_document()),
            ..FileKind::of(self.file(), self.format)
        }
    }

    /// Returns whether the file is one JSON object that makes one row, as settings and counts do.
    pub fn is_one_object(&self) -> bool {
        self.kind().is_document && self.known_rows == Some(1)
    }

    pub(super) fn is_arrays(&self) -> bool {
        matches!(self.contents, FileContents::Arrays(_))
    }

    pub(super) fn has_vectors(&self) -> bool {
        match &self.contents {
            FileContents::Arrays(entries) => (entries.iter()).any(|entry| {
                entry
                    .array
                    .as_ref()
                    .is_ok_and(|array| array.length.is_some())
            }),
            _ => has_vectors(self.schema.fields()),
        }
    }

    /// Counts the rows of a table, which for Arrow takes a read. Arrays give zero.
    pub(super) fn count_rows(&mut self, storage: &Storage) -> Result<usize> {
        if let (None, FileContents::Arrow(survey)) = (self.known_rows, &self.contents) {
            let file = &self.found.file;
            let mut rows = 0;
            for run in &survey.runs {
                rows += file.guard(|| {
                    let batches = run.read(storage, file, &Wanted::new())?;
                    batches
                        .map(|batch| Ok(batch?.num_rows()))
                        .sum::<Result<usize>>()
                })?;
            }
            self.known_rows = Some(rows);
        }
        Ok(self.known_rows.unwrap_or(0))
    }

    /// Returns the choices made in reading it that the user should know of.
    pub(super) fn notes(&self) -> &[String] {
        match &self.contents {
            FileContents::Csv(survey) => survey.note.as_slice(),
            FileContents::Json(survey) => &survey.notes,
            FileContents::Tar(survey) => &survey.notes,
            _ => &[],
        }
    }
}
