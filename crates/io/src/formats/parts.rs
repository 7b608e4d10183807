//! How a table's rows are read from its files. The description holds in any process, so it is also
//! what a cluster's executors are sent.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray, new_null_array};
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::common::{Result, exec_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use sieve_runtime::{batch_of, pieces};

use super::arrays::ArrayDecoder;
use super::batches::{BatchIter, Wanted, by_name};
use super::file::DataFile;
use super::find::Constant;
use super::ipc::IpcDecoder;
use super::parquet::ParquetDecoder;
use super::pictures::PictureDecoder;
use super::schema::{Counter, conform};
use super::storage::Storage;
use super::streamed::Parts;
use super::text::csv::CsvDecoder;
use super::text::json::JsonDecoder;
use super::webdataset::TarDecoder;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Decoder {
    Parquet(ParquetDecoder),
    Arrow(IpcDecoder),
    Csv(CsvDecoder),
    Json(JsonDecoder),
    Array(ArrayDecoder),
    Tar(TarDecoder),
    /// Each row is a file of its own, and the stretch's file is the first of them.
    Pictures(PictureDecoder),
}

/// Consecutive rows of one file, with the columns that it does not store, such as those of its
/// partition folders.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Stretch {
    pub file: DataFile,
    pub decoder: Decoder,
    pub constants: Vec<Constant>,
    pub counter: Option<Counter>,
}

/// Consecutive rows of a table. Each strand gives some of their columns, stretch after stretch.
///
/// ```text
/// strand 0:  | 0.npy | 1.npy | 2.npy |
/// strand 1:  |       meta.csv        |
/// ```
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Part {
    pub strands: Vec<Vec<Stretch>>,
}

impl Stretch {
    /// Gives every file that it reads.
    #[cfg(feature = "cluster")]
    pub fn files(&self) -> Vec<&DataFile> {
        match &self.decoder {
            Decoder::Pictures(run) => run.picture_files().chain(run.caption_files()).collect(),
            _ => vec![&self.file],
        }
    }

    /// Reads those columns of `schema` that it has, in the types of `schema`.
    fn read<'a>(&'a self, storage: &'a Storage, schema: &'a Schema) -> Result<BatchIter<'a>> {
        let file = &self.file;
        let names = schema.fields().iter().map(|field| field.name().as_str());
        let wanted = &names.collect::<Wanted>();
        let mut decoded = file.guard(|| match &self.decoder {
            Decoder::Parquet(decoder) => decoder.read(storage, file, wanted),
            Decoder::Arrow(decoder) => decoder.read(storage, file, wanted),
            Decoder::Csv(decoder) => decoder.read(storage, file, wanted),
            Decoder::Json(decoder) => decoder.read(storage, file, wanted),
            Decoder::Array(decoder) => decoder.read(storage, file, wanted),
            Decoder::Tar(decoder) => decoder.read(storage, file, wanted),
            Decoder::Pictures(decoder) => decoder.read(storage, wanted),
        })?;
        let next = move || file.guard(|| decoded.next().transpose()).transpose();
        let mut rows_before = 0;
        Ok(Box::new(std::iter::from_fn(next).map(move |batch| {
            let batch = batch?;
            rows_before += batch.num_rows();
            self.complete(&batch, rows_before - batch.num_rows(), schema)
        })))
    }

    fn complete(
        &self,
        batch: &RecordBatch,
        rows_before: usize,
        wanted: &Schema,
    ) -> Result<RecordBatch> {
        let rows = batch.num_rows();
        let stored_columns = by_name(std::slice::from_ref(batch));
        let mut fields = Vec::<FieldRef>::new();
        let mut columns = Vec::new();
        for field in wanted.fields() {
            let name = field.name();
            let counted = || {
                let counter = self
                    .counter
                    .as_ref()
                    .filter(|counter| counter.column == *name)?;
                Some(counter.after(rows_before).values(rows))
            };
            let constant = || {
                let (_, value) = self.constants.iter().find(|(key, _)| key == name)?;
                Some(Arc::new(StringArray::new_repeated(value.as_ref()?, rows)) as ArrayRef)
            };
            let stored = stored_columns.get(name).copied().cloned();
            if let Some(column) = stored.or_else(counted).or_else(constant) {
                let failure = |error| self.file.unreadable(format!("in '{name}': {error}"));
                columns.push(conform(&column, field.data_type()).map_err(failure)?);
                fields.push(Arc::clone(field));
            }
        }
        batch_of(&Arc::new(Schema::new(fields)), columns, rows)
    }
}

/// A strand, and the rows of it that are read but not yet given out.
struct StrandReader<'a> {
    batches: BatchIter<'a>,
    waiting: RecordBatch,
}

impl StrandReader<'_> {
    /// Reads until some rows are ready, and returns how many. There are none only at the end.
    fn fill(&mut self) -> Result<usize> {
        while self.waiting.num_rows() == 0
            && let Some(batch) = self.batches.next()
        {
            self.waiting = batch?;
        }
        Ok(self.waiting.num_rows())
    }

    fn take(&mut self, rows: usize) -> RecordBatch {
        let taken = self.waiting.slice(0, rows);
        self.waiting = self.waiting.slice(rows, self.waiting.num_rows() - rows);
        taken
    }
}

impl Part {
    pub fn of(stretch: Stretch) -> Self {
        let strands = vec![vec![stretch]];
        Self { strands }
    }

    pub fn stretches(&self) -> impl Iterator<Item = &Stretch> {
        self.strands.iter().flatten()
    }

    /// Gives each batch to `emit`, until that says that no more are wanted.
    fn read(
        &self,
        storage: &Storage,
        wanted: &SchemaRef,
        emit: &dyn Fn(RecordBatch) -> bool,
    ) -> Result<()> {
        let mut strands = Vec::new();
        for strand in &self.strands {
            let batches = strand.iter().flat_map(|stretch| {
                let opened = stretch.read(storage, wanted);
                opened.unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
            });
            strands.push(StrandReader {
                batches: Box::new(batches),
                waiting: RecordBatch::new_empty(Arc::new(Schema::empty())),
            });
        }
        loop {
            let ready = strands.iter_mut().map(StrandReader::fill);
            let ready = ready.collect::<Result<Vec<_>>>()?;
            let rows = ready.iter().copied().min().unwrap_or(0);
            if rows == 0 {
                return match ready.iter().position(|&rows| rows > 0) {
                    Some(at) => exec_err!(
                        "{} has more rows than the files beside it",
                        self.strands[at][0].file
                    ),
                    None => Ok(()),
                };
            }
            let taken: Vec<_> = strands.iter_mut().map(|strand| strand.take(rows)).collect();
            let found = by_name(&taken);
            let column = |field: &FieldRef| match found.get(field.name()) {
                Some(&column) => Arc::clone(column),
                None => new_null_array(field.data_type(), rows),
            };
            let columns = wanted.fields().iter().map(column).collect();
            if !pieces(batch_of(wanted, columns, rows)?).all(emit) {
                return Ok(());
            }
        }
    }
}

pub(super) struct FileParts {
    pub parts: Vec<Arc<Part>>,
    pub runtime: Arc<RuntimeEnv>,
}

impl fmt::Debug for FileParts {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} parts of files", self.parts.len())
    }
}

impl Parts for FileParts {
    fn count(&self) -> usize {
        self.parts.len()
    }

    fn by_file(self: Arc<Self>) -> Vec<(Option<String>, Arc<dyn Parts>)> {
        let mut files: Vec<(Option<String>, Arc<dyn Parts>)> = Vec::new();
        let mut add = |name: Option<String>, part: Part| {
            let parts = vec![Arc::new(part)];
            let runtime = Arc::clone(&self.runtime);
            files.push((name, Arc::new(Self { parts, runtime })));
        };
        let is_of_many_files = |stretch: &Stretch| matches!(stretch.decoder, Decoder::Pictures(_));
        for part in &self.parts {
            match &part.strands[..] {
                [only] if !only.iter().any(is_of_many_files) => only.iter().for_each(|stretch| {
                    add(Some(stretch.file.name.clone()), Part::of(stretch.clone()));
                }),
                _ => add(None, Part::clone(part)),
            }
        }
        files
    }

    fn read(
        self: Arc<Self>,
        part: usize,
        schema: SchemaRef,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let start = async move {
            let mut builder = RecordBatchReceiverStreamBuilder::new(Arc::clone(&schema), 2);
            let sender = builder.tx();
            builder.spawn_blocking(move || {
                let emit = |batch| sender.blocking_send(Ok(batch)).is_ok();
                Storage::run_here(Arc::clone(&self.runtime), |storage| {
                    self.parts[part].read(storage, &schema, &emit)
                })
            });
            builder.build()
        };
        stream::once(start).flatten().boxed()
    }
}
