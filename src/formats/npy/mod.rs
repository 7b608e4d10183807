//! NumPy arrays as a table, alone or row for row beside Parquet files of metadata.

mod array;
mod header;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::arrow::async_reader::ParquetObjectReader;
use datafusion::parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStore;

use self::array::NpyArray;
use super::files::{DataFile, Format};
use super::streamed::{Parts, PartsTable};
use sieve_engine::runtime::{batch_of, cast};

const BATCH_ROWS: usize = 8192;

#[derive(Debug)]
pub(super) struct NpyTable {
    /// As they were given.
    pub files: Vec<DataFile>,
    store: Arc<dyn ObjectStore>,
    /// Each vector column's name, and its array in each part.
    columns: Vec<(String, Vec<NpyArray>)>,
    /// One for each part, or none.
    metadata: Vec<DataFile>,
    /// The names of the columns that say where a row is from.
    origin: [String; 2],
}

/// Files are paired in their order, and must agree in their row counts.
pub(super) async fn open(runtime: &RuntimeEnv, files: Vec<DataFile>) -> Result<PartsTable> {
    let of = |format| {
        files
            .iter()
            .filter(|file| file.format == format)
            .cloned()
            .collect::<Vec<_>>()
    };
    let (arrays, metadata) = (of(Format::Npy), of(Format::Parquet));
    let store = runtime.object_store(arrays[0].table_url()?)?;
    let mut opened = Vec::new();
    for file in arrays {
        opened.push(NpyArray::open(&*store, file).await?);
    }
    let (mut counted, mut schemas) = (Vec::new(), Vec::new());
    for file in metadata {
        let reader = read_parquet(&store, &file).await?;
        let rows = reader.metadata().file_metadata().num_rows() as usize;
        if rows > 0 {
            schemas.push(Schema::new(reader.schema().fields().clone()));
            counted.push((file, rows));
        }
    }
    let first = opened[0].file.clone();
    opened.retain(|array| array.header.rows > 0);
    if opened.is_empty() {
        return plan_err!("{first} has no rows");
    }
    let mut fields: Vec<Field> = Schema::try_merge(schemas)?
        .fields()
        .iter()
        .map(|f| Field::clone(f).with_nullable(true))
        .collect();
    let unused = |name: &str| match fields.iter().any(|field| field.name() == name) {
        true => format!("npy_{name}"),
        false => name.to_owned(),
    };
    let origin = ["file", "row"].map(unused);
    let columns: Vec<_> = into_columns(opened, counted.len())
        .into_iter()
        .map(|(name, arrays)| (unused(&name), arrays))
        .collect();
    fields.splice(
        0..0,
        [
            Field::new(&origin[0], DataType::Utf8, false),
            Field::new(&origin[1], DataType::Int64, false),
        ],
    );
    for (name, arrays) in &columns {
        check_pairing(arrays, &counted)?;
        fields.push(Field::new(name, column_type(arrays)?, false));
    }
    let metadata = counted.into_iter().map(|(file, _)| file).collect();
    Ok(PartsTable {
        schema: Arc::new(Schema::new(fields)),
        parts: Arc::new(NpyTable {
            files,
            store,
            columns,
            metadata,
            origin,
        }),
    })
}

/// One column, unless there are folders such as `img_emb` and `text_emb` that each have an array
/// for every metadata file.
fn into_columns(arrays: Vec<NpyArray>, metadata_files: usize) -> Vec<(String, Vec<NpyArray>)> {
    let folder = |array: &NpyArray| {
        array
            .file
            .object
            .location
            .as_ref()
            .rsplit('/')
            .nth(1)
            .unwrap_or_default()
            .to_owned()
    };
    let folders: Vec<&[NpyArray]> = arrays.chunk_by(|a, b| folder(a) == folder(b)).collect();
    match folders.len() > 1 && folders.iter().all(|arrays| arrays.len() == metadata_files) {
        true => folders
            .into_iter()
            .map(|arrays| (folder(&arrays[0]), arrays.to_vec()))
            .collect(),
        false => vec![("embedding".to_owned(), arrays)],
    }
}

fn check_pairing(arrays: &[NpyArray], metadata: &[(DataFile, usize)]) -> Result<()> {
    if !metadata.is_empty() && metadata.len() != arrays.len() {
        return plan_err!(
            "there are {} .npy files with rows but {} Parquet files beside them; each array needs one file of metadata, \
             or pick one format with a glob such as '*.npy'",
            arrays.len(),
            metadata.len()
        );
    }
    match arrays
        .iter()
        .zip(metadata)
        .find(|(array, (_, rows))| array.header.rows != *rows)
    {
        Some((array, (file, rows))) => plan_err!(
            "{} has {} rows but its metadata {file} has {rows}",
            array.file,
            array.header.rows
        ),
        None => Ok(()),
    }
}

fn column_type(arrays: &[NpyArray]) -> Result<DataType> {
    let (first, header) = (&arrays[0], &arrays[0].header);
    if let Some(other) = arrays
        .iter()
        .find(|other| other.header.dimension != header.dimension)
    {
        return plan_err!(
            "vector lengths differ: {} has length {} but {} has length {}",
            first.file,
            header.dimension,
            other.file,
            other.header.dimension
        );
    }
    let elements = || arrays.iter().map(|array| &array.header.element);
    let element = match elements().all(|element| *element == header.element) {
        true => header.element.clone(),
        false if elements().all(|e| matches!(e, DataType::Float16 | DataType::Float32)) => {
            DataType::Float32
        }
        false => DataType::Float64,
    };
    Ok(DataType::new_fixed_size_list(
        element,
        header.dimension as i32,
        true,
    ))
}

async fn read_parquet(
    store: &Arc<dyn ObjectStore>,
    file: &DataFile,
) -> Result<ParquetRecordBatchStreamBuilder<ParquetObjectReader>> {
    let reader = ParquetObjectReader::new(Arc::clone(store), file.object.location.clone())
        .with_file_size(file.object.size);
    let builder = ParquetRecordBatchStreamBuilder::new(reader).await;
    builder.map_err(|error| DataFusionError::from(error).context(format!("reading {file}")))
}

impl NpyTable {
    /// The part's metadata, or batches with no columns if none is wanted.
    async fn metadata(
        &self,
        part: usize,
        schema: &Schema,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        if let Some(file) = self.metadata.get(part) {
            let (builder, name) = (read_parquet(&self.store, file).await?, file.to_string());
            let stored = builder.schema().fields().iter().enumerate();
            let wanted: Vec<usize> = stored
                .filter(|(_, f)| schema.fields().find(f.name()).is_some())
                .map(|(at, _)| at)
                .collect();
            if !wanted.is_empty() {
                let mask = ProjectionMask::roots(builder.parquet_schema(), wanted);
                let batches = builder
                    .with_projection(mask)
                    .with_batch_size(BATCH_ROWS)
                    .build()?;
                return Ok(batches
                    .map_err(move |error| {
                        DataFusionError::from(error).context(format!("reading {name}"))
                    })
                    .boxed());
            }
        }
        let (rows, empty) = (
            self.columns[0].1[part].header.rows,
            Arc::new(Schema::empty()),
        );
        let batch = move |start: usize| batch_of(&empty, Vec::new(), BATCH_ROWS.min(rows - start));
        Ok(stream::iter((0..rows).step_by(BATCH_ROWS))
            .map(batch)
            .boxed())
    }

    async fn batch(
        &self,
        part: usize,
        schema: &SchemaRef,
        start: usize,
        metadata: RecordBatch,
    ) -> Result<RecordBatch> {
        let rows = start..start + metadata.num_rows();
        let mut columns = Vec::new();
        for field in schema.fields() {
            let name = field.name();
            let column: ArrayRef = match self.columns.iter().find(|column| column.0 == *name) {
                Some((_, arrays)) => arrays[part].read(&*self.store, rows.clone()).await?,
                None if *name == self.origin[0] => Arc::new(StringArray::new_repeated(
                    self.columns[0].1[part].file.to_string(),
                    rows.len(),
                )),
                None if *name == self.origin[1] => Arc::new(Int64Array::from_iter_values(
                    rows.clone().map(|row| row as i64),
                )),
                None => (metadata.column_by_name(name).cloned())
                    .unwrap_or_else(|| new_null_array(field.data_type(), rows.len())),
            };
            columns.push(cast(&column, field.data_type())?);
        }
        batch_of(schema, columns, rows.len())
    }
}

impl Parts for NpyTable {
    fn count(&self) -> usize {
        self.columns[0].1.len()
    }

    fn read(
        self: Arc<Self>,
        part: usize,
        schema: SchemaRef,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let (table, wanted, mut next_row) = (Arc::clone(&self), Arc::clone(&schema), 0);
        let metadata =
            stream::once(async move { table.metadata(part, &wanted).await }).try_flatten();
        let join = move |metadata: RecordBatch| {
            let (table, schema, start) = (Arc::clone(&self), Arc::clone(&schema), next_row);
            next_row += metadata.num_rows();
            async move { table.batch(part, &schema, start, metadata).await }
        };
        metadata.and_then(join).boxed()
    }
}
