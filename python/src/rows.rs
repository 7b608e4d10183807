//! Rows on their way in from Python, and out to it.

use std::sync::Arc;

use arrow_pyarrow::{FromPyArrow, PyArrowType};
use datafusion::arrow::array::{ArrayData, ArrayRef, RecordBatch, RecordBatchOptions, make_array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::datasource::MemTable;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::SessionContext;
use datafusion_sieve::job::{self, Source};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use tokio::sync::Mutex;

use crate::error::without_panic;
use crate::task::Task;

/// A table that Python has named or handed over. Its memory is shared, and not copied.
#[pyclass(frozen, from_py_object, module = "datafusion_sieve._native")]
#[derive(Clone)]
pub struct Rows(pub Holding);

#[derive(Clone)]
pub enum Holding {
    Files(Vec<String>),
    Memory { name: String, table: Arc<MemTable> },
}

#[pymethods]
impl Rows {
    #[staticmethod]
    fn files(paths: Vec<String>) -> Self {
        Self(Holding::Files(paths))
    }

    #[staticmethod]
    fn batches(name: String, schema: &Bound<PyAny>, batches: &Bound<PyAny>) -> PyResult<Self> {
        let unreadable = |error: &dyn std::fmt::Display| {
            PyValueError::new_err(format!("`{name}` cannot be read: {error}"))
        };
        let table = without_panic(|| {
            let schema = Arc::new(import_schema(schema)?);
            let mut imported = Vec::new();
            // A column at a time: Arrow's reader of streams does not align their buffers.
            for batch in batches.try_iter()? {
                let batch = batch?;
                let columns = batch.getattr("columns")?.try_iter()?;
                let columns = columns
                    .map(|column| import(&column?))
                    .collect::<PyResult<_>>()?;
                let options = RecordBatchOptions::new().with_row_count(Some(batch.len()?));
                let batch =
                    RecordBatch::try_new_with_options(Arc::clone(&schema), columns, &options);
                imported.push(batch.map_err(|error| unreadable(&error))?);
            }
            MemTable::try_new(schema, vec![imported]).map_err(|error| unreadable(&error))
        })?;
        let table = Arc::new(table);
        Ok(Self(Holding::Memory { name, table }))
    }
}

impl Rows {
    pub fn source(self, ctx: &SessionContext) -> job::Result<Source> {
        Ok(match self.0 {
            Holding::Files(paths) => Source::Paths(paths),
            Holding::Memory { name, table } => Source::frame(name, ctx.read_table(table)?),
        })
    }
}

/// Arrow 58 forgets that a dictionary is ordered when it imports a field.
fn import_schema(schema: &Bound<PyAny>) -> PyResult<Schema> {
    let imported = Schema::from_pyarrow_bound(schema)?;
    let restore = |(at, field): (usize, &FieldRef)| {
        let is_ordered = matches!(field.data_type(), DataType::Dictionary(..))
            && schema
                .get_item(at)?
                .getattr("type")?
                .getattr_opt("ordered")?
                .is_some_and(|flag| flag.extract().unwrap_or(false));
        Ok(Field::clone(field).with_dict_is_ordered(is_ordered))
    };
    let fields: PyResult<Vec<Field>> = imported.fields().iter().enumerate().map(restore).collect();
    Ok(Schema::new_with_metadata(fields?, imported.metadata))
}

/// A pyarrow array. Only buffers that are not aligned for their type are copied.
pub fn import(array: &Bound<PyAny>) -> PyResult<ArrayRef> {
    without_panic(|| {
        let mut data = ArrayData::from_pyarrow_bound(array)?;
        data.align_buffers();
        Ok(make_array(data))
    })
}

/// One reading of a stream. Dropping it stops the work behind it.
#[pyclass(frozen, module = "datafusion_sieve._native")]
pub struct Batches(Arc<Mutex<BoxStream<'static, job::Result<RecordBatch>>>>);

impl Batches {
    /// `open` is first polled when a batch is asked for.
    pub fn new(
        open: impl Future<Output = job::Result<SendableRecordBatchStream>> + Send + 'static,
    ) -> Self {
        let batches = stream::once(open)
            .map_ok(TryStreamExt::err_into)
            .try_flatten();
        Self(Arc::new(Mutex::new(batches.fuse().boxed())))
    }
}

#[pymethods]
impl Batches {
    fn next(&self) -> PyResult<Task> {
        let batches = Arc::clone(&self.0);
        Task::start(async move { Ok(batches.lock().await.try_next().await?.map(PyArrowType)) })
    }
}

impl Drop for Batches {
    /// On the runtime, since an operator may start a task as it stops, as one on a cluster does.
    fn drop(&mut self) {
        let batches = std::mem::replace(&mut self.0, Arc::new(Mutex::new(stream::empty().boxed())));
        match crate::task::runtime() {
            Ok(runtime) => drop(runtime.spawn(async move { drop(batches) })),
            // In a forked child, its locks may be held by threads that no longer exist.
            Err(_) => std::mem::forget(batches),
        }
    }
}
