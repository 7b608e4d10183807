//! Rows on their way in from Python, and out to it.

use std::sync::Arc;

use arrow_pyarrow::{FromPyArrow, PyArrowType};
use datafusion::arrow::array::{ArrayData, ArrayRef, RecordBatch, RecordBatchOptions, make_array};
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, UnionMode};
use datafusion::arrow::error::ArrowError;
use datafusion::common::exec_datafusion_err;
use datafusion::datasource::MemTable;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::SessionContext;
use datafusion_sieve::job::{self, Source};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use tokio::sync::Mutex;

use crate::error::{exception, guarded};
use crate::task::{Task, running_runtime};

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
        let table = guarded(schema.py(), || {
            let schema = Arc::new(import_schema(schema)?);
            let mut imported = Vec::new();
            // Columns are imported one by one, since Arrow's stream reader does not align buffers.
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

fn import_schema(schema: &Bound<PyAny>) -> PyResult<Schema> {
    let imported = Schema::from_pyarrow_bound(schema)?;
    let fields = with_ordered_flags(&imported.fields, schema)?;
    Ok(Schema::new_with_metadata(fields, imported.metadata))
}

/// Arrow 58 forgets that a dictionary is ordered when it imports a field. `parent` is the pyarrow
/// schema or struct type that `fields` came from.
fn with_ordered_flags(fields: &Fields, parent: &Bound<PyAny>) -> PyResult<Fields> {
    let mut restored = Vec::new();
    for (at, field) in fields.iter().enumerate() {
        let original = parent.get_item(at)?.getattr("type")?;
        let field = Field::clone(field);
        restored.push(match field.data_type().clone() {
            // An extension type hides the type that stores it.
            _ if original.hasattr("storage_type")? => field,
            DataType::Dictionary(..) => {
                field.with_dict_is_ordered(original.getattr("ordered")?.is_truthy()?)
            }
            DataType::Struct(children) => {
                field.with_data_type(DataType::Struct(with_ordered_flags(&children, &original)?))
            }
            _ => field,
        });
    }
    Ok(restored.into())
}

/// Imports a pyarrow array. Only buffers that are not aligned for their type are copied.
pub fn import(array: &Bound<PyAny>) -> PyResult<ArrayRef> {
    guarded(array.py(), || {
        let mut data = ArrayData::from_pyarrow_bound(array)?;
        data.align_buffers();
        let data = with_sliced_children(data).map_err(|e| exception(array.py(), e.into()))?;
        Ok(make_array(data))
    })
}

/// Moves the offset of each sliced parent of a struct down to its children.
///
/// pyarrow slices a parent and leaves its children whole. Arrow 58 then applies the offset twice to
/// a child that is a struct, and panics: <https://github.com/apache/arrow-rs/issues/7595>.
fn with_sliced_children(data: ArrayData) -> Result<ArrayData, ArrowError> {
    fn any(data: &ArrayData, test: fn(&ArrayData) -> bool) -> bool {
        test(data) || data.child_data().iter().any(|child| any(child, test))
    }
    let is_struct = |data: &ArrayData| matches!(data.data_type(), DataType::Struct(_));
    if !any(&data, is_struct) || !any(&data, |data| data.offset() > 0) {
        return Ok(data);
    }
    let children = data.child_data().iter().cloned().map(with_sliced_children);
    let children = children.collect::<Result<Vec<_>, _>>()?;
    let children_per_row = match data.data_type() {
        DataType::Struct(_) | DataType::Union(_, UnionMode::Sparse) => 1,
        DataType::FixedSizeList(_, length) => *length as usize,
        _ => return data.into_builder().child_data(children).build(),
    };
    let start = data.offset() * children_per_row;
    let length = data.len() * children_per_row;
    let slice = |child| make_array(child).slice(start, length).to_data();
    let children = children.into_iter().map(slice).collect();
    // Of these types only a union has a buffer, which holds a byte for each row.
    let buffers = data.buffers().iter().map(|ids| ids.slice(start)).collect();
    let builder = data.into_builder().offset(0).buffers(buffers);
    builder.child_data(children).build()
}

/// Fails on a name that Arrow's C interface cannot carry, on which Arrow 58 would panic.
pub fn check_exportable(schema: &Schema) -> job::Result<()> {
    for field in schema.flattened_fields() {
        if field.name().contains('\0') {
            return Err(exec_datafusion_err!(
                "the column name {:?} has a NUL character, which pyarrow cannot take; rename it",
                field.name()
            )
            .into());
        }
    }
    Ok(())
}

pub fn export_schema(py: Python, schema: &Schema) -> PyResult<Py<PyAny>> {
    check_exportable(schema).map_err(|error| exception(py, error))?;
    guarded(py, || PyArrowType(schema.clone()).into_py_any(py))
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
    /// The stream is dropped on the runtime, since an operator may start a task as it stops.
    fn drop(&mut self) {
        let batches = std::mem::replace(&mut self.0, Arc::new(Mutex::new(stream::empty().boxed())));
        match running_runtime() {
            Some(runtime) => drop(runtime.spawn(async move { drop(batches) })),
            // After a fork or at exit, its locks may be held by threads that no longer exist.
            None => std::mem::forget(batches),
        }
    }
}
